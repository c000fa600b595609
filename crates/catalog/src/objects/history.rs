//! The versions of one key, and the rows that they make.
//!
//! A key that has only been written without versions has one row, among its pool's objects. Any
//! other has a *history*: a row for each version, and a copy of the latest among the objects unless
//! that is a delete marker. So a listing of objects never has to skip markers or old versions.

use std::collections::BTreeMap;

use regrow_types::{ObjectKey, PoolId};

use crate::model::{Rank, Slot, VersionName};
use crate::rows::{self, Current, Gist, Head};
use crate::store::{self, Transaction};
use crate::{Catalog, Result, keys};

/// The newest versions of a key, its null version, and those that were asked for by name.
#[derive(Debug, Clone)]
pub struct History {
    pool: PoolId,
    key: ObjectKey,
    /// Once it has, it keeps that until its last version goes. So a reader that finds neither kind
    /// of row knows that the key has been empty.
    has_history: bool,
    versions: BTreeMap<Rank, Current>,
}

/// A row with a pending stamp is written by the commit of its entry, and so has that revision.
pub(crate) fn decode_current(row: &store::Entry) -> Result<Current> {
    Ok(rows::decode::<Current>(&row.value)?.dated(row.revision))
}

fn ranked(current: Current) -> Result<(Rank, Current)> {
    Ok((current.head().ok_or_else(keys::malformed)?.rank, current))
}

fn head_mut(current: &mut Current) -> &mut Head {
    match &mut current.gist {
        Gist::Version(head) => head,
        _ => unreachable!("a history has only versions"),
    }
}

impl History {
    pub fn latest(&self) -> Option<&Current> {
        self.versions.values().next_back()
    }

    pub fn latest_name(&self) -> Option<VersionName> {
        self.versions.keys().next_back().map(|rank| rank.name())
    }

    pub fn find(&self, name: VersionName) -> Option<&Current> {
        self.versions.iter().find(|(rank, _)| rank.name() == name).map(|(_, current)| current)
    }

    /// It counts no further than the history was read.
    pub fn count_newer(&self, rank: Rank) -> u32 {
        self.versions.range(rank..).filter(|(other, _)| **other != rank).count() as u32
    }

    pub fn has_one_version(&self) -> bool {
        self.versions.len() == 1
    }

    pub(super) fn has_history(&self) -> bool {
        self.has_history
    }

    /// `None` removes the version. A new one is never ranked as another is.
    pub(super) fn set(&mut self, name: VersionName, new: Option<Current>) {
        let old = self.versions.extract_if(.., |rank, _| rank.name() == name).last();
        if let Some(mut new) = new {
            let head = head_mut(&mut new);
            let (rank, stored_unix_ms) = (head.rank, head.summary.stored_unix_ms);
            // Only a recovery adds a version below others. Its true successor may not have been
            // read, so it takes the time of a later one, and expires no sooner than it should.
            let successor = self.versions.range(rank..).next().and_then(|(_, it)| it.head());
            head.covered_unix_ms = match old.filter(|(old_rank, _)| *old_rank == rank) {
                Some((_, mut old)) => head_mut(&mut old).covered_unix_ms,
                None => successor.map(|successor| successor.summary.stored_unix_ms),
            };
            if let Some((_, below)) = self.versions.range_mut(..rank).next_back() {
                head_mut(below).covered_unix_ms.get_or_insert(stored_unix_ms);
            }
            self.has_history |= rank != Rank::default();
            self.versions.insert(rank, new);
        }
        self.has_history &= !self.versions.is_empty();
        for current in self.versions.values_mut() {
            head_mut(current).has_history = self.has_history;
        }
        if let Some(latest) = self.versions.values_mut().next_back() {
            head_mut(latest).covered_unix_ms = None;
        }
    }

    fn rows(&self) -> BTreeMap<Vec<u8>, Vec<u8>> {
        let (pool, key) = (self.pool, self.key.as_str());
        let mut rows = BTreeMap::new();
        if let Some(latest) = self.latest().filter(|latest| latest.exists()) {
            rows.insert(keys::join(&keys::objects(pool), key), rows::encode(latest));
        }
        if self.has_history {
            rows.insert(keys::history(pool, key), rows::encode(&self.find(VersionName::Null)));
            for (&rank, current) in &self.versions {
                rows.insert(keys::version(pool, key, rank), rows::encode(current));
            }
        }
        rows
    }
}

impl Transaction {
    /// Changes one version of `history`, there and in the rows.
    pub(super) fn set_version(
        &mut self,
        history: &mut History,
        name: VersionName,
        new: Option<Current>,
    ) {
        let before = history.rows();
        history.set(name, new);
        self.replace(before, history.rows());
        if history.has_history {
            let key = keys::history(history.pool, history.key.as_str());
            self.put(key, &history.find(VersionName::Null));
        }
    }
}

impl Catalog {
    /// Reads at least the `depth` newest versions of a key, and the `named` ones.
    pub async fn history(
        &self,
        pool: PoolId,
        key: &ObjectKey,
        named: &[VersionName],
        depth: usize,
    ) -> Result<History> {
        self.watch_history(&mut Transaction::default(), pool, key, named, depth).await
    }

