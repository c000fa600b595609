//! Stores an object. A small one joins a batch, and a large one gets a blob of its own.

use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::Error::ConditionFailed;
use regrow_catalog::model::{Entry, Labels, Slot, Summary, Value, Version};
use regrow_catalog::rows::Pool;
use regrow_catalog::{Change, Condition, Outcome};
use regrow_cluster::{Error, Result};
use regrow_types::{ObjectKey, PoolName, VersionId};

use crate::blob_writer::BlobWriter;
use crate::buffer::Shape;
use crate::incoming::{Body, Incoming};
use crate::objects::Objects;
use crate::records::Scope;
use crate::stripes::write_segments;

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
    /// What another protocol keeps with the object.
    pub headers: Labels,
    pub tags: Labels,
    pub condition: Condition,
}

pub struct Receipt {
    pub version: Version,
    /// The columns that no node took. A repair will fill them in.
    pub columns_missing: u64,
}

/// A version that is about to get its data.
pub(crate) struct Draft {
    pub slot: Slot,
    /// It has all but its id, its summary and its extents.
    pub version: Version,
    pub size: Option<u64>,
    pub condition: Condition,
}

impl Objects {
    pub fn put(self: Arc<Self>, request: Put, body: Body) -> BoxFuture<'static, Result<Receipt>> {
        let put = async move {
            let Put { pool, key, size, attributes, headers, tags, condition } = request;
            let pool = self.cluster.pool(&pool).await?;
            let version = Version { attributes, headers, tags, ..Version::default() };
            self.store(
                &pool,
                Draft { slot: Slot::Object(pool.id, key), version, size, condition },
                body,
            )
            .await
        };
        put.boxed()
    }

    /// Stores an object or a part.
    pub(crate) async fn store(&self, pool: &Pool, draft: Draft, body: Body) -> Result<Receipt> {
        let Draft { slot, mut version, size, condition } = draft;
        // The commit decides, but a put that is bound to fail need not send its data.
        if condition != Condition::None
            && !condition.is_met(self.cluster.catalog.head(&slot).await?.as_ref())
        {
            return Err(self.refusal(&slot).await);
        }
        let mut writer = BlobWriter::new(&self.committer, pool, self.settings.segment_bytes)?;
        writer.check_nodes().await?;
        let (mut incoming, mut buffer) = self.receive(body, size);
        let change = |version: &Version| {
            Change::new(Entry::new(slot.clone(), Value::Version(version.clone())), condition)
        };

        // A part is not packed, since it is soon merged with its neighbours.
        let limit = SMALL_BYTES.min(writer.full.stripe_data_bytes(0));
        let mut is_small =
            matches!(slot, Slot::Object(..)) && size.is_none_or(|size| size < limit as u64);
        if is_small {
            // It joins a batch only when it is whole and checked, so no other client waits for it.
            let bytes = size.map_or(limit, |size| size as usize);
            buffer.fill(&mut incoming, Shape { bytes, piece_bytes: bytes }).await?;
            is_small = buffer.bytes() < limit;
        }
        let (outcome, columns_missing) = if is_small {
            let (pieces, _reservation) =
                buffer.take(COPIES_OF_A_SMALL_OBJECT * buffer.bytes()).await?;
            let data = <[Bytes; 1]>::try_from(pieces)
                .map_or_else(|all| all.concat().into(), |[only]| only);
            self.describe(&mut version, incoming);
            let packed = self.batcher.submit(pool, change(&version), data).await?;
            (packed.outcome, packed.columns_missing)
        } else {
            write_segments(&mut writer, &mut incoming, &mut buffer).await?;
            self.describe(&mut version, incoming);
            let written = writer.written();
            version.extents = written.iter().map(|written| written.extent()).collect();
            let scope = Scope::of(&self.cluster, pool, written.as_ref())?;
            let outcome = self.committer.commit_one(scope, change(&version)).await?;
            writer.note_committed();
            (outcome, writer.columns_missing)
        };
        match outcome {
            Outcome::Made => Ok(Receipt { version, columns_missing }),
            _ => Err(self.refusal(&slot).await),
        }
    }

    /// Completes a version whose data has all arrived.
    fn describe(&self, version: &mut Version, mut incoming: Incoming) {
        let (size, checksum) = incoming.totals();
        version.id = VersionId(self.cluster.new_id());
        version.summary = Summary { size, checksum, stored_unix_ms: self.cluster.unix_ms() };
        version.headers.append(&mut incoming.headers);
    }

    /// Why the commit has refused a change of `slot`.
    pub(crate) async fn refusal(&self, slot: &Slot) -> Error {
        if matches!(slot, Slot::Part(..)) {
            return regrow_catalog::Error::NoSuchUpload.into();
        }
        // A client that tries again takes this for the sign that its first attempt was stored.
        self.committer.confirm(slot).await.err().unwrap_or(ConditionFailed.into())
    }
}
