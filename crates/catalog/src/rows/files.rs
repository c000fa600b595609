//! The rows about files that are not in their place.

use regrow_types::{ObjectKey, PoolId};
use serde::{Deserialize, Serialize};

/// The positive record on which a file is deleted.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Trash {
    /// Also a record that the catalog has never known.
    Column,
    /// A rebuilt column that is on its way. It is trash only once its epoch has ended, after which
    /// it can no longer be committed.
    Pending {
        epoch: u64,
    },
    Record,
}

/// A file on a node that the catalog cannot explain.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stray {
    /// The first object, if the file is a record of any.
    pub object: Option<(PoolId, ObjectKey)>,
    pub other_keys: Vec<ObjectKey>,
}
