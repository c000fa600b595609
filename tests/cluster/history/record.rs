//! What clients asked and were told, in the order in which they saw it.

use std::cell::{Cell, RefCell};

/// A count of events, so that no clock's resolution can blur their order.
pub type Time = u64;

/// What one write stores.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version {
    /// No other write has this number. It is stored as an attribute.
    pub write: u32,
    /// The number of the write that first stored these bytes. Of a copy, only a read can tell it.
    pub contents: Option<u32>,
}

impl Version {
    /// One with bytes of its own.
    pub fn original(write: u32) -> Self {
        Self { write, contents: Some(write) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    None,
    Absent,
    Exists,
    /// The key has an object with the ETag of this version.
    Matches(Version),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Put(Version, Condition),
    Completion(Version),
    Copy { source: usize, version: Version },
    Delete(Condition),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Made,
    /// Its condition did not hold.
    Refused,
    /// It got another error. It may have been made, but only before that answer.
    Failed,
    /// Its client gave up. Its entry ends when the coordinator had closed the connection.
    Abandoned,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    Read(Option<Version>),
    /// A copy found these contents in its source. The checker derives this from the copy.
    ReadForCopy(u32),
    Change(Change, Outcome),
}

#[derive(Debug, Clone, Copy)]
pub struct Entry {
    pub key: usize,
    pub began: Time,
    pub ended: Time,
    pub event: Event,
}

/// Clients in one task share it. Every key starts without an object.
#[derive(Default)]
pub struct Record {
    clock: Cell<Time>,
    entries: RefCell<Vec<Entry>>,
}

impl Record {
    /// A client calls this before it sends anything of a request.
    pub fn now(&self) -> Time {
        self.clock.replace(self.clock.get() + 1)
    }

    /// Adds a request that has just ended.
    pub fn add(&self, key: usize, began: Time, event: Event) {
        self.entries.borrow_mut().push(Entry { key, began, ended: self.now(), event });
    }

    pub fn into_entries(self) -> Vec<Entry> {
        self.entries.into_inner()
    }
}
