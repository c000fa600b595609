//! Decides whether a history is linearizable, and says where it stops being so.

use std::collections::BTreeMap;
use std::fmt;

use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{Action, History};

use super::model::{Key, is_fence};
use super::record::{Change, Entry, Event, Outcome, Time};

const NEVER: Time = Time::MAX;
const SHOWN_ENTRIES: usize = 30;

pub struct Violation {
    /// The entries of one key that had begun by the first answer that no order explains.
    entries: Vec<Entry>,
    unexplained: Entry,
    /// An abandoned change that would explain it, by having been made after a later put.
    pub latecomer: Option<Entry>,
}

/// A history is linearizable if that of each key is.
pub fn check(entries: &[Entry]) -> Result<(), Box<Violation>> {
    let mut keys: BTreeMap<usize, Vec<Entry>> = BTreeMap::new();
    for entry in split_copies(entries) {
        keys.entry(entry.key).or_default().push(entry);
    }
    keys.into_values().find(|entries| !holds(entries)).map(explain).map_or(Ok(()), Err)
}

/// A copy is a read of its source and then a write. Only a read of the copy tells what it found.
fn split_copies(entries: &[Entry]) -> Vec<Entry> {
    let first_read = |write: u32| {
        let reads = entries.iter().filter_map(|entry| match entry.event {
            Event::Read(Some(found)) if found.write == write => {
                Some((entry.ended, found.contents?))
            }
            _ => None,
        });
        reads.min()
    };
    let mut split = Vec::new();
    for mut entry in entries.iter().copied() {
        if let Event::Change(Change::Copy { source, version }, outcome) = &mut entry.event
            && let Some((seen, contents)) = first_read(version.write)
        {
            version.contents = Some(contents);
            let ended = if *outcome == Outcome::Abandoned { seen } else { seen.min(entry.ended) };
            let (key, began, event) = (*source, entry.began, Event::ReadForCopy(contents));
            split.push(Entry { key, began, ended: ended.max(began), event });
        }
        split.push(entry);
    }
    split
}

fn is_abandoned(entry: &Entry) -> bool {
    matches!(entry.event, Event::Change(_, Outcome::Abandoned))
}

/// An abandoned change has until the end of the first fence that began after it. That alone would
/// let it be made just after the fence, which is why the model knows of fences too.
fn last_moment(entry: &Entry, entries: &[Entry]) -> Time {
    if !is_abandoned(entry) {
        return entry.ended;
    }
    let fences = entries.iter().filter(|later| is_fence(later) && later.began > entry.ended);
    fences.map(|fence| fence.ended).min().unwrap_or(NEVER)
}

/// The entries are those of one key.
fn holds(entries: &[Entry]) -> bool {
    // Each is a process of its own, since an abandoned change overlaps its client's next request.
    let mut actions = Vec::new();
    for (process, &entry) in entries.iter().enumerate() {
        actions.push((entry.began, process, Action::Call(entry)));
        actions.push((last_moment(&entry, entries), process, Action::Response(entry)));
    }
    actions.sort_by_key(|(time, _, action)| (*time, matches!(action, Action::Response(_))));
    let actions = actions.into_iter().map(|(_, process, action)| (process, action)).collect();
    entries.is_empty() || WGLChecker::<Key>::is_linearizable(History::from_actions(actions))
}

/// What was known at `time`. A change that had no answer yet might be made at any later time.
fn until(time: Time, entries: &[Entry]) -> Vec<Entry> {
    let known = |&entry: &Entry| match entry.event {
        _ if entry.ended <= time => Some(entry),
        Event::Change(change, _) if entry.began <= time => {
            Some(Entry { ended: NEVER, event: Event::Change(change, Outcome::Failed), ..entry })
        }
        _ => None,
    };
    entries.iter().filter_map(known).collect()
}

fn explain(mut entries: Vec<Entry>) -> Box<Violation> {
    entries.sort_by_key(|entry| entry.ended);
    let unexplained = entries[entries.partition_point(|last| holds(&until(last.ended, &entries)))];
    let known = until(unexplained.ended, &entries);
    let explains_it = |&position: &usize| {
        let mut lenient = known.clone();
        lenient[position].ended = NEVER;
        is_abandoned(&known[position]) && holds(&lenient)
    };
    let latecomer = (0..known.len()).rev().find(explains_it).map(|position| known[position]);
    entries.retain(|entry| entry.began <= unexplained.ended);
    entries.sort_by_key(|entry| entry.began);
    Box::new(Violation { entries, unexplained, latecomer })
}

impl fmt::Debug for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = |entry: &Entry| format!("{}..{} {:?}", entry.began, entry.ended, entry.event);
        writeln!(f, "no order explains {}", line(&self.unexplained))?;
        if let Some(latecomer) = &self.latecomer {
            writeln!(f, "unless this was made after a later put: {}", line(latecomer))?;
        }
        writeln!(f, "The last requests for key {} were:", self.unexplained.key)?;
        let shown = &self.entries[self.entries.len().saturating_sub(SHOWN_ENTRIES)..];
        shown.iter().try_for_each(|entry| writeln!(f, "  {}", line(entry)))
    }
}
