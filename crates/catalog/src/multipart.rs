//! Uploads in parts. Each part is written like a version of its own, and the object only lists them.

use std::collections::{BTreeSet, HashSet};

use regrow_types::{ObjectKey, PoolId, RecordId};

use crate::condition::Condition;
use crate::rows::{
    Multipart, PACK_FORMAT, Pool, Record, RecordEntry, Retired, Segment, StagedPart,
};
use crate::store::{Guard, TRANSACTION_OPERATIONS, Transaction};
use crate::{Catalog, Commit, Error, PAGE, Result, Revision, Stored, keys};

/// The end of an upload that becomes an object.
pub struct Completion<'a> {
    pub pool: &'a Pool,
    pub upload: &'a Multipart,
    /// That of [`touched`](Catalog::touched), from before the parts were read.
    pub revision: Revision,
    pub commit: &'a Commit,
    pub condition: &'a Condition,
}

fn rest(pool: PoolId, key: &str, id: RecordId) -> Vec<u8> {
    [&pool.0[..], key.as_bytes(), &[0], &id.0].concat()
}

impl Multipart {
    fn row_key(&self) -> Vec<u8> {
        keys::join(keys::MULTIPARTS, rest(self.pool, self.key.as_str(), self.id))
    }
}

fn part_key(upload: RecordId, number: u16) -> Vec<u8> {
    [keys::PARTS, &upload.0, &number.to_be_bytes()].concat()
}

impl Transaction {
    /// Nobody can be reading it, so it needs no grace time.
    fn retire_part(&mut self, part: RecordId) {
        self.put(keys::join(keys::RETIRED, part.0), &Retired { subject: None });
    }

    fn end_multipart(&mut self, upload: &Multipart) {
        self.delete(upload.row_key());
        self.delete(keys::join(keys::TOUCHED, upload.id.0));
        self.put_as(PACK_FORMAT, keys::join(keys::ENDED, upload.id.0), &());
    }
}

