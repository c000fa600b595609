//! One page of a listing with a delimiter, at a cost that follows the page.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use regrow_types::limits::KEY_BYTES;
use s3s::dto::{CommonPrefix, EncodingType};

use crate::refusal::{Code, Result, refuse};

const MOST_ENTRIES: usize = 1000;
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.').remove(b'~');

pub fn limit(wanted: Option<i32>) -> Result<usize> {
    match wanted {
        None => Ok(MOST_ENTRIES),
        Some(wanted @ 0..) => Ok(MOST_ENTRIES.min(wanted as usize)),
        Some(_) => refuse(Code::InvalidArgument, "the size of a page cannot be negative"),
    }
}

/// A place in a listing: after all entries of `key`, or after the one that has `id`.
#[derive(Clone)]
pub struct Place<Id> {
    pub key: String,
    pub id: Option<Id>,
}

pub struct Page<Id, Entry> {
    pub entries: Vec<Entry>,
    pub common_prefixes: Vec<CommonPrefix>,
    /// Where the next page starts, if there is one.
    pub next: Option<Place<Id>>,
}

pub struct Scope {
    pub prefix: String,
    pub delimiter: Option<String>,
    pub limit: usize,
    is_encoded: bool,
}

impl Scope {
    pub fn new(
        prefix: Option<String>,
        delimiter: Option<String>,
        wanted: Option<i32>,
        encoding: &Option<EncodingType>,
    ) -> Result<Self> {
        if encoding.as_ref().is_some_and(|encoding| encoding.as_str() != EncodingType::URL) {
            return refuse(Code::InvalidArgument, "the only encoding-type is url");
        }
        Ok(Self {
            prefix: prefix.unwrap_or_default(),
            delimiter: delimiter.filter(|delimiter| !delimiter.is_empty()),
            limit: limit(wanted)?,
            is_encoded: encoding.is_some(),
        })
    }

    /// A key, or a part of one, as the client wants it.
    pub fn show(&self, text: &str) -> Option<String> {
        Some(if self.is_encoded {
            utf8_percent_encode(text, ESCAPED).to_string()
        } else {
            text.to_owned()
        })
    }

    /// For the first version of ListObjects. Amazon escapes its prefix, and most clients decode it,
    /// but boto3 does not. So only what decoding would change, or XML cannot carry, is escaped.
    pub fn show_prefix_sparingly(&self) -> String {
        let show = |character: char| {
            let is_unfit = character.is_control() && !matches!(character, '\t' | '\n' | '\r');
            let text = character.to_string();
            match is_unfit || matches!(character, '%' | '+' | '\u{fffe}' | '\u{ffff}') {
                true => self.show(&text).unwrap_or_default(),
                false => text,
            }
        };
        self.prefix.chars().map(show).collect()
    }

    pub fn show_delimiter(&self) -> Option<String> {
        self.show(self.delimiter.as_ref()?)
    }

