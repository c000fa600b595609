//! The state of a disk: what it is meant to do, and what the evidence says that it can do.
//!
//! Every question about a disk is answered here. The [`Intent`] changes by commits to the catalog,
//! whose row of the disk is its stored form. The [`Condition`] is each coordinator's own finding.
//!
//! ```text
//! Serve <--> Drain                          Up <--> Failing, Unreadable, Unreachable, Silent
//!   |          |                                      |
//!   +-> Replaced --> Released --> Serve               +--> given up, after the grace time
//!   +-> Forgotten --> Drain
//! ```

use regrow_catalog::rows::{self, Duty};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    Serve,
    /// Closed to new data, and being emptied.
    Drain,
    /// Another disk has taken its name.
    Replaced,
    /// Nothing is placed on it. If it returns, its files go to the trash and it serves again.
    Released,
    /// Removed by an operator.
    Forgotten,
}

impl Intent {
    pub fn of(row: &rows::Node) -> Self {
        match row.duty {
            Duty::Forgotten => Self::Forgotten,
            Duty::Released => Self::Released,
            _ if row.replaced => Self::Replaced,
            Duty::Draining => Self::Drain,
            Duty::Active => Self::Serve,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Up,
    /// Its node reports that the disk takes no writes, or fails on many files.
    Failing,
    /// Its node reports that the disk cannot be read.
    Unreadable,
    /// Its node sends heartbeats, but answers no calls.
    Unreachable,
    Silent,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DiskState {
    pub intent: Intent,
    pub condition: Condition,
    /// It has not been up for the grace time, and is no longer waited for.
    pub given_up: bool,
}

impl DiskState {
    pub const SOUND: Self =
        Self { intent: Intent::Serve, condition: Condition::Up, given_up: false };
    /// Of a disk that the catalog does not know.
    pub const UNKNOWN: Self =
        Self { intent: Intent::Forgotten, condition: Condition::Silent, given_up: true };

    /// Whether what it holds counts as redundancy.
    pub fn is_up(self) -> bool {
        self.condition == Condition::Up
    }

    /// Whether what it holds can be read now.
    pub fn serves(self) -> bool {
        matches!(self.condition, Condition::Up | Condition::Failing)
    }

    /// Whether its node answers calls, whatever the disk does.
    pub fn answers(self) -> bool {
        !matches!(self.condition, Condition::Unreachable | Condition::Silent)
    }

    /// Whether its node is heard, and yet it does not count.
    pub fn is_failing(self) -> bool {
        !matches!(self.condition, Condition::Up | Condition::Silent)
    }

    /// Whether it is meant to hold data, though it may be away.
    pub fn is_member(self) -> bool {
        self.intent == Intent::Serve
    }

    /// Whether it can take new data now.
    pub fn is_open(self) -> bool {
        self.is_member() && self.is_up()
    }

    /// Whether it is a member that is not up, and may yet be.
    pub fn is_awaited(self) -> bool {
        self.is_member() && !self.is_up() && !self.given_up
    }

    /// Whether a copy of a record on it counts towards r + 1.
    pub fn keeps_records(self) -> bool {
        self.is_member() && !self.given_up
    }
}