    pub(super) async fn watch_history(
        &self,
        transaction: &mut Transaction,
        pool: PoolId,
        key: &ObjectKey,
        named: &[VersionName],
        depth: usize,
    ) -> Result<History> {
        let mut history =
            History { pool, key: key.clone(), has_history: false, versions: BTreeMap::new() };
        let head = keys::head(&Slot::Object(pool, key.clone()));
        if let Some(stored) = self.watch::<Current>(transaction, &head).await?
            && stored.row.head().is_some_and(|head| !head.has_history)
        {
            history.versions.insert(Rank::default(), stored.row.dated(stored.revision));
            return Ok(history);
        }
        let key = key.as_str();
        let row = self.watch::<Option<Current>>(transaction, &keys::history(pool, key)).await?;
        let Some(row) = row else { return Ok(history) };
        history.has_history = true;
        for newest in self.store.scan(&keys::versions(pool, key), None, depth).await? {
            history.versions.extend([ranked(decode_current(&newest)?)?]);
        }
        // What is read at another moment must not seem newer than these.
        let lowest = history.versions.keys().next().filter(|_| history.versions.len() == depth);
        let Some(&lowest) = lowest else { return Ok(history) };
        let reads = named.iter().filter_map(|name| match *name {
            VersionName::Ranked(rank) if rank < lowest => {
                Some(async move { self.store.get(&keys::version(pool, key, rank)).await })
            }
            _ => None,
        });
        for older in futures::future::try_join_all(Vec::from_iter(reads)).await?.iter().flatten() {
            history.versions.extend([ranked(decode_current(older)?)?]);
        }
        let null = row.row.map(|null| ranked(null.dated(row.revision))).transpose()?;
        history.versions.extend(null.filter(|(rank, _)| *rank < lowest));
        Ok(history)
    }

    /// The latest version of a key, unless that is a delete marker.
    pub async fn object(&self, pool: PoolId, key: &ObjectKey) -> Result<Option<Current>> {
        let row = self.store.get(&keys::join(&keys::objects(pool), key.as_str())).await?;
        row.as_ref().map(decode_current).transpose()
    }

    /// The latest version of a key, which may be a delete marker.
    pub async fn latest(&self, pool: PoolId, key: &ObjectKey) -> Result<Option<Current>> {
        if let Some(object) = self.object(pool, key).await? {
            return Ok(Some(object));
        }
        let newest = self.store.scan(&keys::versions(pool, key.as_str()), None, 1).await?;
        newest.first().map(decode_current).transpose()
    }

    pub(super) async fn null_version(
        &self,
        pool: PoolId,
        key: &ObjectKey,
    ) -> Result<Option<Current>> {
        let is_null = |head: &Head| head.rank.name() == VersionName::Null;
        if let Some(object) = self.object(pool, key).await?
            && object.head().is_some_and(is_null)
        {
            return Ok(Some(object));
        }
        let row = self.get::<Option<Current>>(&keys::history(pool, key.as_str())).await?;
        Ok(row.and_then(|row| Some(row.row?.dated(row.revision))))
    }

    /// The first versions of the keys that start with `prefix`, by key and then the newest first,
    /// and whether more may follow. Without a rank, `after` is behind all versions of its key.
    pub async fn list_versions(
        &self,
        pool: PoolId,
        prefix: &str,
        after: Option<(&str, Option<Rank>)>,
        limit: usize,
    ) -> Result<(Vec<(String, Head)>, bool)> {
        // The objects first: a key that gets a history meanwhile is then seen twice, and not never.
        let start = after.map(|(key, _)| key);
        let mut objects = self.list_objects(pool, prefix, start, limit).await?;
        let last_object = objects.last().filter(|_| objects.len() == limit).map(|it| it.0.clone());
        if let Some((key, Some(rank))) = after
            && rank > Rank::default()
            && key.starts_with(prefix)
            && let Some(row) = self.get::<Current>(&keys::join(&keys::objects(pool), key)).await?
        {
            objects.extend(row.row.head().map(|head| (key.to_owned(), head.clone())));
        }
        objects.retain(|(_, head)| !head.has_history);

        let space = keys::join(keys::VERSIONS, pool.0);
        let after = after.map(|(key, rank)| keys::version(pool, key, rank.unwrap_or_default()));
        let within = keys::join(&space, keys::raised(prefix));
        let mut versions = Vec::new();
        for row in self.store.scan(&within, after.as_deref(), limit).await? {
            let head = rows::decode::<Current>(&row.value)?.head().cloned();
            let key = keys::split_ended(&row.key[space.len()..])?.0;
            versions.push((key, head.ok_or_else(keys::malformed)?));
        }
        let has_more = last_object.is_some() || versions.len() == limit;
        objects.retain(|(key, _)| versions.binary_search_by(|(other, _)| other.cmp(key)).is_err());
        versions.extend(objects);
        versions.sort_by(|a, b| a.0.cmp(&b.0));
        // Beyond the last object that was read, there may be keys without a history.
        versions.retain(|(key, _)| last_object.as_ref().is_none_or(|last| key <= last));
        let has_more = has_more || versions.len() > limit;
        versions.truncate(limit);
        Ok((versions, has_more))
    }
}
