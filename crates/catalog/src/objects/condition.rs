//! What must hold, or a change is not made.

use regrow_types::{PoolId, VersionId};

use super::history::History;
use crate::Revision;
use crate::model::{Place, Slot};
use crate::rows::Current;

/// What the client demands of the slot that it changes. If it names no version of a key, that is
/// the latest one.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Condition {
    #[default]
    None,
    Exists,
    Absent,
    /// It holds the version that was put at this revision.
    Created(Revision),
    /// As HTTP's `If-Match` and `If-None-Match`.
    Etag {
        matches: Option<Pattern>,
        differs: Option<Pattern>,
    },
    /// This pool has no versions of any object.
    EmptyPool(PoolId),
    /// It has not been the latest version since this time, and at least so many are newer.
    Covered {
        since_unix_ms: u64,
        newer: u32,
    },
    /// It is all that is left of its key.
    Alone,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Pattern {
    Any,
    OneOf(Vec<String>),
}

/// What a change was worked out from. While that is as it was read, so are the blobs that it names.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Basis {
    /// The entry that holds for a slot.
    Entry(Slot, Place),
    /// The same, and no version of its key is newer.
    Latest(Slot, Place),
    /// All parts of an upload, as of this revision.
    Parts(VersionId, Revision),
}

impl Pattern {
    pub fn fits(&self, etag: &str) -> bool {
        match self {
            Self::Any => true,
            Self::OneOf(etags) => etags.iter().any(|other| other == etag),
        }
    }
}

impl Condition {
    /// As far as that depends on the other versions of the key.
    pub(super) fn is_met_among(&self, current: Option<&Current>, history: &History) -> bool {
        let head = current.and_then(Current::head);
        match *self {
            Self::Covered { since_unix_ms, newer } => head.is_some_and(|head| {
                head.covered_unix_ms == Some(since_unix_ms)
                    && history.count_newer(head.rank) >= newer
            }),
            Self::Alone => head.is_some() && history.has_one_version(),
            _ => true,
        }
    }

    /// As far as that depends on the slot.
    pub fn is_met(&self, current: Option<&Current>) -> bool {
        let current = current.filter(|current| !current.is_tombstone());
        match self {
            Self::None | Self::EmptyPool(_) | Self::Covered { .. } | Self::Alone => true,
            Self::Exists => current.is_some(),
            Self::Absent => current.is_none(),
            Self::Created(revision) => current.is_some_and(|it| it.stamp.created == *revision),
            Self::Etag { matches, differs } => {
                let head = current.and_then(Current::head).filter(|head| !head.is_marker);
                let fits = |pattern: &Pattern| head.is_some_and(|head| pattern.fits(&head.etag()));
                matches.as_ref().is_none_or(fits) && !differs.as_ref().is_some_and(fits)
            }
        }
    }
}
