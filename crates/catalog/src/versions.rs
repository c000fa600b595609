//! What a record says of objects and segments, whichever format it has.

use regrow_types::{ObjectKey, PoolId, RecordId, SegmentId, limits};

use crate::Revision;
use crate::rows::{
    self, Change, Entry, Extent, FIRST_FORMAT, Head, Listing, Manifest, Object, PACK_FORMAT,
    Record, Subject,
};
use crate::store::TRANSACTION_OPERATIONS;

/// Far more than any object has, so that a damaged size cannot exhaust the memory.
const MOST_SEGMENTS: u64 = 1 << 22;

impl Manifest {
    pub fn segment_count(&self) -> u32 {
        self.summary.size.div_ceil(self.segment_bytes.max(1)) as u32
    }

    fn extents(&self) -> impl Iterator<Item = Extent> {
        (0..self.segment_count()).map(|position| {
            let rest = self.summary.size - u64::from(position) * self.segment_bytes;
            Extent { position, offset: 0, length: rest.min(self.segment_bytes) }
        })
    }
}

impl Head {
    /// As [`Record::owner`].
    pub fn owner(&self) -> RecordId {
        self.pack.unwrap_or(self.record)
    }
}

impl Entry {
    pub fn bytes(&self) -> u64 {
        self.object.as_ref().map_or(0, |object| object.summary.size)
    }
}

impl Listing {
    fn is_sound(&self) -> bool {
        let is_inside = |extent: &Extent| {
            let size = self.segment_bytes.get(extent.position as usize);
            size.is_some_and(|&size| extent.length <= size && extent.offset <= size - extent.length)
        };
        let adds_up = |object: &Object| {
            let lengths = object.extents.iter().map(|extent| extent.length);
            object.extents.iter().all(is_inside) && lengths.sum::<u64>() == object.summary.size
        };
        self.entries.len() <= TRANSACTION_OPERATIONS / 2
            && self.segment_bytes.iter().all(|size| (1..=limits::SEGMENT_BYTES).contains(size))
            && self.covered_bytes <= self.segment_bytes.iter().sum()
            && self.entries.iter().filter_map(|entry| entry.object.as_ref()).all(adds_up)
    }
}

impl Record {
    /// The form in which nodes keep it.
    pub fn encode(&self) -> Vec<u8> {
        let format = if self.listing().is_some() { PACK_FORMAT } else { FIRST_FORMAT };
        rows::encode_as(format, self)
    }

    /// A record from a node must pass this before anything else is done with it.
    pub fn is_sound(&self) -> bool {
        let is_of_a_pack = matches!(self.subject, Subject::Pack(_));
        match &self.change {
            Change::Listing(listing) => is_of_a_pack && listing.is_sound(),
            Change::Manifest(manifest) => {
                !is_of_a_pack
                    && manifest.summary.size.div_ceil(manifest.segment_bytes.max(1))
                        <= MOST_SEGMENTS
                    && manifest.segment_bytes > 0
            }
            Change::Pool { .. } | Change::Tombstone => !is_of_a_pack,
        }
    }

    pub fn listing(&self) -> Option<&Listing> {
        match &self.change {
            Change::Listing(listing) => Some(listing),
            _ => None,
        }
    }

    /// The id that its segments' ids start with, and under which they are pinned and retired.
    pub fn owner(&self) -> RecordId {
        match self.subject {
            Subject::Pack(id) => id,
            _ => self.id,
        }
    }

    /// The pool that it makes, or whose objects it changes.
    pub fn pool(&self) -> Option<PoolId> {
        match (&self.subject, &self.change) {
            (Subject::Object(pool, _), _) | (_, Change::Pool { id: pool, .. }) => Some(*pool),
            (_, Change::Listing(listing)) => Some(listing.pool),
            _ => None,
        }
    }

    /// Its segments, each with the bytes of its data.
    pub fn segments(&self) -> Vec<(SegmentId, u64)> {
        let sizes = match &self.change {
            Change::Manifest(manifest) => manifest.extents().map(|it| it.length).collect(),
            Change::Listing(listing) => listing.segment_bytes.clone(),
            _ => Vec::new(),
        };
        (0..).map(|position| SegmentId::new(self.owner(), position)).zip(sizes).collect()
    }

    pub fn only_deletes(&self) -> bool {
        match self.listing() {
            Some(listing) => {
                listing.segment_bytes.is_empty()
                    && listing.entries.iter().all(|entry| entry.object.is_none())
            }
            None => self.change == Change::Tombstone,
        }
    }

    /// What it changes.
    pub fn subjects(&self) -> Vec<Subject> {
        let Some(listing) = self.listing() else { return vec![self.subject.clone()] };
        listing.entries.iter().map(|it| Subject::Object(listing.pool, it.key.clone())).collect()
    }

    /// The revision of one of its entries.
    pub fn date(&self, entry: &Entry) -> Revision {
        if entry.revision == 0 { self.revision } else { entry.revision }
    }

    /// The revision at which it ranks among the records of `subject`.
    pub fn revision_of(&self, subject: &Subject) -> Revision {
        match (self.listing(), subject) {
            (Some(listing), Subject::Object(_, key)) => {
                let entry = listing.entries.iter().find(|entry| entry.key == *key);
                entry.map_or(self.revision, |entry| self.date(entry))
            }
            _ => self.revision,
        }
    }

    /// What it says of objects, in format 2 and with their revisions filled in.
    pub fn into_entries(mut self) -> Vec<Entry> {
        let change = std::mem::replace(&mut self.change, Change::Tombstone);
        let (key, object) = match (&self.subject, change) {
            (_, Change::Listing(listing)) => {
                let dated = |entry: Entry| Entry { revision: self.date(&entry), ..entry };
                return listing.entries.into_iter().map(dated).collect();
            }
            (Subject::Object(_, key), Change::Manifest(manifest)) => {
                let object = Object {
                    version: self.id,
                    summary: manifest.summary,
                    extents: manifest.extents().collect(),
                    attributes: manifest.attributes,
                    headers: Default::default(),
                };
                (key, Some(object))
            }
            (Subject::Object(_, key), _) => (key, None),
            _ => return Vec::new(),
        };
        vec![Entry { key: key.clone(), revision: self.revision, object }]
    }

    pub fn into_entry(self, key: &ObjectKey) -> Option<Entry> {
        self.into_entries().into_iter().find(|entry| entry.key == *key)
    }
}
