//! Records of format 3, as protocol buffers. A new field takes a new number, and no new format.

use std::collections::BTreeMap;
use std::sync::Arc;

use prost::Message;
use prost::bytes::Bytes;
use regrow_types::{BlobId, DiskId, PoolId, RecordId, VersionId};

use super::settings::{PoolSettings, mode};
use crate::Revision;
use crate::model::{self, Labels, Lock, Master, Mode, Rank, Run, Slot, Stamp, UploadName, Value};

#[derive(Message)]
struct Record {
    #[prost(bytes = "vec", tag = "1")]
    id: Vec<u8>,
    /// Absent in the catalog, where the revision of the row stands in.
    #[prost(uint64, optional, tag = "2")]
    revision: Option<u64>,
    #[prost(uint32, tag = "3")]
    copies: u32,
    #[prost(message, repeated, tag = "4")]
    shapes: Vec<Shape>,
    #[prost(message, repeated, tag = "5")]
    blobs: Vec<Blob>,
    /// Each is an [`Entry`], which is decoded only if it is wanted.
    #[prost(bytes = "bytes", repeated, tag = "6")]
    entries: Vec<Bytes>,
}

/// What many blobs have in common.
#[derive(Message, PartialEq)]
struct Shape {
    #[prost(bytes = "vec", tag = "1")]
    pool: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    code: Vec<u8>,
    #[prost(uint64, tag = "3")]
    segment_bytes: u64,
}

#[derive(Message)]
struct Blob {
    #[prost(bytes = "vec", tag = "1")]
    id: Vec<u8>,
    #[prost(uint64, tag = "2")]
    shape: u64,
    #[prost(uint64, tag = "3")]
    bytes: u64,
}

/// The fields 1 to 5 name the slot. With none of 8 to 11, it is a tombstone.
#[derive(Message)]
struct Entry {
    #[prost(bytes = "vec", optional, tag = "1")]
    pool: Option<Vec<u8>>,
    /// The key of an object, or the name of a pool.
    #[prost(string, optional, tag = "2")]
    name: Option<String>,
    #[prost(bytes = "vec", optional, tag = "3")]
    upload: Option<Vec<u8>>,
    #[prost(uint32, optional, tag = "4")]
    part: Option<u32>,
    /// Of a version other than the null one: the order and the salt of its rank.
    #[prost(uint64, repeated, tag = "5")]
    rank: Vec<u64>,
    /// Absent if it is the record's revision.
    #[prost(uint64, optional, tag = "6")]
    created: Option<u64>,
    /// Absent if it is the same as `created`, and 0 while it is pending.
    #[prost(uint64, optional, tag = "7")]
    edited: Option<u64>,
    #[prost(message, optional, tag = "8")]
    version: Option<Version>,
    #[prost(message, optional, tag = "9")]
    settings: Option<PoolSettings>,
    #[prost(message, optional, tag = "10")]
    members: Option<Members>,
    /// Only its id and its tags count.
    #[prost(message, optional, tag = "11")]
    tagged: Option<Version>,
}

#[derive(Message)]
struct Version {
    #[prost(bytes = "vec", tag = "1")]
    id: Vec<u8>,
    #[prost(uint64, tag = "2")]
    size: u64,
    #[prost(fixed64, tag = "3")]
    checksum: u64,
    #[prost(uint64, tag = "4")]
    stored_unix_ms: u64,
    /// Three numbers each: the position of a blob in the record, an offset and a length.
    #[prost(uint64, repeated, tag = "5")]
    extents: Vec<u64>,
    #[prost(message, repeated, tag = "6")]
    parts: Vec<Part>,
    #[prost(message, optional, tag = "7")]
    origin: Option<Origin>,
    #[prost(btree_map = "string, string", tag = "8")]
    attributes: Labels,
    #[prost(btree_map = "string, string", tag = "9")]
    headers: Labels,
    #[prost(btree_map = "string, string", tag = "10")]
    tags: Labels,
    #[prost(bool, tag = "11")]
    is_marker: bool,
    #[prost(uint64, tag = "12")]
    null_order: u64,
    #[prost(message, optional, tag = "13")]
    retention: Option<Retention>,
    #[prost(bool, tag = "14")]
    has_hold: bool,
    #[prost(bool, tag = "15")]
    is_public: bool,
    #[prost(message, optional, tag = "16")]
    cipher: Option<Cipher>,
}

