//! How one key behaves if its requests come one at a time.

use std::collections::BTreeSet;

use todc_utils::specifications::Specification;

use super::record::{Change, Condition, Entry, Event, Outcome, Time, Version};

/// What a key holds. Older versions and locks belong here, once keys have them.
type Held = Option<Version>;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Key {
    /// There are several after a change that may or may not have been made. A read tells which.
    possible: BTreeSet<Held>,
    /// No change that was abandoned before this time can still be made.
    fence: Time,
}

impl Specification for Key {
    type State = Self;
    type Operation = Entry;

    fn init() -> Self {
        Self { possible: [None].into(), fence: 0 }
    }

    fn apply(entry: &Entry, key: &Self) -> (bool, Self) {
        let possible = key.possible.iter().flat_map(|&held| successors(entry, held, key.fence));
        let possible: BTreeSet<Held> = possible.flatten().collect();
        let fence = if is_fence(entry) { key.fence.max(entry.began) } else { key.fence };
        (!possible.is_empty(), Self { possible, fence })
    }
}

/// Whether no change that was abandoned before this request began may be made after it.
pub fn is_fence(entry: &Entry) -> bool {
    matches!(entry.event, Event::Change(Change::Put(_, Condition::None), Outcome::Made))
}

/// What the key may hold after the request: what it held, what the request stores, both or neither.
fn successors(entry: &Entry, held: Held, fence: Time) -> [Option<Held>; 2] {
    let (change, outcome) = match entry.event {
        Event::Read(found) => return [(found == held).then_some(held), None],
        Event::ReadForCopy(contents) => {
            return [may_contain(held, Some(contents)).then_some(held), None];
        }
        Event::Change(change, outcome) => (change, outcome),
    };
    let (stored, condition) = match change {
        Change::Put(version, condition) => (Some(version), condition),
        Change::Completion(version) | Change::Copy { version, .. } => {
            (Some(version), Condition::None)
        }
        Change::Delete(condition) => (None, condition),
    };
    let (may_hold, may_fail) = match condition {
        Condition::None => (true, false),
        Condition::Absent => (held.is_none(), held.is_some()),
        Condition::Exists => (held.is_some(), held.is_none()),
        // Another version with the same bytes may have the same ETag or not.
        Condition::Matches(seen) => (may_contain(held, seen.contents), held != Some(seen)),
    };
    let (may_stay, may_change) = match outcome {
        Outcome::Made => (false, may_hold),
        Outcome::Refused => (may_fail, false),
        Outcome::Abandoned if entry.ended < fence => (true, false),
        Outcome::Abandoned | Outcome::Failed => (true, may_hold),
    };
    [may_stay.then_some(held), may_change.then_some(stored)]
}

/// A copy that nobody has read may contain anything.
fn may_contain(held: Held, contents: Option<u32>) -> bool {
    held.is_some_and(|version| version.contents.is_none() || version.contents == contents)
}
