//! Reads what holds for a slot, and lists pools, objects, uploads and parts.

use regrow_types::{ObjectKey, PoolId, PoolName, RecordId, VersionId};

use super::history::decode_current;
use crate::model::{Entry, Place, Record, Slot, UploadName};
use crate::rows::{self, Current, Gist, Head, Pool};
use crate::store;
use crate::{Catalog, Error, Result, Revision, keys};

/// How often a read starts again because the record that it was sent to has just been collected.
const ATTEMPTS: usize = 8;

/// An entry that has been read, and where from.
#[derive(Debug, Clone)]
pub struct Placed {
    pub place: Place,
    pub entry: Entry,
}

impl Pool {
    pub(super) fn of(name: PoolName, current: Current) -> Option<Self> {
        let Gist::Pool { id, code, created_unix_ms, protection } = current.gist else {
            return None;
        };
        Some(Self { place: current.place, id, name, code, created_unix_ms, protection })
    }
}

impl Catalog {
    /// What holds for a slot, unless that is a tombstone.
    pub async fn head(&self, slot: &Slot) -> Result<Option<Current>> {
        if let Slot::Object(pool, key) = slot {
            return self.null_version(*pool, key).await;
        }
        self.store.get(&keys::head(slot)).await?.as_ref().map(decode_current).transpose()
    }

    /// What holds for a slot, which may be a tombstone.
    pub async fn current(&self, slot: &Slot) -> Result<Option<Current>> {
        if let Some(head) = self.head(slot).await? {
            return Ok(Some(head));
        }
        match self.store.get(&keys::of_slot(keys::TOMBSTONES, slot)).await? {
            Some(tombstone) => decode_current(&tombstone).map(Some),
            // A put can get between the read of the head and that of the tombstone.
            None => self.head(slot).await,
        }
    }

    pub async fn record(&self, id: RecordId) -> Result<Option<Record>> {
        let row = self.store.get(&keys::join(keys::RECORDS, id.0)).await?;
        row.map(|row| Record::from_row(&row.value, row.revision)).transpose()
    }

    /// `None` if its record has been collected.
    pub async fn entry_at(&self, place: Place) -> Result<Option<Entry>> {
        Ok(self.dated_entry_at(place).await?.map(|(entry, _)| entry))
    }

    /// The same with the revision of its record.
    pub async fn dated_entry_at(&self, place: Place) -> Result<Option<(Entry, Revision)>> {
        let row = self.store.get(&keys::join(keys::RECORDS, place.record.0)).await?;
        row.map(|row| Record::entry_from_row(&row.value, row.revision, place.index)).transpose()
    }

    /// The whole entry that holds for a slot, unless that is a tombstone.
    pub async fn entry(&self, slot: &Slot) -> Result<Option<Placed>> {
        self.whole(|| self.head(slot)).await
    }

    /// The whole entry of the latest version of a key, which may be a delete marker.
    pub async fn latest_entry(&self, pool: PoolId, key: &ObjectKey) -> Result<Option<Placed>> {
        self.whole(|| self.latest(pool, key)).await
    }

    async fn whole<F>(&self, find: impl Fn() -> F) -> Result<Option<Placed>>
    where
        F: Future<Output = Result<Option<Current>>>,
    {
        for _ in 0..ATTEMPTS {
            let Some(Current { place, .. }) = find().await? else { return Ok(None) };
            if let Some(entry) = self.entry_at(place).await? {
                return Ok(Some(Placed { place, entry }));
            }
        }
        Err(Error::Contended)
    }

    /// Those entries of a record that are `wanted`, and still hold.
    pub async fn entries_in_force(
        &self,
        id: RecordId,
        wanted: impl Fn(&Entry) -> bool,
    ) -> Result<Vec<Placed>> {
        let Some(record) = self.record(id).await? else { return Ok(Vec::new()) };
        let mut checks = Vec::new();
        for (place, entry) in record.places().filter(|(_, entry)| wanted(entry)) {
            checks.push(async move {
                let holds = self.current(&entry.slot).await?.is_some_and(|it| it.place == place);
                Ok::<_, Error>(holds.then(|| Placed { place, entry: entry.clone() }))
            });
        }
        Ok(futures::future::try_join_all(checks).await?.into_iter().flatten().collect())
    }

