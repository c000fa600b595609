//! Uploads in parts. An upload and its parts are entries like any other, so any coordinator can
//! take any step, and they survive a recovery.

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use regrow_catalog::Error::{Contended, NoSuchUpload};
use regrow_catalog::model::{Entry, Place, Slot, Summary, UploadName, Value, Version};
use regrow_catalog::rows::Pool;
use regrow_catalog::{Change, Condition, Outcome, Right};
use regrow_cluster::Result;
use regrow_types::checksum::Crc64;
use regrow_types::{Invalid, ObjectKey, VersionId};

use crate::incoming::Body;
use crate::objects::Objects;
use crate::put::Draft;
use crate::request::Model;

const READS_AT_ONCE: usize = 32;

#[derive(Clone)]
pub struct Upload {
    pub pool: Pool,
    pub name: UploadName,
    /// That of the request that has looked it up.
    pub right: Right,
    /// The object that it will be, without any data. Its time is that of the upload's start, and
    /// its key is that of all parts.
    pub version: Version,
}

pub struct StagedPart {
    pub number: u16,
    pub version: Version,
    /// What the object is to keep with it.
    pub label: String,
}

impl StagedPart {
    /// Its CRC-64, unless it was copied without being read.
    pub fn checksum(&self) -> Option<u64> {
        self.version.origin.is_none().then_some(self.version.summary.checksum)
    }
}

impl Objects {
    pub async fn create_upload(
        &self,
        pool: &Pool,
        key: ObjectKey,
        model: Model,
        right: Right,
    ) -> Result<Version> {
        let cipher = self.wrap(self.new_key(pool, model.is_encrypted)?.as_ref(), Vec::new())?;
        // The uploads of a key are listed by their ids, and the oldest must come first. So an id has 42
        // bits of time before its 46 random ones. Its first byte follows from the key, as it always has.
        let stored_unix_ms = self.cluster.stored_unix_ms();
        let random = u128::from_be_bytes(self.cluster.new_id()) >> (128 - 46);
        let bits = u128::from(Crc64::of(key.as_str().as_bytes())) << 88
            | u128::from(stored_unix_ms) << 46
            | random;
        let id = VersionId::from_slice(&bits.to_be_bytes()[4..])?;
        let summary = Summary { stored_unix_ms, ..Summary::default() };
        let version = Version { id, summary, cipher, ..model.into_version() };
        let entry = Entry::new(
            Slot::Upload(UploadName { pool: pool.id, key, id }),
            Value::Version(version.clone()),
        );
        self.submit(pool, Change::new(entry, Condition::None).by(right)).await.map(|_| version)
    }

    pub async fn upload(
        &self,
        pool: Pool,
        key: ObjectKey,
        id: VersionId,
        right: Right,
    ) -> Result<Upload> {
        let name = UploadName { pool: pool.id, key, id };
        let slot = Slot::Upload(name.clone());
        match self.cluster.catalog.entry(&slot).await?.map(|placed| placed.entry.value) {
            Some(Value::Version(version)) => Ok(Upload { pool, name, right, version }),
            _ => self.committer.confirm(&slot).await.and(Err(NoSuchUpload.into())),
        }
    }

    /// The first uploads whose keys start with `prefix`, by key and id.
    pub async fn uploads(
        &self,
        pool: &Pool,
        prefix: &str,
        after: Option<(&str, VersionId)>,
        limit: usize,
    ) -> Result<Vec<(ObjectKey, Version)>> {
        let after = after.map(|(key, id)| (pool.id, key, id));
        let heads =
            self.cluster.catalog.list_uploads(Some((pool.id, prefix)), after, limit).await?;
        self.read_versions(heads.into_iter().map(|(name, head)| (name.key, head.place)).collect())
            .await
    }

    /// The first parts whose numbers are above `after`.
    pub async fn parts(
        &self,
        upload: &Upload,
        after: u16,
        limit: usize,
    ) -> Result<Vec<StagedPart>> {
        let heads = self.cluster.catalog.list_parts(upload.name.id, after, limit).await?;
        let parts = self
            .read_versions(heads.into_iter().map(|(number, head)| (number, head.place)).collect())
            .await?;
        Ok(parts
            .into_iter()
            .map(|(number, version)| StagedPart { number, version, label: String::new() })
            .collect())
    }

    async fn read_versions<Name>(
        &self,
        places: Vec<(Name, Place)>,
    ) -> Result<Vec<(Name, Version)>> {
        let read = |(name, place)| async move {
            match self.cluster.catalog.entry_at(place).await?.map(|entry| entry.value) {
                Some(Value::Version(version)) => Ok((name, version)),
                // It has been replaced and collected since it was listed.
                _ => Err(Contended.into()),
            }
        };
        stream::iter(Vec::from_iter(places.into_iter().map(read)))
            .buffered(READS_AT_ONCE)
            .try_collect()
            .await
    }

    /// Stores a part in place of any with its number.
    pub fn put_part(
        self: Arc<Self>,
        upload: Upload,
        number: u16,
        size: Option<u64>,
        body: Body,
    ) -> BoxFuture<'static, Result<Version>> {
        let put = async move {
            let draft = self.part_draft(&upload, number, size)?;
            Ok(self.store(&upload.pool, draft, body).await?.version)
        };
        put.boxed()
    }

    pub(crate) fn part_draft(
        &self,
        upload: &Upload,
        number: u16,
        size: Option<u64>,
    ) -> Result<Draft> {
        let cipher = upload.version.cipher.as_ref();
        if cipher.is_none() && upload.pool.protection.encrypts {
            let cause = "this upload was begun before the encryption of its bucket was turned on. Begin it again";
            return Err(Invalid(cause.to_owned()).into());
        }
        Ok(Draft {
            slot: Slot::Part(upload.name.clone(), number),
            version: Version::default(),
            size,
            condition: Condition::None,
            right: upload.right,
            key: cipher.map(|cipher| self.keyring.unwrap(cipher)).transpose()?,
        })
    }

    pub async fn abort(&self, upload: &Upload) -> Result<()> {
        let slot = Slot::Upload(upload.name.clone());
        match self
            .submit(&upload.pool, Change::new(Entry::tombstone(slot.clone()), Condition::Exists))
            .await?
        {
            Outcome::Made(_) => Ok(()),
            _ => self.committer.confirm(&slot).await.and(Err(NoSuchUpload.into())),
        }
    }
}
