//! An order to rebuild or copy columns of a segment, and how an attempt at it can end.

use async_trait::async_trait;
use regrow_codec::Plan;
use regrow_types::{ColumnIndex, Fence};

use crate::codec::{Layout, Method};
use crate::peer::{Fault, Holder, Level};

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

/// The plan that makes `targets` from `sources`, or `None` if the only target is copied.
pub fn plan_for(
    layout: &Layout,
    targets: &[ColumnIndex],
    sources: &[Holder],
    decode: bool,
) -> Result<Option<Plan>, regrow_codec::Error> {
    let indices: Vec<ColumnIndex> = sources.iter().map(Holder::index).collect();
    if matches!(targets, [target] if indices.contains(target)) {
        return Ok(None);
    }
    let has_old_helper = sources.iter().any(|source| source.peer.level < Level::TWO_DIGITS);
    let method = if decode {
        Method::Decode
    } else if has_old_helper {
        Method::OneDigit
    } else {
        Method::Cheapest
    };
    layout.codec.plan(targets, &indices, method).map(Some)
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
