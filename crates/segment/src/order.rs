//! An order to rebuild or copy columns of a segment, and how an attempt at it can end.

use async_trait::async_trait;
use regrow_types::Fence;

use crate::codec::Layout;
use crate::peer::{Fault, Holder};

/// Why a column is written, which decides how much of the disk it may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// A put, or a move of a column that is not lost.
    Put,
    /// A put whose length is unknown, so that room for a whole segment is not demanded.
    OpenEndedPut,
    Repair,
}

/// What to rebuild, from what, and where to put it.
#[derive(Debug, Clone)]
pub struct Order {
    pub fence: Fence,
    pub layout: Layout,
    /// The columns that may be read, best first. If the only target is among them, it is copied.
    pub sources: Vec<Holder>,
    pub targets: Vec<Holder>,
    /// Read k whole columns even if fragments would do.
    pub decode: bool,
    /// Wait for slow sources, since there are no others.
    pub patient: bool,
    pub purpose: Purpose,
}

/// How an attempt ended.
#[derive(Debug)]
pub enum Outcome {
    /// Every target matches its write-time checksum and is synced.
    Done {
        decoded: bool,
    },
    /// These sources failed, or sent wrong bytes.
    BadSources(Vec<Fault>),
    BadTarget(Fault),
    Stopped,
    /// No node is to blame.
    Failed(String),
}

/// The attempt is not to go on.
#[derive(Debug)]
pub struct Stopped;

/// Decides when an attempt may read more.
#[async_trait]
pub trait Pace: Sync {
    async fn admit(&self, bytes: u64) -> Result<(), Stopped>;
}
