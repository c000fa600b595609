//! Copies and renames. Within a pool, the new entry names the same extents and no data moves.

use std::ops::Range;
use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use regrow_catalog::Error::{ConditionFailed, Contended};
use regrow_catalog::model::{
    Entry, Labels, Origin, Slot, Summary, Value, Version, Versioning, slice,
};
use regrow_catalog::rows::Pool;
use regrow_catalog::{Basis, Change, Condition, Outcome};
use regrow_cluster::{Error, Result};
use regrow_types::{Invalid, ObjectKey, PoolName, VersionId};

use crate::incoming::Piece;
use crate::multipart::Upload;
use crate::objects::{ATTEMPTS, Objects};
use crate::open::OpenObject;
use crate::put::Draft;
use crate::request::{Model, Receipt, Target};
use crate::safety::{Safety, safety};

/// A range of an object that is to be a part of an upload.
pub struct PartCopy {
    pub number: u16,
    pub range: Range<u64>,
    pub headers: Labels,
    /// The CRC-64 of the range, if the caller has read it.
    pub checksum: Option<u64>,
}

impl Objects {
    /// A copy of what is encrypted is too.
    pub fn copy(
        self: Arc<Self>,
        source: OpenObject,
        target: Target,
        mut model: Model,
    ) -> BoxFuture<'static, Result<Receipt>> {
        let copy = async move {
            let pool = self.cluster.pool(&target.pool).await?;
            let summary = source.version.summary;
            model.is_encrypted |= source.version.cipher.is_some();
            // A copy of a key onto itself must not undo a put or delete that comes meanwhile.
            let is_guarded = (source.pool.id, &source.key) == (pool.id, &target.key)
                && !source.is_named
                && target.condition == Condition::None;
            let mut draft = self.draft(&pool, target, model, Some(summary.size))?;
            draft.version.summary = summary;
            if is_guarded {
                draft.condition = Condition::Created(source.stamp.created);
            }
            match self.duplicate(source, 0..summary.size, &pool, draft).await {
                Err(Error::Catalog(ConditionFailed)) if is_guarded => Err(Contended.into()),
                outcome => outcome,
            }
        };
        copy.boxed()
    }

    pub fn copy_part(
        self: Arc<Self>,
        source: OpenObject,
        upload: Upload,
        part: PartCopy,
    ) -> BoxFuture<'static, Result<Version>> {
        let PartCopy { number, range, headers, checksum } = part;
        let size = range.end - range.start;
        let whole = source.version.summary;
        let checksum = checksum.or((size == whole.size).then_some(whole.checksum));
        let origin = Origin {
            version: source.version.id,
            size: whole.size,
            checksum: whole.checksum,
            offset: range.start,
        };
        let summary = Summary { size, checksum: checksum.unwrap_or(0), stored_unix_ms: 0 };
        let version = Version {
            summary,
            origin: checksum.is_none().then_some(origin),
            headers,
            ..Version::default()
        };
        let copy = async move {
            let draft = Draft { version, ..self.part_draft(&upload, number, Some(size))? };
            Ok(self.duplicate(source, range, &upload.pool, draft).await?.version)
        };
        copy.boxed()
    }

    /// `draft` has its size, and its checksum or its origin.
    async fn duplicate(
        self: Arc<Self>,
        mut source: OpenObject,
        range: Range<u64>,
        pool: &Pool,
        mut draft: Draft,
    ) -> Result<Receipt> {
        // Encrypted bytes go with their key. A whole copy takes that along, and a part cannot.
        let keeps_its_form = match (&source.version.cipher, &draft.key) {
            (None, None) => true,
            (Some(_), Some(_)) => matches!(draft.slot, Slot::Object(..)),
            _ => false,
        };
        let attempts = if pool.id == source.pool.id && keeps_its_form { ATTEMPTS } else { 0 };
        for _ in 0..attempts {
            self.check_draft(pool, &draft).await?;
            let mut version =
                Version { id: VersionId(self.cluster.new_id()), ..draft.version.clone() };
            version.summary.stored_unix_ms = self.cluster.stored_unix_ms();
            version.cipher = self.rewrap(source.version.cipher.as_ref())?;
            version.extents = match version.cipher {
                Some(_) => source.version.extents.clone(),
                None => slice(&source.version.extents, range.clone()),
            };
            if safety(&self.cluster, &version.extents).await? != Safety::AsAPut {
                break;
            }
            let basis = Some(Basis::Entry(source.slot(), source.place));
            match self.submit(pool, Change { basis, ..draft.change(&version) }).await? {
                Outcome::Made(name) => {
                    return Ok(Receipt { pool: pool.clone(), version, name, columns_missing: 0 });
                }
                Outcome::Refused => return Err(self.refusal(&draft.slot).await),
                Outcome::Outdated => match self.open_again(&source).await? {
                    Some(again) => source = again,
                    None => break,
                },
            }
        }
        // Another pool has another code, and a source that has just gone can be read but not shared.
        // A source that is at risk must prove that it can be read, before it replaces anything.
        let checksum =
            draft.version.origin.take().is_none().then_some(draft.version.summary.checksum);
        let end = stream::iter([Ok(Piece::End { checksum, headers: Labels::new() })]);
        let body = self.clone().read(&source, range).map_ok(Piece::Data).chain(end).boxed();
        self.store(pool, draft, body).await
    }

    /// Within a pool it is one step. Otherwise it is a copy, and then a delete unless the key has
    /// changed meanwhile. Older versions and locks stay with the old key.
    pub fn rename(
        self: Arc<Self>,
        pool: PoolName,
        key: ObjectKey,
        target: Target,
    ) -> BoxFuture<'static, Result<Receipt>> {
        let rename = async move {
            if (&pool, &key) == (&target.pool, &target.key) {
                return Err(Invalid(format!("\"{key}\" cannot be moved onto itself")).into());
            }
            let pool = self.cluster.pool(&pool).await?;
            for _ in 0..ATTEMPTS {
                let source = match self.open_in(&pool, key.clone(), None).await {
                    Err(gone @ (Error::NoSuchObject { .. } | Error::Deleted { .. })) => {
                        return self
                            .committer
                            .confirm(&Slot::Object(pool.id, key))
                            .await
                            .and(Err(gone));
                    }
                    source => source?,
                };
                if pool.name != target.pool {
                    return self.move_to_another_pool(source, target).await;
                }
                if self.would_endanger(&source, &target.key).await? {
                    return Err(Error::Unavailable(format!(
                        "\"{key}\" has too few columns on nodes that are up to replace another object. Try again after their return or repair"
                    )));
                }
                let slot = Slot::Object(pool.id, target.key.clone());
                let version = self.renamed(&source)?;
                let mut change =
                    target.change(Entry::new(slot.clone(), Value::Version(version.clone())));
                change.entries.push(self.deletion(pool.id, &key));
                change.basis = Some(Basis::Latest(source.slot(), source.place));
                match self.submit(&pool, change).await? {
                    Outcome::Made(name) => {
                        return Ok(Receipt {
                            pool: pool.clone(),
                            version,
                            name,
                            columns_missing: 0,
                        });
                    }
                    Outcome::Refused => return Err(self.refusal(&slot).await),
                    Outcome::Outdated => {}
                }
            }
            Err(Contended.into())
        };
        rename.boxed()
    }

    /// It keeps its time only in a pool without versions or rules. Elsewhere that time would make
    /// it expire under rules that were not its own, or the version that it covers.
    fn renamed(&self, OpenObject { pool, version, .. }: &OpenObject) -> Result<Version> {
        let mut version = Version {
            id: VersionId(self.cluster.new_id()),
            lock: Default::default(),
            cipher: self.rewrap(version.cipher.as_ref())?,
            ..version.clone()
        };
        if pool.protection.versioning != Versioning::Off || pool.protection.rules_edition.is_some()
        {
            version.summary.stored_unix_ms = self.cluster.stored_unix_ms();
        }
        Ok(version)
    }

    /// Whether `source` is at risk, and would replace the object at `key`.
    async fn would_endanger(&self, source: &OpenObject, key: &ObjectKey) -> Result<bool> {
        Ok(self.cluster.catalog.object(source.pool.id, key).await?.is_some()
            && safety(&self.cluster, &source.version.extents).await? != Safety::AsAPut)
    }

    async fn move_to_another_pool(
        self: Arc<Self>,
        source: OpenObject,
        target: Target,
    ) -> Result<Receipt> {
        let (pool, key) = (source.pool.clone(), source.key.clone());
        let (is_unchanged, right) = (Condition::Created(source.stamp.created), target.right);
        let model = Model::of(&source.version);
        let receipt = self.clone().copy(source, target, model).await?;
        let delete = Change::new(self.deletion(pool.id, &key), is_unchanged).by(right);
        if !self.submit(&pool, delete).await?.is_made() {
            // As if the put or delete that has come between had come afterwards.
            self.committer.confirm(&Slot::Object(pool.id, key)).await?;
        }
        Ok(receipt)
    }
}
