//! Uploads in parts. Everything about one is in the catalog, so any coordinator can take any step.

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use regrow_catalog::rows::{
    Assembly, Change, Labels, Multipart, Part, Pool, Record, StagedPart, Subject, Summary,
};
use regrow_catalog::{Completion, Condition, Revision};
use regrow_cluster::{Error, Result, format, listing, unix_ms};
use regrow_types::checksum::Crc64;
use regrow_types::{ObjectKey, RecordId};

use crate::incoming::Body;
use crate::objects::Objects;
use crate::records;
use crate::stripes::write_segments;
use crate::upload::Upload;
use crate::version::Version;

const CHECKS_AT_ONCE: usize = 32;

/// The parts of an upload at one moment, by their numbers.
pub struct Staged {
    pub parts: Vec<StagedPart>,
    revision: Revision,
}

impl Objects {
    pub async fn create_multipart(
        &self,
        pool: &Pool,
        key: ObjectKey,
        attributes: Labels,
        headers: Labels,
    ) -> Result<RecordId> {
        format::demand_packs(&self.cluster).await?;
        // The uploads of a key are listed by their ids, and the oldest must come first. So an id
        // has 42 bits of time before its 46 random ones. It starts with a byte that follows from
        // the key, since nodes spread records over directories by that byte.
        let created_unix_ms = unix_ms();
        let mut of_key = Crc64::default();
        of_key.update(key.as_str().as_bytes());
        let random = u128::from_be_bytes(self.cluster.new_id()) >> (128 - 46);
        let bits = u128::from(of_key.value()) << 88 | u128::from(created_unix_ms) << 46 | random;
        let id = RecordId::from_slice(&bits.to_be_bytes()[4..])?;
        let upload = Multipart { id, pool: pool.id, key, created_unix_ms, attributes, headers };
        self.cluster.catalog.create_multipart(&upload).await?;
        Ok(id)
    }

    pub async fn multipart(&self, pool: &Pool, key: &ObjectKey, id: RecordId) -> Result<Multipart> {
        Ok(self.cluster.catalog.multipart(pool.id, key, id).await?)
    }

    /// The first uploads whose keys start with `prefix`, by key and id.
    pub async fn multiparts(
        &self,
        pool: &Pool,
        prefix: &str,
        after: Option<(&str, RecordId)>,
        limit: usize,
    ) -> Result<Vec<Multipart>> {
        Ok(self.cluster.catalog.multiparts(pool.id, prefix, after, limit).await?)
    }

    /// The first parts whose numbers are above `after`.
    pub async fn parts(
        &self,
        upload: &Multipart,
        after: u16,
        limit: usize,
    ) -> Result<Vec<StagedPart>> {
        Ok(self.cluster.catalog.parts(upload.id, after, limit).await?)
    }

