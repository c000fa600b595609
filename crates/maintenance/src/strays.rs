//! Shows and removes the files that the catalog cannot explain.

use futures::TryStreamExt;
use regrow_catalog::rows::{self, Pool};
use regrow_catalog::{File, PAGE};
use regrow_cluster::{Result, listing};
use regrow_types::{NodeName, ObjectKey, PoolId, PoolName};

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

    /// Puts a node's strays in the trash, and returns how many they are. The gate still keeps any
    /// that has been explained since.
    pub async fn remove_strays(&self, name: &NodeName, force: bool) -> Result<u64> {
        if !force {
            check_explained(&self.cluster, name).await?;
        }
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
                catalog.set_explained(disk).await?;
            }
        }
        Ok(files)
    }
}
