//! Records: the entries of one commit, which nodes keep as one file.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use regrow_types::{BlobId, PoolId, RecordId, limits};
use serde::{Deserialize, Serialize};

use super::blob::{Blob, Extent};
use super::cipher::sealed_bytes;
use super::entry::{Entry, Slot, Value};
use super::rank::Rank;
use crate::Revision;

/// Far more than any object has, so that a damaged size cannot exhaust the memory.
const MOST_SEGMENTS: u64 = 1 << 22;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Record {
    pub id: RecordId,
    /// That of its commit.
    pub revision: Revision,
    /// How many nodes must hold it: r + 1.
    pub copies: u8,
    /// Each is of another slot.
    pub entries: Vec<Entry>,
}

/// Where an entry is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Place {
    pub record: RecordId,
    pub index: u16,
}

impl Record {
    /// No commit has made a record of more.
    pub const MOST_ENTRIES: usize = 62;

    pub fn places(&self) -> impl Iterator<Item = (Place, &Entry)> {
        (0..).map(|index| Place { record: self.id, index }).zip(&self.entries)
    }

    pub fn blobs(&self) -> BTreeMap<BlobId, &Arc<Blob>> {
        let extents = self.entries.iter().flat_map(Entry::extents);
        extents.map(|extent| (extent.blob.id, &extent.blob)).collect()
    }

    /// The pool whose objects or settings it has.
    pub fn pool(&self) -> Option<PoolId> {
        self.entries.iter().find_map(|entry| match &entry.value {
            Value::Pool(settings) => Some(settings.id),
            _ => entry.slot.object().map(|(pool, _)| pool),
        })
    }

    pub fn only_deletes(&self) -> bool {
        self.entries.iter().all(Entry::is_tombstone)
    }

    /// Records of older formats leave the code of their blobs to their pool.
    pub fn leaves_code_unsaid(&self) -> bool {
        self.entries.iter().flat_map(Entry::extents).any(|extent| extent.blob.code.is_empty())
    }

    pub fn assume_code(&mut self, code: &[u8]) {
        for entry in &mut self.entries {
            let Value::Version(version) = &mut entry.value else { continue };
            for extent in version.extents.iter_mut().filter(|extent| extent.blob.code.is_empty()) {
                Arc::make_mut(&mut extent.blob).code = code.to_vec();
            }
        }
    }

    /// A record from a node must pass this before anything else is done with it.
    pub(crate) fn is_sound(&self) -> bool {
        let slots: BTreeSet<&Slot> = self.entries.iter().map(|entry| &entry.slot).collect();
        slots.len() == self.entries.len()
            && slots.len() <= Self::MOST_ENTRIES
            && self.entries.iter().all(fits_its_slot)
            && self.entries.iter().all(adds_up)
    }
}

fn fits_its_slot(entry: &Entry) -> bool {
    matches!(
        (&entry.slot, &entry.value),
        (Slot::Pool(_) | Slot::Object(..) | Slot::Upload(_), Value::Tombstone)
            | (Slot::Object(..) | Slot::Upload(_) | Slot::Part(..), Value::Version(_))
            | (Slot::Version(_, _, Rank { salt: 1.., .. }), Value::Version(_) | Value::Tombstone)
            | (Slot::Object(..), Value::Tags(..))
            | (Slot::Pool(_), Value::Pool(_))
            | (Slot::Members, Value::Members(_))
    )
}

fn adds_up(entry: &Entry) -> bool {
    let Some(version) = entry.version() else { return true };
    let add = |(size, segments): (u64, u64), extent: &Extent| {
        let Blob { bytes, segment_bytes, .. } = *extent.blob;
        let is_inside = (1..=limits::SEGMENT_BYTES).contains(&segment_bytes)
            && bytes / segment_bytes <= MOST_SEGMENTS
            && extent.offset.checked_add(extent.length)? <= bytes;
        is_inside.then_some(())?;
        Some((size.checked_add(extent.length)?, segments + extent.length.div_ceil(segment_bytes)))
    };
    let size = version.summary.size;
    let of_parts = version.parts.iter().try_fold(0u64, |sum, part| sum.checked_add(part.size));
    let totals = version.extents.iter().try_fold((0, 0), add);
    let (plain, stored) = version.cipher.as_ref().map_or((size, size), |cipher| {
        cipher.runs.iter().fold((0u64, 0u64), |(plain, stored), run| {
            (plain.saturating_add(run.size), stored.saturating_add(sealed_bytes(run.size)))
        })
    });
    totals.is_some_and(|(of_extents, segments)| of_extents == stored && segments <= MOST_SEGMENTS)
        && plain == size
        && (version.parts.is_empty() || of_parts == Some(size))
}