#[derive(Message)]
struct Retention {
    #[prost(bool, tag = "1")]
    is_compliance: bool,
    #[prost(uint64, tag = "2")]
    until_unix_ms: u64,
}

#[derive(Message)]
struct Cipher {
    #[prost(string, tag = "1")]
    master_name: String,
    #[prost(bytes = "vec", tag = "2")]
    master_fingerprint: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    wrapped_key: Vec<u8>,
    /// One for each run, as are the sizes.
    #[prost(fixed64, repeated, tag = "4")]
    salts: Vec<u64>,
    #[prost(uint64, repeated, tag = "5")]
    sizes: Vec<u64>,
}

#[derive(Message)]
struct Part {
    #[prost(uint64, tag = "1")]
    size: u64,
    #[prost(string, tag = "2")]
    label: String,
}

#[derive(Message)]
struct Origin {
    #[prost(bytes = "vec", tag = "1")]
    version: Vec<u8>,
    #[prost(uint64, tag = "2")]
    size: u64,
    #[prost(fixed64, tag = "3")]
    checksum: u64,
    #[prost(uint64, tag = "4")]
    offset: u64,
}

#[derive(Message)]
struct Members {
    /// The name of each disk's node, by the disk's id.
    #[prost(btree_map = "fixed64, string", tag = "1")]
    disks: BTreeMap<u64, String>,
    #[prost(bool, tag = "2")]
    is_incomplete: bool,
}

/// Builds a record, and gives each blob one position in it.
#[derive(Default)]
struct Encoder {
    record: Record,
    positions: BTreeMap<BlobId, u64>,
}

pub fn encode(record: &model::Record) -> Vec<u8> {
    let mut encoder = Encoder::default();
    encoder.record.id = record.id.0.into();
    encoder.record.revision = Some(record.revision).filter(|&it| it != Stamp::PENDING);
    encoder.record.copies = record.copies.into();
    record.entries.iter().for_each(|entry| encoder.add(entry, record.revision));
    encoder.record.encode_to_vec()
}

pub fn encoded_bytes(entry: &model::Entry) -> usize {
    let mut encoder = Encoder::default();
    encoder.add(entry, Stamp::PENDING);
    encoder.record.encoded_len()
}

impl Encoder {
    fn add(&mut self, entry: &model::Entry, revision: Revision) {
        let Stamp { created, edited } = entry.stamp;
        let object = entry.slot.object();
        let mut stored = Entry {
            pool: object.map(|(pool, _)| pool.0.into()),
            name: object.map(|(_, key)| key.into()),
            created: (created != revision).then_some(created),
            edited: (edited != created).then_some(if edited == Stamp::PENDING {
                0
            } else {
                edited
            }),
            ..Entry::default()
        };
        match &entry.slot {
            Slot::Members | Slot::Object(..) => {}
            Slot::Version(_, _, rank) => stored.rank = vec![rank.order, rank.salt],
            Slot::Pool(name) => stored.name = Some(name.into()),
            Slot::Upload(upload) => stored.upload = Some(upload.id.0.into()),
            Slot::Part(upload, number) => {
                stored.upload = Some(upload.id.0.into());
                stored.part = Some((*number).into());
            }
        }
        match entry.value.clone() {
            Value::Tombstone => {}
            Value::Version(version) => stored.version = Some(self.version(version)),
            Value::Pool(settings) => stored.settings = Some(settings.into()),
            Value::Members(model::Members { disks, is_incomplete }) => {
                let disks =
                    disks.iter().map(|(disk, name)| (u64::from_le_bytes(disk.0), name.into()));
                stored.members = Some(Members { disks: disks.collect(), is_incomplete });
            }
            Value::Tags(id, tags) => {
                stored.tagged = Some(Version { id: id.0.into(), tags, ..Version::default() });
            }
        }
        self.record.entries.push(stored.encode_to_vec().into());
    }

