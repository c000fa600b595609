//! Copies and renames. Within a pool, the new entry names the same extents and no data moves.

use std::ops::Range;
use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use regrow_catalog::model::{Entry, Labels, Origin, Slot, Summary, Value, Version, slice};
use regrow_catalog::rows::Pool;
use regrow_catalog::{Basis, Change, Condition, Outcome};
use regrow_cluster::{Error, Result};
use regrow_types::{Invalid, ObjectKey, PoolName, VersionId};

use crate::incoming::Piece;
use crate::multipart::Upload;
use crate::objects::{ATTEMPTS, Objects};
use crate::open::OpenObject;
use crate::put::Draft;
use crate::safety::{Safety, safety};

/// Where a copy goes.
pub struct Target {
    pub pool: PoolName,
    pub key: ObjectKey,
    pub condition: Condition,
}

/// A range of an object that is to be a part of an upload.
pub struct PartCopy {
    pub number: u16,
    pub range: Range<u64>,
    pub headers: Labels,
    /// The CRC-64 of the range, if the caller has read it.
    pub checksum: Option<u64>,
}

impl Objects {
    /// The copy has the parts, attributes, headers and tags of `model`.
    pub fn copy(
        self: Arc<Self>,
        source: OpenObject,
        target: Target,
        model: Version,
    ) -> BoxFuture<'static, Result<Version>> {
        let copy = async move {
            let pool = self.cluster.pool(&target.pool).await?;
            let version = Version { summary: source.version.summary, ..model };
            let range = 0..version.summary.size;
            let draft = Draft {
                slot: Slot::Object(pool.id, target.key),
                version,
                size: Some(range.end),
                condition: target.condition,
            };
            self.duplicate(source, range, &pool, draft).await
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
        let draft = Draft {
            slot: Slot::Part(upload.name, number),
            version,
            size: Some(size),
            condition: Condition::None,
        };
        async move { self.duplicate(source, range, &upload.pool, draft).await }.boxed()
    }

    /// `draft` has its size, and its checksum or its origin.
    async fn duplicate(
        self: Arc<Self>,
        mut source: OpenObject,
        range: Range<u64>,
        pool: &Pool,
        mut draft: Draft,
    ) -> Result<Version> {
        let attempts = if pool.id == source.pool.id { ATTEMPTS } else { 0 };
        for _ in 0..attempts {
            let mut version =
                Version { id: VersionId(self.cluster.new_id()), ..draft.version.clone() };
            version.summary.stored_unix_ms = self.cluster.unix_ms();
            version.extents = slice(&source.version.extents, range.clone());
            if safety(&self.cluster, &version.extents).await? != Safety::AsAPut {
                break;
            }
            let entry = Entry::new(draft.slot.clone(), Value::Version(version.clone()));
            let basis = Some(Basis::Entry(source.slot(), source.place));
            match self
                .submit(pool, Change { basis, ..Change::new(entry, draft.condition.clone()) })
                .await?
            {
                Outcome::Made => return Ok(version),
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
        Ok(self.store(pool, draft, body).await?.version)
    }

    /// Within a pool it is one step, which keeps the object's time. Otherwise it is a copy, and then
    /// the delete of just the version that was copied.
    pub fn rename(
        self: Arc<Self>,
        pool: PoolName,
        key: ObjectKey,
        target: Target,
    ) -> BoxFuture<'static, Result<Version>> {
        let rename = async move {
            if (&pool, &key) == (&target.pool, &target.key) {
                return Err(Invalid(format!("\"{key}\" cannot be moved onto itself")).into());
            }
            let pool = self.cluster.pool(&pool).await?;
            for _ in 0..ATTEMPTS {
                let Some(source) = self.look_up(&pool, &key).await? else {
                    self.committer.confirm(&Slot::Object(pool.id, key.clone())).await?;
                    return Err(Error::NoSuchObject { pool: pool.name, key });
                };
                if pool.name != target.pool {
                    return self.move_to_another_pool(source, target).await;
                }
                let slot = Slot::Object(pool.id, target.key.clone());
                if self.would_endanger(&source, &slot).await? {
                    return Err(Error::Unavailable(format!(
                        "\"{key}\" has too few columns on nodes that are up to replace another object. Try again after their return or repair"
                    )));
                }
                let version =
                    Version { id: VersionId(self.cluster.new_id()), ..source.version.clone() };
                let change = Change {
                    entries: vec![
                        Entry::new(slot.clone(), Value::Version(version.clone())),
                        Entry::tombstone(source.slot()),
                    ],
                    condition: target.condition.clone(),
                    basis: Some(Basis::Entry(source.slot(), source.place)),
                    requester: None,
                };
                match self.submit(&pool, change).await? {
                    Outcome::Made => return Ok(version),
                    Outcome::Refused => return Err(self.refusal(&slot).await),
                    Outcome::Outdated => {}
                }
            }
            Err(regrow_catalog::Error::Contended.into())
        };
        rename.boxed()
    }

    /// Whether `source` is at risk, and would replace an object.
    async fn would_endanger(&self, source: &OpenObject, target: &Slot) -> Result<bool> {
        Ok(self.cluster.catalog.head(target).await?.is_some()
            && safety(&self.cluster, &source.version.extents).await? != Safety::AsAPut)
    }

    async fn move_to_another_pool(
        self: Arc<Self>,
        source: OpenObject,
        target: Target,
    ) -> Result<Version> {
        let tombstone =
            Change::new(Entry::tombstone(source.slot()), Condition::Created(source.stamp.created));
        let (pool, slot, model) = (source.pool.clone(), source.slot(), source.version.clone());
        let version = self.clone().copy(source, target, model).await?;
        if self.submit(&pool, tombstone).await? != Outcome::Made {
            // As if the put or delete that has come between had come afterwards.
            self.committer.confirm(&slot).await?;
        }
        Ok(version)
    }
}
