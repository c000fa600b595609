//! Makes an object of the parts of an upload. Its extents are theirs, so no data moves.

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use regrow_catalog::Error::Contended;
use regrow_catalog::model::{Entry, Extent, Part, Slot, Summary, Value, Version, join};
use regrow_catalog::{Basis, Change, Condition, Outcome, PAGE, Revision};
use regrow_cluster::{Error, Result};
use regrow_segment::Purpose;
use regrow_segment::slowly;
use regrow_types::checksum::Crc64;

use crate::blob_writer::BlobWriter;
use crate::multipart::{StagedPart, Upload};
use crate::objects::Objects;
use crate::open::OpenObject;
use crate::records::Scope;
use crate::request::Receipt;
use crate::safety::{Safety, safety};

const CHECKS_AT_ONCE: usize = 32;
/// With 10,000 parts, a record of more would not fit a node's file or a request to etcd. Only parts
/// that are copies can add up to so many.
const MOST_EXTENTS: usize = 12_000;

/// The parts of an upload at one moment, by their numbers.
pub struct Staged {
    pub parts: Vec<StagedPart>,
    revision: Revision,
}

/// Whether `next` is the range of their common origin that follows `part`.
fn continues(part: &StagedPart, next: &StagedPart) -> bool {
    let origins = part.version.origin.zip(next.version.origin);
    origins.is_some_and(|(a, b)| {
        a.version == b.version && a.offset + part.version.summary.size == b.offset
    })
}

impl Objects {
    pub async fn staged(&self, upload: &Upload) -> Result<Staged> {
        let revision = self.cluster.catalog.parts_revision(upload.name.id).await?;
        let mut parts = Vec::<StagedPart>::new();
        loop {
            let page = self.parts(upload, parts.last().map_or(0, |last| last.number), PAGE).await?;
            if page.is_empty() {
                return Ok(Staged { parts, revision });
            }
            parts.extend(page);
        }
    }

    /// The CRC-64 of `parts` together. Those that were copied are read now, unless they add up to
    /// the whole of their origin.
    pub async fn checksum_of(
        self: &Arc<Self>,
        upload: &Upload,
        parts: &[StagedPart],
    ) -> Result<u64> {
        let mut pieces = Vec::new();
        for run in Vec::from_iter(parts.chunk_by(continues)) {
            let size = run.iter().map(|part| part.version.summary.size).sum();
            let checksum = match run[0].version.origin {
                None => run[0].version.summary.checksum,
                Some(origin) if origin.size == size => origin.checksum,
                Some(_) => {
                    let mut data =
                        self.clone().stream(upload.name.key.clone(), extents_of(run), None);
                    let mut checksum = Crc64::default();
                    while let Some(piece) = data.try_next().await? {
                        checksum.update(&piece);
                    }
                    checksum.value()
                }
            };
            pieces.push((checksum, size));
        }
        let is_long = pieces.len() > CHECKS_AT_ONCE;
        let join = move || {
            pieces
                .into_iter()
                .fold(Crc64::of(&[]), |sum, (next, size)| Crc64::join_long(sum, next, size))
        };
        Ok(if is_long { slowly(join) } else { join() })
    }

    /// Makes an object of the parts that the caller has left in `staged`, with the headers that it
    /// has left in `upload`. A part that is lost gives `NotFound`.
    pub fn complete(
        self: Arc<Self>,
        upload: Upload,
        staged: Staged,
        checksum: u64,
        condition: Condition,
    ) -> BoxFuture<'static, Result<Receipt>> {
        let complete = async move {
            let Upload { pool, name, right, version } = upload;
            self.check_parts(&staged.parts).await?;
            let mut extents = extents_of(&staged.parts);
            let size = staged.parts.iter().map(|part| part.version.summary.size).sum();
            let mut writer = BlobWriter::new(&self.committer, &pool, self.settings.segment_bytes)?;
            if extents.len() > MOST_EXTENTS {
                let length = extents.iter().map(|extent| extent.length).sum();
                let data = self.clone().stream(name.key.clone(), extents, None);
                writer.write_all(data, length, Purpose::Put).await?;
                extents = writer.written().iter().map(|written| written.extent()).collect();
            }
            let mut cipher = self.rewrap(version.cipher.as_ref())?;
            if let Some(cipher) = &mut cipher {
                let of_parts = staged.parts.iter().flat_map(|part| &part.version.cipher);
                cipher.runs = of_parts.flat_map(|part| part.runs.clone()).collect();
            }
            let parts = staged
                .parts
                .into_iter()
                .map(|it| Part { size: it.version.summary.size, label: it.label });
            let summary = Summary { size, checksum, stored_unix_ms: self.cluster.stored_unix_ms() };
            let version = Version { summary, extents, parts: parts.collect(), cipher, ..version };

            let slot = Slot::Object(pool.id, name.key.clone());
            let change = Change {
                entries: vec![
                    Entry::new(slot.clone(), Value::Version(version.clone())),
                    Entry::tombstone(Slot::Upload(name.clone())),
                ],
                condition,
                basis: Some(Basis::Parts(name.id, staged.revision)),
                right,
                requester: None,
            };
            let written = writer.written();
            match self
                .committer
                .commit_one(Scope::of(&self.cluster, &pool, written.as_ref())?, change)
                .await?
            {
                Outcome::Made(name) => Ok(Receipt {
                    pool: pool.clone(),
                    version,
                    name,
                    columns_missing: writer.columns_missing,
                }),
                Outcome::Refused => Err(self.refusal(&slot).await),
                Outcome::Outdated => {
                    self.cluster.catalog.parts_revision(name.id).await?;
                    Err(Contended.into())
                }
            }
        };
        complete.boxed()
    }

    /// Parts may have waited for days. The object that they replace goes only if they are as safe as a put.
    async fn check_parts(&self, parts: &[StagedPart]) -> Result<()> {
        let check = |position: usize| async move {
            let StagedPart { number, version, .. } = &parts[position];
            match safety(&self.cluster, &version.extents).await? {
                Safety::AsAPut => Ok(()),
                Safety::AtRisk => Err(Error::Unavailable(format!(
                    "part {number} has too few columns on nodes that are up. Try again after their return or repair"
                ))),
                Safety::Lost => {
                    Err(Error::NotFound(format!("part {number} has been lost; upload it again")))
                }
            }
        };
        stream::iter(0..parts.len()).map(Ok).try_for_each_concurrent(CHECKS_AT_ONCE, check).await
    }

    /// For a client that asks again, having had no answer: the first time may have got no further
    /// than the catalog.
    pub async fn confirm(&self, object: &OpenObject) -> Result<()> {
        self.committer.confirm(&object.slot()).await
    }
}

fn extents_of(parts: &[StagedPart]) -> Vec<Extent> {
    join(parts.iter().flat_map(|part| part.version.extents.clone()))
}
