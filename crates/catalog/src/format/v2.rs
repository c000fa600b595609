//! Records of formats 1 and 2, as releases 0.1.0 and 0.2.0 wrote them. Frozen.
//!
//! They are postcard, which has no field names: the order of the fields and variants is the format.
//! Format 1 has the first two subjects and the first three changes.

use std::sync::Arc;

use regrow_types::{BlobId, ObjectKey, PoolId, PoolName, RecordId, VersionId};
use serde::{Deserialize, Serialize};

use crate::Revision;
use crate::model::{self, Blob, Labels, PoolSettings, Slot, Stamp, Summary, Value};

/// Tags were kept among the headers, each behind this mark.
const TAG: &str = "tag:";

#[derive(Clone, Serialize, Deserialize)]
pub enum Subject {
    Object(PoolId, ObjectKey),
    Pool(PoolName),
    Pack(BlobId),
    Tags(PoolId, ObjectKey),
}

#[derive(Deserialize)]
pub struct Record {
    pub id: RecordId,
    /// In the catalog, 0 stands for the revision of the row.
    pub revision: Revision,
    copies: u8,
    pub subject: Subject,
    change: Change,
}

#[derive(Deserialize)]
enum Change {
    Manifest { summary: Summary, segment_bytes: u64, attributes: Labels },
    Pool { id: PoolId, code: Vec<u8> },
    Tombstone,
    Listing { pool: PoolId, segment_bytes: Vec<u64>, _covered_bytes: u64, entries: Vec<Entry> },
    Assembly { summary: Summary, attributes: Labels, headers: Labels, parts: Vec<Part> },
    Tags { version: VersionId, tags: Labels },
    LabelledPool { id: PoolId, code: Vec<u8>, created_unix_ms: u64, headers: Labels },
}

/// That of a single put has the number 0.
#[derive(Deserialize)]
pub struct Part {
    pub id: BlobId,
    pub number: u16,
    pub size: u64,
    segment_bytes: u64,
    label: String,
}

#[derive(Deserialize)]
struct Entry {
    key: ObjectKey,
    /// 0 stands for the record's.
    revision: Revision,
    object: Option<Object>,
}

#[derive(Deserialize)]
struct Object {
    version: VersionId,
    summary: Summary,
    /// The position of a segment, an offset and a length. No pack has had a second segment.
    extents: Vec<(u32, u64, u64)>,
    attributes: Labels,
    headers: Labels,
}

impl Subject {
    pub fn slot(self) -> Option<Slot> {
        match self {
            Self::Object(pool, key) | Self::Tags(pool, key) => Some(Slot::Object(pool, key)),
            Self::Pool(name) => Some(Slot::Pool(name)),
            Self::Pack(_) => None,
        }
    }
}

impl Part {
    /// All of its blob, unless it is empty.
    pub fn extent(&self, pool: PoolId) -> Option<model::Extent> {
        let Self { id, size: bytes, segment_bytes, .. } = *self;
        let blob = Arc::new(Blob { id, pool, code: Vec::new(), bytes, segment_bytes });
        (bytes > 0).then(|| model::Extent::new(&blob, 0..bytes))
    }
}

fn unmarked(tags: Labels) -> Labels {
    let unmark =
        |(name, value): (String, String)| Some((name.strip_prefix(TAG)?.to_owned(), value));
    tags.into_iter().filter_map(unmark).collect()
}

/// A version without extents.
pub fn version(
    id: VersionId,
    summary: Summary,
    attributes: Labels,
    headers: Labels,
) -> model::Version {
    let (tags, headers) = headers.into_iter().partition(|(name, _)| name.starts_with(TAG));
    model::Version { id, summary, attributes, headers, tags: unmarked(tags), ..Default::default() }
}

impl Record {
    /// Its blobs have no code, since these formats leave that to the pool.
    pub fn upgrade(self) -> Option<model::Record> {
        let Self { id, revision, copies, subject, change } = self;
        let entries = match (subject, change) {
            (Subject::Pack(id), Change::Listing { pool, segment_bytes, entries, .. }) => {
                let bytes = segment_bytes.first().copied().unwrap_or(0);
                let pack =
                    Arc::new(Blob { id, pool, code: Vec::new(), bytes, segment_bytes: bytes });
                entries
                    .into_iter()
                    .map(|entry| entry.upgrade(&pack, revision))
                    .collect::<Option<_>>()?
            }
            (subject, change) => {
                let value = change.upgrade(id, &subject)?;
                // Tags do not say when their version was put.
                let created = if matches!(value, Value::Tags(..)) { 0 } else { revision };
                let stamp = Stamp { created, edited: revision };
                vec![model::Entry { slot: subject.slot()?, stamp, value }]
            }
        };
        Some(model::Record { id, revision, copies, entries })
    }
}

impl Change {
    /// The version, and the blob of a manifest, had the id of their record.
    fn upgrade(self, record: RecordId, subject: &Subject) -> Option<Value> {
        let settings = |id, code: Vec<u8>, created_unix_ms, headers| {
            Value::Pool(PoolSettings {
                id,
                first_code: code.clone(),
                code,
                created_unix_ms,
                headers,
                ..PoolSettings::default()
            })
        };
        Some(match (subject, self) {
            (_, Self::Manifest { summary, segment_bytes, attributes }) => {
                let id = BlobId(record.0);
                let part =
                    Part { id, number: 0, size: summary.size, segment_bytes, label: String::new() };
                let headers = Labels::new();
                Self::Assembly { summary, attributes, headers, parts: vec![part] }
                    .upgrade(record, subject)?
            }
            (Subject::Object(pool, _), Self::Assembly { summary, attributes, headers, parts }) => {
                let extents = parts.iter().filter_map(|part| part.extent(*pool)).collect();
                let numbered = parts.into_iter().filter(|part| part.number > 0);
                let parts =
                    numbered.map(|Part { size, label, .. }| model::Part { size, label }).collect();
                let rest = version(VersionId(record.0), summary, attributes, headers);
                Value::Version(model::Version { extents, parts, ..rest })
            }
            (Subject::Object(..) | Subject::Pool(_), Self::Tombstone) => Value::Tombstone,
            (Subject::Tags(..), Self::Tags { version, tags }) => {
                Value::Tags(version, unmarked(tags))
            }
            (_, Self::Pool { id, code }) => settings(id, code, 0, Labels::new()),
            (_, Self::LabelledPool { id, code, created_unix_ms, headers }) => {
                settings(id, code, created_unix_ms, headers)
            }
            _ => return None,
        })
    }
}

impl Entry {
    fn upgrade(self, pack: &Arc<Blob>, of_record: Revision) -> Option<model::Entry> {
        let value = match self.object {
            None => Value::Tombstone,
            Some(Object { version: id, summary, extents, attributes, headers }) => {
                let extent = |(position, offset, length)| {
                    (position == 0).then(|| model::Extent { blob: pack.clone(), offset, length })
                };
                let extents = extents.into_iter().map(extent).collect::<Option<_>>()?;
                Value::Version(model::Version {
                    extents,
                    ..version(id, summary, attributes, headers)
                })
            }
        };
        let stamp = Stamp::at(if self.revision == 0 { of_record } else { self.revision });
        Some(model::Entry { slot: Slot::Object(pack.pool, self.key), stamp, value })
    }
}