    fn version(&mut self, version: model::Version) -> Version {
        let model::Version { id, summary, extents, parts, origin, lock, cipher, .. } = version;
        let numbers =
            |extent: &model::Extent| [self.blob(&extent.blob), extent.offset, extent.length];
        Version {
            id: id.0.into(),
            size: summary.size,
            checksum: summary.checksum,
            stored_unix_ms: summary.stored_unix_ms,
            extents: extents.iter().flat_map(numbers).collect(),
            parts: parts
                .into_iter()
                .map(|model::Part { size, label }| Part { size, label })
                .collect(),
            origin: origin.map(|model::Origin { version, size, checksum, offset }| Origin {
                version: version.0.into(),
                size,
                checksum,
                offset,
            }),
            attributes: version.attributes,
            headers: version.headers,
            tags: version.tags,
            is_marker: version.is_marker,
            null_order: version.null_order,
            retention: lock.retention.map(|model::Retention { mode, until_unix_ms }| Retention {
                is_compliance: mode == Mode::Compliance,
                until_unix_ms,
            }),
            has_hold: lock.has_hold,
            is_public: version.is_public,
            cipher: cipher.map(|model::Cipher { master, wrapped_key, runs }| Cipher {
                master_name: master.name,
                master_fingerprint: master.fingerprint.into(),
                wrapped_key,
                salts: runs.iter().map(|run| run.salt).collect(),
                sizes: runs.iter().map(|run| run.size).collect(),
            }),
        }
    }

    fn blob(&mut self, blob: &model::Blob) -> u64 {
        let Record { shapes, blobs, .. } = &mut self.record;
        *self.positions.entry(blob.id).or_insert_with(|| {
            let segment_bytes = blob.segment_bytes;
            let own = Shape { pool: blob.pool.0.into(), code: blob.code.clone(), segment_bytes };
            let shape = shapes.iter().position(|shape| *shape == own).unwrap_or_else(|| {
                shapes.push(own);
                shapes.len() - 1
            });
            blobs.push(Blob { id: blob.id.0.into(), shape: shape as u64, bytes: blob.bytes });
            blobs.len() as u64 - 1
        })
    }
}

struct Decoder {
    record: Record,
    revision: Revision,
    blobs: Vec<Arc<model::Blob>>,
}

/// `revision` is that of the catalog's row, if the record is from there.
pub fn decode(bytes: &[u8], revision: Option<Revision>) -> Option<model::Record> {
    let decoder = Decoder::new(bytes, revision)?;
    let Record { id, copies, entries, .. } = &decoder.record;
    Some(model::Record {
        id: RecordId::from_slice(id).ok()?,
        revision: decoder.revision,
        copies: u8::try_from(*copies).ok()?,
        entries: entries.iter().map(|entry| decoder.entry(entry)).collect::<Option<_>>()?,
    })
}

pub fn decode_entry(
    bytes: &[u8],
    revision: Revision,
    index: u16,
) -> Option<(model::Entry, Revision)> {
    let decoder = Decoder::new(bytes, Some(revision))?;
    Some((decoder.entry(decoder.record.entries.get(usize::from(index))?)?, decoder.revision))
}

impl Decoder {
    fn new(bytes: &[u8], revision: Option<Revision>) -> Option<Self> {
        let record = Record::decode(Bytes::copy_from_slice(bytes)).ok()?;
        let blob = |blob: &Blob| {
            let shape = record.shapes.get(usize::try_from(blob.shape).ok()?)?;
            Some(Arc::new(model::Blob {
                id: BlobId::from_slice(&blob.id).ok()?,
                pool: PoolId::from_slice(&shape.pool).ok()?,
                code: shape.code.clone(),
                bytes: blob.bytes,
                segment_bytes: shape.segment_bytes,
            }))
        };
        let blobs = record.blobs.iter().map(blob).collect::<Option<_>>()?;
        let revision = record.revision.or(revision).filter(|&it| it != Stamp::PENDING)?;
        Some(Self { revision, blobs, record })
    }

