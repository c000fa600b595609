//! Shows the files that the catalog cannot explain, and gives them up when an operator says so.

use std::collections::{BTreeMap, BTreeSet};

use futures::TryStreamExt;
use regrow_catalog::model::{Entry, Record};
use regrow_catalog::rows::{self, Pool, Task};
use regrow_catalog::{Awaited, File, PAGE};
use regrow_cluster::{Error, Result, listing, some_of};
use regrow_types::{NodeName, ObjectKey, PoolId, PoolName};

use crate::files::{Finding, split_record};
use crate::maintenance::Maintenance;
use crate::removal::check_explained;

const NAMED_OBJECTS: usize = 100;
/// For the names of all nodes together, so that the answer fits one message.
const NAME_BYTES: usize = 1 << 20;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ObjectName {
    /// `None` if the catalog has no such pool.
    pub pool: Option<PoolName>,
    pub key: ObjectKey,
}

impl ObjectName {
    pub(crate) fn new(pools: &[Pool], pool: PoolId, key: ObjectKey) -> Self {
        let pool = pools.iter().find(|known| known.id == pool);
        Self { pool: pool.map(|pool| pool.name.clone()), key }
    }
}

pub struct NodeStrays {
    pub node: NodeName,
    pub columns: u64,
    pub records: u64,
    /// Some of the objects that the records are of.
    pub objects: Vec<ObjectName>,
    /// Whether they may be of live objects that a recovery has missed.
    pub awaits_recovery: bool,
}

impl Maintenance {
    /// The nodes that have any.
    pub async fn list_strays(&self) -> Result<Vec<NodeStrays>> {
        self.cluster.ready().await?;
        let catalog = &self.cluster.catalog;
        let view = self.cluster.view();
        let pools = catalog.pools().await?;
        let current: Vec<&rows::Node> = view.rows.values().filter(|row| row.is_current()).collect();
        let mut nodes = Vec::new();
        let mut name_bytes = 0;
        for row in current {
            let mut columns = 0;
            let mut records = 0;
            let mut objects = Vec::new();
            let mut strays = listing::strays(catalog, row.disk);
            while let Some((file, stray)) = strays.try_next().await? {
                match file {
                    File::Column(_) => columns += 1,
                    File::Record(_) => records += 1,
                }
                let Some((pool, first)) = stray.object else { continue };
                for key in std::iter::once(first).chain(stray.other_keys) {
                    if objects.len() < NAMED_OBJECTS && name_bytes < NAME_BYTES {
                        name_bytes += key.as_str().len() + 100;
                        objects.push(ObjectName::new(&pools, pool, key));
                    }
                }
            }
            if columns + records > 0 {
                objects.sort();
                let awaits_recovery = catalog.is_unexplained(row.disk).await?;
                nodes.push(NodeStrays {
                    node: row.name.clone(),
                    columns,
                    records,
                    objects,
                    awaits_recovery,
                });
            }
        }
        Ok(nodes)
    }

    /// Queues a thorough compaction. With `force`, whatever a recovery may have missed is given up.
    pub async fn compact(&self, force: bool) -> Result<u64> {
        self.cluster.ready().await?;
        let catalog = &self.cluster.catalog;
        if force {
            self.check_no_lock_is_given_up(true).await?;
            tracing::warn!("giving up whatever a recovery may have missed");
            catalog.set_awaited(&Awaited::default()).await?;
            catalog.release_kept(|_, _| true).await?;
            catalog.give_up_on_old_shadows().await?;
            self.committer(catalog.clone()).list_members().await?;
        }
        self.queue_job(&Task::Compact { thorough: true }).await
    }