    /// Stores a part in place of any with its number. It returns once that is synced on its nodes.
    pub fn put_part(
        self: Arc<Self>,
        pool: Pool,
        multipart: Multipart,
        number: u16,
        size: Option<u64>,
        body: Body,
    ) -> BoxFuture<'static, Result<StagedPart>> {
        let put = async move {
            let cluster = &*self.cluster;
            let mut upload = Upload::new(cluster, &cluster.catalog, &*self.nodes, &pool)?;
            upload.check_nodes().await?;
            let full = upload.codec.full_geometry(self.settings.segment_bytes);
            let (mut incoming, mut buffer) = self.receive(body, size);
            write_segments(&mut upload, full, &mut incoming, &mut buffer).await?;
            let (size, checksum) = incoming.totals();
            let segment_bytes = full.data_bytes();
            let part =
                Part { id: upload.version, number, size, segment_bytes, label: String::new() };
            let staged =
                StagedPart { part, checksum, stored_unix_ms: unix_ms(), headers: incoming.headers };
            cluster.catalog.commit_part(&multipart, &staged, upload.last.as_ref()).await?;
            upload.note_committed();
            Ok(staged)
        };
        put.boxed()
    }

    pub async fn staged(&self, upload: &Multipart) -> Result<Staged> {
        let catalog = &self.cluster.catalog;
        let revision = catalog.touched(upload.id).await?.revision;
        let parts = listing::parts(catalog, upload.id).try_collect().await?;
        Ok(Staged { parts, revision })
    }

    /// Makes an object of the parts that the caller has left in `staged`, with the headers that it
    /// has left in `upload`. No data is copied. A part that is lost gives `NotFound`.
    pub fn complete(
        self: Arc<Self>,
        pool: Pool,
        upload: Multipart,
        staged: Staged,
        condition: Condition,
    ) -> BoxFuture<'static, Result<()>> {
        let complete = async move {
            let cluster = &self.cluster;
            let Staged { parts, revision } = staged;
            self.check_parts(&parts).await?;
            let assembling = tokio::task::spawn_blocking(move || assemble(parts));
            let (summary, parts) =
                assembling.await.map_err(|panic| Error::Panicked(panic.to_string()))?;
            let assembly = Assembly {
                summary,
                attributes: upload.attributes.clone(),
                headers: upload.headers.clone(),
                parts,
            };
            let subject = Subject::Object(pool.id, upload.key.clone());
            let record = records::new_record(cluster, &pool, subject, Change::Assembly(assembly))?;
            let commit = &records::prepare(cluster, Record { id: upload.id, ..record }).await?;
            let completion = Completion {
                pool: &pool,
                upload: &upload,
                revision,
                commit,
                condition: &condition,
            };
            self.make_durable(cluster.catalog.complete_multipart(&completion).await?).await
        };
        complete.boxed()
    }

    /// Parts may have waited for days. The object that they replace goes only if they are as safe as a put.
    async fn check_parts(&self, parts: &[StagedPart]) -> Result<()> {
        let roster = &self.cluster.view().roster;
        let ids = parts
            .iter()
            .flat_map(|staged| staged.part.segments().map(|id| (staged.part.number, id)));
        let check = |(number, id)| async move {
            let lost = || Error::NotFound(format!("part {number} has been lost; upload it again"));
            // A part that has just been replaced has none.
            let segment =
                self.cluster.catalog.segment(id).await?.ok_or(regrow_catalog::Error::Contended)?;
            let columns = || segment.columns.iter().copied();
            if columns().filter(|&column| roster.is_gone(column)).count() > segment.parity_columns()
            {
                return Err(lost());
            }
            let unsafe_columns = columns().filter(|&column| !roster.is_safe(column)).count();
            if unsafe_columns >= segment.parity_columns() {
                return Err(Error::Unavailable(format!(
                    "part {number} has too few columns on nodes that are up. Try again after their return or repair"
                )));
            }
            Ok(())
        };
        stream::iter(Vec::from_iter(ids))
            .map(Ok)
            .try_for_each_concurrent(CHECKS_AT_ONCE, check)
            .await
    }

    /// For a client that completes again, having had no answer: the first time may have got no
    /// further than the catalog.
    pub async fn confirm_complete(&self, version: &Version) -> Result<()> {
        self.confirm(&Subject::Object(version.pool.id, version.key.clone())).await
    }

    pub async fn abort(&self, upload: &Multipart) -> Result<()> {
        Ok(self.cluster.catalog.abort_multipart(upload, None).await?)
    }
}

fn assemble(staged: Vec<StagedPart>) -> (Summary, Vec<Part>) {
    let mut summary = Summary { size: 0, checksum: Crc64::of(&[]), stored_unix_ms: unix_ms() };
    for StagedPart { part, checksum, .. } in &staged {
        summary.size += part.size;
        summary.checksum = Crc64::join_long(summary.checksum, *checksum, part.size);
    }
    (summary, staged.into_iter().map(|staged| staged.part).collect())
}