    fn entry(&self, bytes: &[u8]) -> Option<model::Entry> {
        let entry = Entry::decode(bytes).ok()?;
        let created = entry.created.unwrap_or(self.revision);
        let edited = entry.edited.map_or(created, |it| if it == 0 { self.revision } else { it });
        let slot = slot(&entry)?;
        let value = match (entry.version, entry.settings, entry.members, entry.tagged) {
            (None, None, None, None) => Value::Tombstone,
            (Some(version), None, None, None) => Value::Version(self.version(version)?),
            (None, Some(settings), None, None) => Value::Pool(settings.decoded()?),
            (None, None, Some(Members { disks, is_incomplete }), None) => {
                let member = |(disk, name): (&u64, &String)| {
                    Some((DiskId(disk.to_le_bytes()), name.parse().ok()?))
                };
                let disks = disks.iter().map(member).collect::<Option<_>>()?;
                Value::Members(model::Members { disks, is_incomplete })
            }
            (None, None, None, Some(Version { id, tags, .. })) => {
                Value::Tags(VersionId::from_slice(&id).ok()?, tags)
            }
            _ => return None,
        };
        Some(model::Entry { slot, stamp: Stamp { created, edited }.dated(self.revision), value })
    }

    fn version(&self, version: Version) -> Option<model::Version> {
        let Version { size, checksum, stored_unix_ms, attributes, headers, tags, .. } = version;
        let extent = |numbers: &[u64]| {
            let &[blob, offset, length] = numbers else { return None };
            let blob = self.blobs.get(usize::try_from(blob).ok()?)?.clone();
            Some(model::Extent { blob, offset, length })
        };
        let origin = |Origin { version, size, checksum, offset }| {
            VersionId::from_slice(&version).map(|version| model::Origin {
                version,
                size,
                checksum,
                offset,
            })
        };
        let parts = version.parts.into_iter();
        let retention = version.retention.map(|Retention { is_compliance, until_unix_ms }| {
            model::Retention { mode: mode(is_compliance), until_unix_ms }
        });
        let cipher = match version.cipher {
            Some(stored) => Some(cipher(stored)?),
            None => None,
        };
        Some(model::Version {
            id: VersionId::from_slice(&version.id).ok()?,
            summary: model::Summary { size, checksum, stored_unix_ms },
            extents: version.extents.chunks(3).map(extent).collect::<Option<_>>()?,
            parts: parts.map(|Part { size, label }| model::Part { size, label }).collect(),
            origin: version.origin.map(origin).transpose().ok()?,
            attributes,
            headers,
            tags,
            is_marker: version.is_marker,
            null_order: version.null_order,
            lock: Lock { retention, has_hold: version.has_hold },
            is_public: version.is_public,
            cipher,
        })
    }
}

fn cipher(stored: Cipher) -> Option<model::Cipher> {
    let Cipher { master_name, master_fingerprint, wrapped_key, salts, sizes } = stored;
    let master = Master { name: master_name, fingerprint: master_fingerprint.try_into().ok()? };
    let runs = salts.iter().zip(&sizes).map(|(&salt, &size)| Run { salt, size }).collect();
    (salts.len() == sizes.len()).then_some(model::Cipher { master, wrapped_key, runs })
}

fn slot(entry: &Entry) -> Option<Slot> {
    let Some(name) = &entry.name else { return Some(Slot::Members) };
    let Some(pool) = &entry.pool else { return Some(Slot::Pool(name.parse().ok()?)) };
    let (pool, key) = (PoolId::from_slice(pool).ok()?, name.parse().ok()?);
    let Some(id) = &entry.upload else {
        return match entry.rank[..] {
            [] => Some(Slot::Object(pool, key)),
            [order, salt] => Some(Slot::Version(pool, key, Rank { order, salt })),
            _ => None,
        };
    };
    let upload = UploadName { pool, key, id: VersionId::from_slice(id).ok()? };
    Some(match entry.part {
        None => Slot::Upload(upload),
        Some(number) => Slot::Part(upload, number.try_into().ok()?),
    })
}
