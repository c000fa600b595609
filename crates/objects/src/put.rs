//! Stores an object. A small one joins a batch. A large one writes its segments, then its catalog
//! entry, then its manifest on the nodes.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::rows::{
    self, Change, Entry, Manifest, Pool, Record, RecordEntry, Subject, Summary,
};
use regrow_catalog::{Condition, Proposal, Stored};
use regrow_cluster::{Result, format, to_completion, unix_ms};
use regrow_segment::Purpose;
use regrow_types::{Geometry, ObjectKey, PoolName, limits};

use crate::incoming::{Body, Incoming, invalid};
use crate::objects::Objects;
use crate::packer::Item;
use crate::records;
use crate::upload::Upload;
use crate::version::Object;

/// Objects below this size are packed.
const SMALL_BYTES: u64 = 1 << 20;

pub struct Put {
    pub pool: PoolName,
    pub key: ObjectKey,
    /// If it is given, a body of any other size is refused.
    pub size: Option<u64>,
    pub attributes: BTreeMap<String, String>,
}

pub struct Receipt {
    pub object: Object,
    /// The columns that no node took. A repair will fill them in.
    pub columns_missing: u64,
}

impl Objects {
    pub fn put(self: Arc<Self>, request: Put, body: Body) -> BoxFuture<'static, Result<Receipt>> {
        to_completion(async move { self.store(request, body).await }).boxed()
    }

    async fn store(&self, request: Put, body: Body) -> Result<Receipt> {
        check_attributes(&request.attributes)?;
        let cluster = &*self.cluster;
        let pool = cluster.pool(&request.pool).await?;
        let mut upload = Upload::new(cluster, &cluster.catalog, &*self.nodes, &pool)?;
        upload.check_nodes().await?;
        let full = upload.codec.full_geometry(self.settings.segment_bytes);
        let mut incoming = Incoming::new(body, request.size);

        let limit = SMALL_BYTES.min(full.data_bytes());
        let may_be_small = request.size.is_none_or(|size| size < limit);
        if may_be_small && format::allows_packs(cluster).await? {
            // It joins a batch only when it is whole and checked, so no other client waits for it.
            let most_bytes = request.size.unwrap_or(limit) as usize;
            let mut reservation = self.memory.reserve_packed(most_bytes).await?;
            let data = reservation.wait_for_client(incoming.all_if_below(limit as usize)).await?;
            if let Some(data) = data {
                let object = describe(request, &upload, &incoming);
                return self.store_in_pack(&pool, object, data).await;
            }
        }

        let outcome = self.write_and_commit(&mut upload, full, incoming, request).await;
        let (entry, object) = outcome.inspect_err(|_| upload.abandon())?;
        self.make_durable(entry).await?;
        Ok(Receipt { object, columns_missing: upload.columns_missing })
    }

    async fn store_in_pack(&self, pool: &Pool, object: Object, data: Bytes) -> Result<Receipt> {
        let stored = rows::Object {
            version: object.version,
            summary: object.summary,
            extents: Vec::new(),
            attributes: object.attributes.clone(),
            headers: BTreeMap::new(),
        };
        let entry = Entry { key: object.key.clone(), revision: 0, object: Some(stored) };
        let item = Item { proposal: Proposal { entry, condition: Condition::None }, data };
        let packed = self.batcher.submit(pool, item).await?;
        Ok(Receipt { object, columns_missing: packed.columns_missing })
    }

    async fn write_segment(
        &self,
        upload: &mut Upload<'_>,
        full: Geometry,
        position: u32,
        incoming: &mut Incoming,
    ) -> Result<()> {
        let remaining = incoming.remaining_bytes();
        let geometry = remaining.map_or(full, |remaining| full.shortened_to(remaining));
        let purpose = if remaining.is_some() { Purpose::Put } else { Purpose::OpenEndedPut };
        // Taken anew for each segment, so that long uploads take turns.
        let mut reservation = self.memory.reserve(upload.codec.stripe_bytes(geometry)).await?;
        let mut draft = upload.begin(position, geometry, purpose).await?;
        let mut next = reservation.wait_for_client(incoming.stripe(geometry, 0)).await?;
        for following in 1..=geometry.stripes() {
            if next.is_empty() {
                break;
            }
            // One stripe arrives while the one before is coded and sent. After the last is nothing.
            let arriving = reservation.wait_for_client(incoming.stripe(geometry, following));
            next = tokio::join!(draft.writer.write_stripe(next), arriving).1?;
            upload.check_draft(&draft)?;
        }
        upload.seal(draft).await
    }

    async fn write_and_commit(
        &self,
        upload: &mut Upload<'_>,
        full: Geometry,
        mut incoming: Incoming,
        request: Put,
    ) -> Result<(Stored<RecordEntry>, Object)> {
        let cluster = &self.cluster;
        let mut position = 0;
        while incoming.has_more().await? {
            self.write_segment(upload, full, position, &mut incoming).await?;
            position += 1;
        }
        let object = describe(request, upload, &incoming);
        let manifest = Manifest {
            summary: object.summary,
            segment_bytes: full.data_bytes(),
            attributes: object.attributes.clone(),
        };
        let subject = Subject::Object(upload.pool.id, object.key.clone());
        let record =
            records::new_record(cluster, upload.pool, subject, Change::Manifest(manifest))?;
        let commit = records::prepare(cluster, Record { id: upload.version, ..record }).await?;
        let entry =
            cluster.catalog.commit_object(upload.pool, &commit, upload.last.as_ref()).await?;
        Ok((entry, object))
    }
}

/// The object whose data has all arrived.
fn describe(request: Put, upload: &Upload, incoming: &Incoming) -> Object {
    let (size, checksum) = incoming.totals();
    let summary = Summary { size, checksum, stored_unix_ms: unix_ms() };
    Object { key: request.key, version: upload.version, summary, attributes: request.attributes }
}

fn check_attributes(attributes: &BTreeMap<String, String>) -> Result<()> {
    let count = attributes.len();
    let bytes: usize = attributes.iter().map(|(name, value)| name.len() + value.len()).sum();
    if count > limits::ATTRIBUTE_COUNT || bytes > limits::ATTRIBUTE_BYTES {
        return Err(invalid(format!(
            "an object has at most {} attributes of {} bytes in all, and this one has {count} of {bytes}",
            limits::ATTRIBUTE_COUNT,
            limits::ATTRIBUTE_BYTES
        )));
    }
    Ok(())
}
