//! What a record says of objects and segments, whichever format it has.

use regrow_types::{ObjectKey, PoolId, RecordId, SegmentId, limits};

use crate::Revision;
use crate::rows::{
    self, Assembly, Change, Entry, Extent, FIRST_FORMAT, Head, Labels, Listing, Manifest, Object,
    PACK_FORMAT, Part, Record, Subject, Summary,
};
use crate::store::TRANSACTION_OPERATIONS;

/// Far more than any object has, so that a damaged size cannot exhaust the memory.
const MOST_SEGMENTS: u64 = 1 << 22;

/// The data in each segment of a version or part.
fn segment_sizes(size: u64, segment_bytes: u64) -> impl Iterator<Item = u64> {
    let starts = (0..size).step_by(segment_bytes.max(1) as usize);
    starts.map(move |start| (size - start).min(segment_bytes))
}

fn numbered(
    owner: RecordId,
    sizes: impl Iterator<Item = u64>,
) -> impl Iterator<Item = (SegmentId, u64)> {
    (0..).map(move |position| SegmentId::new(owner, position)).zip(sizes)
}

/// The segments that it takes. `None` if that is absurd.
fn count_segments(size: u64, segment_bytes: u64) -> Option<u64> {
    (segment_bytes > 0)
        .then(|| size.div_ceil(segment_bytes))
        .filter(|&count| count <= MOST_SEGMENTS)
}

impl Part {
    pub fn segments(&self) -> impl Iterator<Item = SegmentId> {
        numbered(self.id, segment_sizes(self.size, self.segment_bytes)).map(|(id, _)| id)
    }
}

impl Assembly {
    fn is_sound(&self) -> bool {
        let add = |(size, segments): (u64, u64), part: &Part| {
            Some((
                size.checked_add(part.size)?,
                segments + count_segments(part.size, part.segment_bytes)?,
            ))
        };
        let totals = self.parts.iter().try_fold((0, 0), add);
        totals
            .is_some_and(|(size, segments)| size == self.summary.size && segments <= MOST_SEGMENTS)
    }
}

impl Change {
    /// The id and the code, if it makes a pool.
    pub fn as_pool(&self) -> Option<(PoolId, &[u8])> {
        match self {
            Self::Pool { id, code } | Self::LabelledPool { id, code, .. } => Some((*id, code)),
            _ => None,
        }
    }
}

impl Head {
    /// As [`Record::owner`].
    pub fn owner(&self) -> RecordId {
        self.pack.unwrap_or(self.record)
    }

    /// That of an object that has none is made from its checksum. Its dash says that it is no MD5.
    pub fn etag(&self) -> String {
        let Summary { checksum, size, .. } = self.summary;
        self.etag.clone().unwrap_or_else(|| format!("{checksum:016x}{size:016x}-1"))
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
        let is_first =
            matches!(self.change, Change::Manifest(_) | Change::Pool { .. } | Change::Tombstone);
        let format = if is_first { FIRST_FORMAT } else { PACK_FORMAT };
        rows::encode_as(format, self)
    }

    /// A record from a node must pass this before anything else is done with it.
    pub fn is_sound(&self) -> bool {
        match (&self.subject, &self.change) {
            (Subject::Pack(_), Change::Listing(listing)) => listing.is_sound(),
            (Subject::Object(..), Change::Manifest(manifest)) => {
                count_segments(manifest.summary.size, manifest.segment_bytes).is_some()
            }
            (Subject::Object(..), Change::Assembly(assembly)) => assembly.is_sound(),
            (Subject::Object(..) | Subject::Pool(_), Change::Tombstone) => true,
            (Subject::Pool(_), change) => change.as_pool().is_some(),
            (Subject::Tags(..), Change::Tags { .. }) => true,
            _ => false,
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
            (Subject::Object(pool, _) | Subject::Tags(pool, _), _) => Some(*pool),
            (_, Change::Listing(listing)) => Some(listing.pool),
            (_, change) => change.as_pool().map(|(id, _)| id),
        }
    }

    /// The parts whose segments have ids of their own.
    pub fn parts(&self) -> Vec<RecordId> {
        let Change::Assembly(assembly) = &self.change else { return Vec::new() };
        assembly.parts.iter().map(|part| part.id).filter(|&part| part != self.id).collect()
    }

    /// Its segments, each with the bytes of its data. An extent names one by its place in this list.
    pub fn segments(&self) -> Vec<(SegmentId, u64)> {
        let owner = self.owner();
        match &self.change {
            Change::Manifest(manifest) => {
                numbered(owner, segment_sizes(manifest.summary.size, manifest.segment_bytes))
                    .collect()
            }
            Change::Listing(listing) => {
                numbered(owner, listing.segment_bytes.iter().copied()).collect()
            }
            Change::Assembly(assembly) => {
                let of_part =
                    |part: &Part| numbered(part.id, segment_sizes(part.size, part.segment_bytes));
                assembly.parts.iter().flat_map(of_part).collect()
            }
            _ => Vec::new(),
        }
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

    /// The keys or the pool's name that it competes for.
    pub fn subjects(&self) -> Vec<Subject> {
        if let Subject::Tags(..) = self.subject {
            return Vec::new();
        }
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
        let whole = |(position, (_, length))| Extent { position, offset: 0, length };
        let extents = (0..).zip(self.segments()).map(whole);
        let change = std::mem::replace(&mut self.change, Change::Tombstone);
        let version = self.id;
        let (key, object) = match (&self.subject, change) {
            (_, Change::Listing(listing)) => {
                let dated = |entry: Entry| Entry { revision: self.date(&entry), ..entry };
                return listing.entries.into_iter().map(dated).collect();
            }
            (Subject::Object(_, key), Change::Manifest(Manifest { summary, attributes, .. })) => {
                let headers = Labels::new();
                (
                    key,
                    Some(Object {
                        version,
                        summary,
                        extents: extents.collect(),
                        attributes,
                        headers,
                    }),
                )
            }
            (
                Subject::Object(_, key),
                Change::Assembly(Assembly { summary, attributes, headers, .. }),
            ) => (
                key,
                Some(Object { version, summary, extents: extents.collect(), attributes, headers }),
            ),
            (Subject::Object(_, key), _) => (key, None),
            _ => return Vec::new(),
        };
        vec![Entry { key: key.clone(), revision: self.revision, object }]
    }

    pub fn into_entry(self, key: &ObjectKey) -> Option<Entry> {
        self.into_entries().into_iter().find(|entry| entry.key == *key)
    }
}
