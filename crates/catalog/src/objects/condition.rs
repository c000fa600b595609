//! What must hold, or a change is not made.

use regrow_types::{PoolId, VersionId};

use crate::Revision;
use crate::model::{Place, Slot};
use crate::rows::Current;

/// What the client demands of the slot that it changes.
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
    /// This pool has no objects.
    EmptyPool(PoolId),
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
    /// As far as that depends on the slot.
    pub fn is_met(&self, current: Option<&Current>) -> bool {
        let current = current.filter(|current| !current.is_tombstone());
        match self {
            Self::None | Self::EmptyPool(_) => true,
            Self::Exists => current.is_some(),
            Self::Absent => current.is_none(),
            Self::Created(revision) => current.is_some_and(|it| it.stamp.created == *revision),
            Self::Etag { matches, differs } => {
                let head = current.and_then(Current::head);
                let fits = |pattern: &Pattern| head.is_some_and(|head| pattern.fits(&head.etag()));
                matches.as_ref().is_none_or(fits) && !differs.as_ref().is_some_and(fits)
            }
        }
    }
}
