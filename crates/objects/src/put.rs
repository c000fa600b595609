//! Stores an object. A small one joins a batch. A large one writes its segments, then its catalog
//! entry, then its manifest on the nodes.

use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::Error::ConditionFailed;
use regrow_catalog::rows::{
    self, Assembly, Change, Entry, Labels, Manifest, Part, Pool, Record, RecordEntry, Subject,
    Summary,
};
use regrow_catalog::{Condition, Stored};
use regrow_cluster::{Error, Result, format, unix_ms};
use regrow_types::{Geometry, ObjectKey, PoolName};

use crate::buffer::Shape;
use crate::incoming::{Body, Incoming};
use crate::objects::Objects;
use crate::records;
use crate::stripes::write_segments;
use crate::upload::Upload;
use crate::version::Object;

/// Objects below this size are packed.
const SMALL_BYTES: usize = 1 << 20;
/// A small object is held as it has arrived, again in its pack, and as parity.
const COPIES_OF_A_SMALL_OBJECT: usize = 3;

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
        let put = async move {
            let pool = self.cluster.pool(&request.pool).await?;
            let subject = Subject::Object(pool.id, request.key.clone());
            let outcome = self.store(&pool, request, body).await;
            // A client that tries again takes this for the sign that its first attempt was stored.
            if let Err(Error::Catalog(ConditionFailed)) = outcome {
                self.confirm(&subject).await?;
            }
            outcome
        };
        put.boxed()
    }

    async fn store(self: &Arc<Self>, pool: &Pool, mut request: Put, body: Body) -> Result<Receipt> {
        let cluster = &*self.cluster;
        if !request.headers.is_empty() {
            format::demand_packs(cluster).await?;
        }
        // The commit decides, but a put that is bound to fail need not send its data.
        if request.condition != Condition::None {
            let head = cluster.catalog.head(pool.id, &request.key).await?;
            if !request.condition.is_met(head.as_ref()) {
                return Err(ConditionFailed.into());
            }
        }
        let mut upload = Upload::new(cluster, &cluster.catalog, &*self.nodes, pool)?;
        upload.check_nodes().await?;
        let full = upload.codec.full_geometry(self.settings.segment_bytes);
        let (mut incoming, mut buffer) = self.receive(body, request.size);

        let limit = SMALL_BYTES.min(full.stripe_data_bytes(0));
        let may_be_small = request.size.is_none_or(|size| size < limit as u64);
        if may_be_small && format::allows_packs(cluster).await? {
            // It joins a batch only when it is whole and checked, so no other client waits for it.
            let bytes = request.size.map_or(limit, |size| size as usize);
            buffer.fill(&mut incoming, Shape { bytes, piece_bytes: bytes }).await?;
            if buffer.bytes() < limit {
                let (pieces, _reservation) =
                    buffer.take(COPIES_OF_A_SMALL_OBJECT * buffer.bytes()).await?;
                let data = <[Bytes; 1]>::try_from(pieces)
                    .map_or_else(|all| all.concat().into(), |[only]| only);
                let object = describe(&mut request, &upload, &mut incoming);
                return self.store_in_pack(pool, request, object, data).await;
            }
        }

        write_segments(&mut upload, full, &mut incoming, &mut buffer).await?;
        let (entry, object) = self.commit(&upload, full, incoming, &mut request).await?;
        upload.note_committed();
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
        let packed = self.batcher.submit(pool, entry, request.condition, data).await?;
        if !packed.is_accepted {
            return Err(ConditionFailed.into());
        }
        Ok(Receipt { object, columns_missing: packed.columns_missing, headers: request.headers })
    }

    async fn commit(
        &self,
        upload: &Upload<'_>,
        full: Geometry,
        mut incoming: Incoming,
        request: &mut Put,
    ) -> Result<(Stored<RecordEntry>, Object)> {
        let cluster = &self.cluster;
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
