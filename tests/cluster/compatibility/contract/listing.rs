//! What a build offers, as lines of `SUBJECT: PROPERTY PROPERTY …`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

/// Starts a property that is demanded of users. Those may go, but not come.
pub const NEEDS: &str = "needs=";

#[derive(Default)]
pub struct Listing(BTreeMap<String, BTreeSet<String>>);

impl Listing {
    /// A property has no spaces.
    pub fn add(&mut self, subject: &str, properties: impl IntoIterator<Item = impl Into<String>>) {
        let known = self.0.entry(subject.to_owned()).or_default();
        known.extend(properties.into_iter().map(Into::into));
    }

    pub fn parse(text: &str) -> Self {
        let mut listing = Self::default();
        for line in text.lines() {
            let (subject, properties) = line.split_once(':').unwrap();
            listing.add(subject, properties.split_whitespace());
        }
        listing
    }

    /// A sentence for each way in which `later` fails those who rely on this.
    pub fn breaks_in(&self, later: &Self) -> Vec<String> {
        let mut breaks = Vec::new();
        for (subject, before) in &self.0 {
            let Some(after) = later.0.get(subject) else {
                breaks.push(format!("{subject} is gone"));
                continue;
            };
            let lost = before.difference(after).filter(|property| !property.starts_with(NEEDS));
            breaks.extend(lost.map(|property| format!("{subject} no longer has {property}")));
            let demands = after.difference(before).filter_map(|new| new.strip_prefix(NEEDS));
            breaks.extend(demands.map(|demand| format!("{subject} now needs {demand}")));
        }
        breaks
    }
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (subject, properties) in &self.0 {
            write!(f, "{subject}:")?;
            properties.iter().try_for_each(|property| write!(f, " {property}"))?;
            writeln!(f)?;
        }
        Ok(())
    }
}

#[test]
fn removals_changes_and_new_demands_are_breaks_and_additions_are_not() {
    let released = Listing::parse("a: size=integer needs=--data\nb:");
    let breaks = |later| released.breaks_in(&Listing::parse(later));
    assert!(breaks("a: size=integer more\nb: more\nc: needs=--name").is_empty());
    assert_eq!(
        breaks("a: size=string needs=--name"),
        ["a no longer has size=integer", "a now needs --name", "b is gone"]
    );
}