    /// Refuses to give up files while some stray record, on whichever node, has a version under
    /// compliance that the catalog lacks. With `force`, records that nobody has read count too.
    async fn check_no_lock_is_given_up(&self, force: bool) -> Result<()> {
        let (cluster, catalog) = (&self.cluster, &self.cluster.catalog);
        let pools = catalog.pools().await?;
        let locked = Vec::from_iter(pools.iter().filter(|pool| pool.protection.has_locks));
        if force {
            self.check_no_record_is_hidden().await?;
        }
        let view = cluster.view();
        let mut read = BTreeSet::new();
        let mut unread = BTreeMap::new();
        for row in Vec::from_iter(view.rows.values().filter(|row| row.is_current())) {
            let mut strays = listing::strays(catalog, row.disk);
            while let Some((file, stray)) = strays.try_next().await? {
                let (File::Record(id), Some((pool, _))) = (file, stray.object) else { continue };
                if read.contains(&id) {
                    continue;
                }
                match self.disks().read_record(row.disk, id).await {
                    Finding::Intact(body) => {
                        read.insert(id);
                        let entries = Record::decode(split_record(&body).1).map(|it| it.entries);
                        self.check_not_locked(entries.unwrap_or_default()).await?;
                    }
                    Finding::Unknown if locked.iter().any(|it| it.id == pool) => {
                        _ = unread.insert(id, &row.name)
                    }
                    Finding::Unknown | Finding::Bad => {}
                }
            }
        }
        unread.retain(|id, _| !read.contains(id));
        unread.values().next().map_or(Ok(()), |name| {
            Err(Error::Unavailable(format!(
                "nothing was given up, since node {name} does not answer, and its stray records may be of locked versions. Start it, and try again"
            )))
        })
    }

    /// Any pool may have locks for all that is known, since its own record may be hidden too.
    async fn check_no_record_is_hidden(&self) -> Result<()> {
        let catalog = &self.cluster.catalog;
        let mut unlisted = Vec::new();
        for (disk, name) in catalog.awaited().await?.disks {
            if catalog.count_strays(disk).await? == 0 {
                unlisted.push(name);
            }
        }
        if unlisted.len() <= self.cluster.metadata().least_parity() {
            return Ok(());
        }
        Err(Error::Precondition(format!(
            "nothing was given up, since there may be locked versions that only these nodes know of: {}. Start them and run `regrow recover`, or `regrow forget` those that are gone for good",
            some_of(&unlisted, ", ")
        )))
    }

    async fn check_not_locked(&self, entries: Vec<Entry>) -> Result<()> {
        let now = self.cluster.now();
        for entry in entries {
            if let Some(retention) = entry.version().and_then(|it| it.lock.binding(now, true))
                && let Some((_, key, name)) = entry.slot.version()
                && self
                    .cluster
                    .catalog
                    .current(&entry.slot)
                    .await?
                    .is_none_or(|it| it.stamp < entry.stamp)
            {
                return Err(Error::Precondition(format!(
                    "nothing was given up, since the catalog lacks version {name} of \"{key}\", which is locked under {retention}. Start every missing node, and run `regrow recover --strays`"
                )));
            }
        }
        Ok(())
    }

    /// Puts a node's strays in the trash, and returns how many they are. The gate still keeps any
    /// that has been explained since.
    pub async fn remove_strays(&self, name: &NodeName, force: bool) -> Result<u64> {
        if !force {
            check_explained(&self.cluster, name).await?;
        }
        self.check_no_lock_is_given_up(force).await?;
        let catalog = &self.cluster.catalog;
        let view = self.cluster.view();
        let is_meant = |row: &&rows::Node| row.name == *name && row.is_current();
        let disks: Vec<_> = view.rows.values().filter(is_meant).map(|row| row.disk).collect();
        let mut files = 0;
        for disk in disks {
            let mut pages =
                listing::strays(catalog, disk).map_ok(|(file, _)| file).try_chunks(PAGE);
            while let Some(page) = pages.try_next().await.map_err(|error| error.1)? {
                catalog.discard(&page, disk).await?;
                files += page.len() as u64;
            }
            if force {
                catalog.give_up_on(disk).await?;
            }
        }
        Ok(files)
    }
}