    /// The common prefix that stands for `key`, if one does.
    fn group<'a>(&self, key: &'a str) -> Option<&'a str> {
        let delimiter = self.delimiter.as_ref()?;
        let position = key.strip_prefix(&self.prefix)?.find(delimiter)?;
        Some(&key[..self.prefix.len() + position + delimiter.len()])
    }

    /// A place inside a group moves to the group's end, so that the rest of it is never read.
    fn leave_group<Id>(&self, place: Place<Id>) -> Place<Id> {
        let Some(group) = self.group(&place.key) else { return place };
        let highest = char::MAX.to_string().repeat(KEY_BYTES.saturating_sub(group.len()) / 4 + 1);
        Place { key: format!("{group}{highest}"), id: None }
    }

    /// `fetch` gives up to a number of the entries that follow a place, and whether more follow.
    pub async fn page<Id: Clone, Entry, Fetch>(
        &self,
        mut after: Option<Place<Id>>,
        fetch: impl Fn(Option<Place<Id>>, usize) -> Fetch,
    ) -> Result<Page<Id, Entry>>
    where
        Fetch: Future<Output = Result<(Vec<(Place<Id>, Entry)>, bool)>>,
    {
        let mut page = Page { entries: Vec::new(), common_prefixes: Vec::new(), next: None };
        let mut room = self.limit;
        let mut wanted = room + 1;
        loop {
            let (rows, more) =
                fetch(after.clone().map(|place| self.leave_group(place)), wanted).await?;
            let room_before = room;
            for (place, entry) in rows {
                let group = self.group(&place.key);
                if group.is_some() && group == after.as_ref().map(|last| last.key.as_str()) {
                    continue;
                }
                if room == 0 {
                    return Ok(Page { next: after.filter(|_| self.limit > 0), ..page });
                }
                room -= 1;
                if let Some(group) = group {
                    page.common_prefixes.push(CommonPrefix { prefix: self.show(group) });
                    after = Some(Place { key: group.to_owned(), id: None });
                } else {
                    page.entries.push(entry);
                    after = Some(place);
                }
            }
            if !more {
                return Ok(page);
            }
            // Where groups are large, most of a long fetch would be skipped.
            wanted = (2 * (room_before - room)).clamp(1, room + 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::collections::BTreeSet;

    use futures::FutureExt;

    use super::*;

    /// All pages, and the number of rows that were fetched for them.
    fn list(keys: &BTreeSet<String>, scope: &Scope) -> (Vec<String>, usize) {
        let fetched = Cell::new(0);
        let fetch = |after: Option<Place<()>>, wanted| {
            let is_due = |key: &&String| after.as_ref().is_none_or(|after| **key > after.key);
            let mut rest = keys.iter().filter(|key| key.starts_with(&scope.prefix)).filter(is_due);
            let row = |key: &String| (Place { key: key.clone(), id: None }, key.clone());
            let rows: Vec<_> = rest.by_ref().take(wanted).map(row).collect();
            fetched.set(fetched.get() + rows.len());
            std::future::ready(Ok((rows, rest.next().is_some())))
        };
        let mut listed = Vec::new();
        let mut after = None;
        loop {
            let page = scope.page(after, fetch).now_or_never().unwrap().unwrap();
            let mut names = page.entries;
            names.extend(page.common_prefixes.into_iter().filter_map(|common| common.prefix));
            names.sort();
            assert!(names.len() == scope.limit || page.next.is_none());
            listed.extend(names);
            after = page.next;
            if after.is_none() {
                return (listed, fetched.get());
            }
        }
    }

    #[test]
    fn the_pages_name_each_key_or_its_group_once() {
        let mut random = fastrand::Rng::with_seed(15);
        for _ in 0..500 {
            let mut text = |most| -> String {
                (0..random.usize(..=most))
                    .map(|_| random.choice(['a', 'b', '/', char::MAX]).unwrap())
                    .collect()
            };
            let keys: BTreeSet<String> =
                (0..40).map(|_| text(5)).filter(|key| !key.is_empty()).collect();
            let scope =
                Scope::new(Some(text(1)), Some(text(2)), Some(random.i32(1..9)), &None).unwrap();
            let within = keys.iter().filter(|key| key.starts_with(&scope.prefix));
            let expected: BTreeSet<&str> =
                within.map(|key| scope.group(key).unwrap_or(key)).collect();
            assert_eq!(list(&keys, &scope).0, Vec::from_iter(expected));
        }
    }

    #[test]
    fn large_groups_are_not_read_through() {
        let keys = (0..20_000).map(|number| format!("{}/{number}", number % 20)).collect();
        let (listed, fetched) =
            list(&keys, &Scope::new(None, Some("/".into()), Some(50), &None).unwrap());
        assert_eq!(listed.len(), 20);
        assert!(fetched < 100, "{fetched}");
    }
}