impl Catalog {
    pub async fn create_multipart(&self, upload: &Multipart) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.put_as(PACK_FORMAT, upload.row_key(), upload);
        transaction.put(keys::join(keys::TOUCHED, upload.id.0), &upload.created_unix_ms);
        self.write(transaction).await.map(drop)
    }

    pub async fn multipart(
        &self,
        pool: PoolId,
        key: &ObjectKey,
        id: RecordId,
    ) -> Result<Multipart> {
        let stored = self.get(&keys::join(keys::MULTIPARTS, rest(pool, key.as_str(), id))).await?;
        stored.map(|stored| stored.row).ok_or(Error::NoSuchUpload)
    }

    /// The uploads of a pool whose keys start with `prefix`, by key and id.
    pub async fn multiparts(
        &self,
        pool: PoolId,
        prefix: &str,
        after: Option<(&str, RecordId)>,
        limit: usize,
    ) -> Result<Vec<Multipart>> {
        let start = [keys::MULTIPARTS, &pool.0, prefix.as_bytes()].concat();
        let after = after.map(|(key, id)| keys::join(keys::MULTIPARTS, rest(pool, key, id)));
        let entries = self.store.scan(&start, after.as_deref(), limit).await?;
        entries.iter().map(|entry| crate::rows::decode(&entry.value)).collect()
    }

    /// A page of the uploads of all pools.
    pub async fn all_multiparts(&self, after: Option<&Multipart>) -> Result<Vec<Multipart>> {
        let after = after.map(|upload| rest(upload.pool, upload.key.as_str(), upload.id));
        let page = self.scan(keys::MULTIPARTS, after.as_deref(), PAGE).await?;
        Ok(page.into_iter().map(|(_, upload)| upload.row).collect())
    }

    pub async fn count_multiparts(&self) -> Result<u64> {
        self.store.count(keys::MULTIPARTS).await
    }

    /// When the upload last got a part. The row's revision stands for all of its parts.
    pub async fn touched(&self, upload: RecordId) -> Result<Stored<u64>> {
        self.get(&keys::join(keys::TOUCHED, upload.0)).await?.ok_or(Error::NoSuchUpload)
    }

    /// Seals the last segment of a part, if it has any, and puts it in place of any with its number.
    pub async fn commit_part(
        &self,
        upload: &Multipart,
        staged: &StagedPart,
        last: Option<&Segment>,
    ) -> Result<()> {
        let id = staged.part.id;
        let build = || async {
            let mut transaction = Transaction::default();
            self.watch::<()>(&mut transaction, &upload.row_key())
                .await?
                .ok_or(Error::NoSuchUpload)?;
            self.finish_upload(&mut transaction, id, last).await?;
            let key = part_key(upload.id, staged.part.number);
            if let Some(old) = self.watch::<StagedPart>(&mut transaction, &key).await? {
                transaction.retire_part(old.row.part.id);
            }
            transaction.put_as(PACK_FORMAT, key, staged);
            transaction.put(keys::join(keys::OWNERS, id.0), &upload.id);
            // It is not read here, so that parts which arrive together do not contend.
            transaction.put(keys::join(keys::TOUCHED, upload.id.0), &staged.stored_unix_ms);
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// The first parts whose numbers are above `after`.
    pub async fn parts(
        &self,
        upload: RecordId,
        after: u16,
        limit: usize,
    ) -> Result<Vec<StagedPart>> {
        let page = self
            .scan(&keys::join(keys::PARTS, upload.0), Some(&after.to_be_bytes()), limit)
            .await?;
        Ok(page.into_iter().map(|(_, part)| part.row).collect())
    }

    /// It fails if a part has arrived since the parts were read.
    pub async fn complete_multipart(
        &self,
        completion: &Completion<'_>,
    ) -> Result<Stored<RecordEntry>> {
        let Completion { pool, upload, revision, commit, condition } = *completion;
        let build = || async {
            let mut transaction = Transaction::default();
            self.watch_pool(&mut transaction, pool).await?;
            if self.touched(upload.id).await?.revision != revision {
                return Err(Error::Contended);
            }
            transaction
                .guards
                .push(Guard::Unchanged(keys::join(keys::TOUCHED, upload.id.0), revision));
            transaction.end_multipart(upload);
            let entry = self.switch(&mut transaction, commit, condition, false).await?;
            Ok((transaction, entry))
        };
        Ok(self.transact(build).await?.dated())
    }

    /// With `revision`, it does nothing if a part has arrived since.
    pub async fn abort_multipart(
        &self,
        upload: &Multipart,
        revision: Option<Revision>,
    ) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            let touched = self
                .watch::<u64>(&mut transaction, &keys::join(keys::TOUCHED, upload.id.0))
                .await?;
            let current = touched.ok_or(Error::NoSuchUpload)?.revision;
            if revision.is_none_or(|revision| revision == current) {
                transaction.end_multipart(upload);
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    pub async fn ended_multiparts(&self) -> Result<Vec<RecordId>> {
        let page = self.scan::<()>(keys::ENDED, None, PAGE).await?;
        page.iter().map(|(rest, _)| Ok(RecordId(keys::id(rest)?))).collect()
    }

    /// Drops the rows of an ended upload's parts, and retires those that its object does not list.
    pub async fn release_parts(&self, upload: RecordId) -> Result<()> {
        let record = self.record(upload).await?;
        let kept: HashSet<RecordId> = record.iter().flat_map(|it| it.row.record.parts()).collect();
        loop {
            let limit = TRANSACTION_OPERATIONS / 2 - 1;
            let page = self.parts(upload, 0, limit).await?;
            let mut transaction = Transaction::default();
            for StagedPart { part, .. } in &page {
                transaction.delete(part_key(upload, part.number));
                if !kept.contains(&part.id) {
                    transaction.retire_part(part.id);
                }
            }
            if page.len() < limit {
                transaction.delete(keys::join(keys::ENDED, upload.0));
                return self.write(transaction).await.map(drop);
            }
            self.write(transaction).await?;
        }
    }

    pub(crate) async fn retire_parts(&self, parts: &[RecordId]) -> Result<()> {
        for parts in parts.chunks(TRANSACTION_OPERATIONS) {
            let mut transaction = Transaction::default();
            parts.iter().for_each(|&part| transaction.retire_part(part));
            self.write(transaction).await?;
        }
        Ok(())
    }

    pub(crate) async fn restore_owners(&self, record: &Record) -> Result<()> {
        for parts in record.parts().chunks(TRANSACTION_OPERATIONS) {
            let mut transaction = Transaction::default();
            parts
                .iter()
                .for_each(|part| transaction.put(keys::join(keys::OWNERS, part.0), &record.id));
            self.write(transaction).await?;
        }
        Ok(())
    }

    /// A page of the parts of all uploads and objects.
    pub async fn all_parts(&self, after: Option<RecordId>) -> Result<Vec<RecordId>> {
        let page = self.scan::<()>(keys::OWNERS, after.as_ref().map(|id| &id.0[..]), PAGE).await?;
        page.iter().map(|(rest, _)| Ok(RecordId(keys::id(rest)?))).collect()
    }

    pub async fn has_parts(&self) -> Result<bool> {
        Ok(!self.store.scan(keys::OWNERS, None, 1).await?.is_empty())
    }

    /// Adds the object of each of `versions` that is a part.
    pub async fn with_owners(
        &self,
        mut versions: BTreeSet<RecordId>,
    ) -> Result<BTreeSet<RecordId>> {
        if self.has_parts().await? {
            for id in versions.clone() {
                let owner = self.get::<RecordId>(&keys::join(keys::OWNERS, id.0)).await?;
                versions.extend(owner.map(|owner| owner.row));
            }
        }
        Ok(versions)
    }
}
