//! What must hold for a key, or its change is not made.

use regrow_types::RecordId;

use crate::rows::Head;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Condition {
    None,
    Exists,
    /// This record is still the one that lists its object.
    ListedBy(RecordId),
    /// As HTTP's `If-Match` and `If-None-Match`.
    Etag {
        matches: Option<Pattern>,
        differs: Option<Pattern>,
    },
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Pattern {
    Any,
    OneOf(Vec<String>),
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
    /// `head` is that of the key's object, if it has one.
    pub fn is_met(&self, head: Option<&Head>) -> bool {
        match self {
            Self::None => true,
            Self::Exists => head.is_some(),
            Self::ListedBy(record) => head.is_some_and(|head| head.record == *record),
            Self::Etag { matches, differs } => {
                let fits = |pattern: &Pattern| head.is_some_and(|head| pattern.fits(&head.etag()));
                matches.as_ref().is_none_or(fits) && !differs.as_ref().is_some_and(fits)
            }
        }
    }
}
