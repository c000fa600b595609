//! Stores an object. A small one joins a batch. A large one writes its segments, then its catalog
//! entry, then its manifest on the nodes.

use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::rows::{
    self, Assembly, Change, Entry, Labels, Manifest, Part, Pool, Record, RecordEntry, Subject,
    Summary,
};
use regrow_catalog::{Condition, Proposal, Stored};
use regrow_cluster::{Result, format, to_completion, unix_ms};
use regrow_segment::Purpose;
use regrow_types::{Geometry, ObjectKey, PoolName};

use crate::incoming::{Body, Incoming};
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
    pub attributes: Labels,
    /// What another protocol keeps with the object. Only format 2 has them.
    pub headers: Labels,
    pub condition: Condition,
}

pub struct Receipt {
    pub object: Object,
    /// The columns that no node took. A repair will fill them in.
    pub columns_missing: u64,
    pub headers: Labels,
}

impl Objects {
    pub fn put(self: Arc<Self>, request: Put, body: Body) -> BoxFuture<'static, Result<Receipt>> {
        to_completion(async move { self.store(request, body).await }).boxed()
    }

    async fn store(&self, mut request: Put, body: Body) -> Result<Receipt> {
        let cluster = &*self.cluster;
        let pool = cluster.pool(&request.pool).await?;
        if !request.headers.is_empty() {
            format::demand_packs(cluster).await?;
        }
        // The commit decides, but a put that is bound to fail need not send its data.
        if request.condition != Condition::None {
            let head = cluster.catalog.head(pool.id, &request.key).await?;
            if !request.condition.is_met(head.as_ref()) {
                return Err(regrow_catalog::Error::ConditionFailed.into());
            }
        }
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
                let object = describe(&mut request, &upload, &mut incoming);
                return self.store_in_pack(&pool, request, object, data).await;
            }
        }

        let outcome = self.write_and_commit(&mut upload, full, incoming, &mut request).await;
        let (entry, object) = outcome.inspect_err(|_| upload.abandon())?;
        self.make_durable(entry).await?;
        Ok(Receipt { object, columns_missing: upload.columns_missing, headers: request.headers })
    }

    async fn store_in_pack(
        &self,
        pool: &Pool,
        request: Put,
        object: Object,
        data: Bytes,
    ) -> Result<Receipt> {
        let stored = rows::Object {
            version: object.version,
            summary: object.summary,
            extents: Vec::new(),
            attributes: object.attributes.clone(),
            headers: request.headers.clone(),
        };
        let entry = Entry { key: object.key.clone(), revision: 0, object: Some(stored) };
        let item = Item { proposal: Proposal { entry, condition: request.condition }, data };
        let packed = self.batcher.submit(pool, item).await?;
        if !packed.is_accepted {
            return Err(regrow_catalog::Error::ConditionFailed.into());
        }
        Ok(Receipt { object, columns_missing: packed.columns_missing, headers: request.headers })
    }

    /// Writes all of the data, in segments of `full`.
    pub(crate) async fn write_segments(
        &self,
        upload: &mut Upload<'_>,
        full: Geometry,
        incoming: &mut Incoming,
    ) -> Result<()> {
        let mut position = 0;
        while incoming.has_more().await? {
            self.write_segment(upload, full, position, incoming).await?;
            position += 1;
        }
        Ok(())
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
        request: &mut Put,
    ) -> Result<(Stored<RecordEntry>, Object)> {
        let cluster = &self.cluster;
        self.write_segments(upload, full, &mut incoming).await?;
        let object = describe(request, upload, &mut incoming);
        let summary = object.summary;
        let segment_bytes = full.data_bytes();
        let attributes = object.attributes.clone();
        let change = if request.headers.is_empty() {
            Change::Manifest(Manifest { summary, segment_bytes, attributes })
        } else {
            let part = Part {
                id: upload.version,
                number: 0,
                size: summary.size,
                segment_bytes,
                label: String::new(),
            };
            Change::Assembly(Assembly {
                summary,
                attributes,
                headers: request.headers.clone(),
                parts: vec![part],
            })
        };
        let subject = Subject::Object(upload.pool.id, object.key.clone());
        let record = records::new_record(cluster, upload.pool, subject, change)?;
        let commit = records::prepare(cluster, Record { id: upload.version, ..record }).await?;
        let entry = cluster
            .catalog
            .commit_object(upload.pool, &commit, upload.last.as_ref(), &request.condition)
            .await?;
        Ok((entry, object))
    }
}

/// The object whose data has all arrived. The headers that came with its end go to `request`.
fn describe(request: &mut Put, upload: &Upload, incoming: &mut Incoming) -> Object {
    request.headers.append(&mut incoming.headers);
    let (size, checksum) = incoming.totals();
    let summary = Summary { size, checksum, stored_unix_ms: unix_ms() };
    let attributes = std::mem::take(&mut request.attributes);
    Object { key: request.key.clone(), version: upload.version, summary, attributes }
}