    pub async fn pool(&self, name: &PoolName) -> Result<Pool> {
        let current = self.head(&Slot::Pool(name.clone())).await?;
        let pool = current.and_then(|current| Pool::of(name.clone(), current));
        pool.ok_or_else(|| Error::NoSuchPool(name.clone()))
    }

    /// In the order of their names.
    pub async fn pools(&self) -> Result<Vec<Pool>> {
        let rows = self.scan_all(keys::POOLS).await?.into_iter();
        rows.map(|(name, row)| Pool::of(keys::text(&name)?, row.row).ok_or_else(keys::malformed))
            .collect()
    }

    pub async fn count_pools(&self) -> Result<u64> {
        self.store.count(keys::POOLS).await
    }

    pub async fn count_objects(&self, pool: PoolId) -> Result<u64> {
        self.store.count(&keys::objects(pool)).await
    }

    pub async fn count_uploads(&self) -> Result<u64> {
        self.store.count(keys::UPLOADS).await
    }

    pub async fn count_tombstones(&self) -> Result<u64> {
        self.store.count(keys::TOMBSTONES).await
    }

    pub async fn list_objects(
        &self,
        pool: PoolId,
        prefix: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Vec<(String, Head)>> {
        let space = keys::objects(pool);
        let after = after.map(|after| keys::join(&space, after));
        let rows = self.store.scan(&keys::join(&space, prefix), after.as_deref(), limit).await?;
        let describe = |row: &store::Entry| match rows::decode::<Current>(&row.value)?.gist {
            Gist::Version(head) => Ok((keys::text(&row.key[space.len()..])?, head)),
            _ => Err(keys::malformed()),
        };
        rows.iter().map(describe).collect()
    }

    /// The first uploads in parts by pool, key and id. `within` is a pool and the start of a key.
    pub async fn list_uploads(
        &self,
        within: Option<(PoolId, &str)>,
        after: Option<(PoolId, &str, VersionId)>,
        limit: usize,
    ) -> Result<Vec<(UploadName, Current)>> {
        let start =
            within.map(|(pool, prefix)| [keys::UPLOADS, &pool.0, prefix.as_bytes()].concat());
        let after = after.map(|(pool, key, id)| keys::upload(pool, key, id));
        let rows = self
            .store
            .scan(start.as_deref().unwrap_or(keys::UPLOADS), after.as_deref(), limit)
            .await?;
        let describe = |row: &store::Entry| {
            let (pool, rest) =
                row.key[keys::UPLOADS.len()..].split_first_chunk().ok_or_else(keys::malformed)?;
            let (key, [_, id @ ..]) = rest.split_last_chunk::<13>().ok_or_else(keys::malformed)?;
            let name =
                UploadName { pool: PoolId(*pool), key: keys::text(key)?, id: VersionId(*id) };
            Ok((name, decode_current(row)?))
        };
        rows.iter().map(describe).collect()
    }

    /// The first parts whose numbers are above `after`.
    pub async fn list_parts(
        &self,
        upload: VersionId,
        after: u16,
        limit: usize,
    ) -> Result<Vec<(u16, Current)>> {
        let page = self
            .scan(&keys::join(keys::PARTS, upload.0), Some(&after.to_be_bytes()), limit)
            .await?;
        page.into_iter()
            .map(|(rest, row)| Ok((u16::from_be_bytes(keys::id(&rest)?), row.row)))
            .collect()
    }

    /// When an upload or one of its parts last changed.
    pub async fn parts_revision(&self, upload: VersionId) -> Result<Revision> {
        let row = self.get::<()>(&keys::join(keys::PART_CHANGES, upload.0)).await?;
        row.map(|row| row.revision).ok_or(Error::NoSuchUpload)
    }
}
