//! Stores an object. A small one joins a batch, and a large one gets a blob of its own.

use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::Error::ConditionFailed;
use regrow_catalog::model::{Entry, Slot, Summary, Value, Version, Versioning};
use regrow_catalog::rows::{Current, Pool};
use regrow_catalog::{Change, Condition, Outcome, Right};
use regrow_cluster::{Error, Result};
use regrow_types::VersionId;

use crate::blob_writer::BlobWriter;
use crate::buffer::Shape;
use crate::encryption::{DataKey, Sealer};
use crate::incoming::{Body, Incoming, Occupancy};
use crate::objects::Objects;
use crate::records::Scope;
use crate::request::{Model, Receipt, Target};
use crate::stripes::write_segments;

/// Objects below this size are packed.
const SMALL_BYTES: usize = 1 << 20;
/// A small object is held as it has arrived, again in its pack, and as parity.
const COPIES_OF_A_SMALL_OBJECT: usize = 3;

/// A version that is about to get its data.
pub(crate) struct Draft {
    pub slot: Slot,
    /// It has all but its id, its summary, its extents and its cipher.
    pub version: Version,
    pub size: Option<u64>,
    pub condition: Condition,
    pub right: Right,
    /// It is there if the data is to be encrypted.
    pub key: Option<DataKey>,
}

impl Draft {
    pub fn change(&self, version: &Version) -> Change {
        let entry = Entry::new(self.slot.clone(), Value::Version(version.clone()));
        Change::new(entry, self.condition.clone()).by(self.right)
    }
}

impl Objects {
    /// If `size` is given, a body of any other size is refused.
    pub fn put(
        self: Arc<Self>,
        target: Target,
        model: Model,
        size: Option<u64>,
        body: Body,
    ) -> BoxFuture<'static, Result<Receipt>> {
        let put = async move {
            let pool = self.cluster.pool(&target.pool).await?;
            let draft = self.draft(&pool, target, model, size)?;
            self.store(&pool, draft, body).await
        };
        put.boxed()
    }

    pub(crate) fn draft(
        &self,
        pool: &Pool,
        target: Target,
        model: Model,
        size: Option<u64>,
    ) -> Result<Draft> {
        let Target { key, condition, right, .. } = target;
        let slot = Slot::Object(pool.id, key);
        let key = self.new_key(pool, model.is_encrypted)?;
        Ok(Draft { slot, version: model.into_version(), size, condition, right, key })
    }

    /// The commit decides, but a put that is bound to fail need not send its data.
    pub(crate) async fn check_draft(&self, pool: &Pool, draft: &Draft) -> Result<()> {
        let catalog = &self.cluster.catalog;
        pool.check_right(draft.right)?;
        pool.check_lock(draft.version.lock)?;
        if let Slot::Object(_, key) = &draft.slot
            && draft.condition != Condition::None
            && !draft.condition.is_met(catalog.object(pool.id, key).await?.as_ref())
        {
            return Err(self.refusal(&draft.slot).await);
        }
        if pool.protection.quota_bytes.is_some() && self.check_room(pool, draft).await.is_err() {
            // The parts of an upload that has just ended count until they are collected.
            catalog.end_parts().await?;
            self.check_room(pool, draft).await?;
        }
        Ok(())
    }

    async fn check_room(&self, pool: &Pool, draft: &Draft) -> Result<()> {
        self.occupancy(pool, &draft.slot).await?.check_room(pool, draft.size.unwrap_or(0))
    }

    async fn occupancy(&self, pool: &Pool, slot: &Slot) -> Result<Occupancy> {
        let catalog = &self.cluster.catalog;
        let replaces =
            matches!(slot, Slot::Part(..)) || pool.protection.versioning != Versioning::On;
        let old = if replaces { catalog.head(slot).await? } else { None };
        let replaced_bytes =
            old.as_ref().and_then(Current::head).map_or(0, |head| head.summary.size);
        let usage = catalog.usage_of(pool.id).await?;
        Ok(Occupancy { used_bytes: usage.bytes + usage.staged_bytes, replaced_bytes })
    }

    /// Stores an object or a part.
    pub(crate) async fn store(&self, pool: &Pool, draft: Draft, body: Body) -> Result<Receipt> {
        self.check_draft(pool, &draft).await?;
        let mut writer = BlobWriter::new(&self.committer, pool, self.settings.segment_bytes)?;
        writer.check_nodes().await?;
        let mut quota = None;
        if draft.size.is_none() && pool.protection.quota_bytes.is_some() {
            quota = Some((pool.clone(), self.occupancy(pool, &draft.slot).await?));
        }
        let (incoming, mut buffer) = self.receive(body, draft.size);
        let sealer = |key| Sealer::new(key, u64::from_be_bytes(self.cluster.new_id()));
        let mut incoming = incoming.sealed_by(draft.key.as_ref().map(sealer)).limited_by(quota);
        let (slot, size) = (&draft.slot, incoming.remaining_bytes());
        let mut version;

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
            version = self.describe(&draft, incoming)?;
            let packed = self.batcher.submit(pool, draft.change(&version), data).await?;
            (packed.outcome, packed.columns_missing)
        } else {
            write_segments(&mut writer, &mut incoming, &mut buffer).await?;
            version = self.describe(&draft, incoming)?;
            let written = writer.written();
            version.extents = written.iter().map(|written| written.extent()).collect();
            let scope = Scope::of(&self.cluster, pool, written.as_ref())?;
            let outcome = self.committer.commit_one(scope, draft.change(&version)).await?;
            writer.note_committed();
            (outcome, writer.columns_missing)
        };
        match outcome {
            Outcome::Made(name) => {
                Ok(Receipt { pool: pool.clone(), version, name, columns_missing })
            }
            _ => Err(self.refusal(slot).await),
        }
    }

    /// Completes a version whose data has all arrived.
    fn describe(&self, draft: &Draft, mut incoming: Incoming) -> Result<Version> {
        let (size, checksum) = incoming.totals();
        let mut version = draft.version.clone();
        version.id = VersionId(self.cluster.new_id());
        version.summary = Summary { size, checksum, stored_unix_ms: self.cluster.stored_unix_ms() };
        version.cipher = self.wrap(draft.key.as_ref(), incoming.runs())?;
        version.headers.append(&mut incoming.headers);
        Ok(version)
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
