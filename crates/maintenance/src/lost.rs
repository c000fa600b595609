//! Names the objects that a lost version or pack takes with it.

use regrow_catalog::Catalog;
use regrow_cluster::Result;
use regrow_types::{ObjectKey, PoolId, RecordId};

/// As many as a pack holds, unless their keys are so long that a report could not be stored.
const MOST_NAMES: usize = 4096;
const MOST_NAME_BYTES: usize = 512 << 10;

/// The current objects that have data in the segments of `owner`.
pub async fn objects(catalog: &Catalog, owner: RecordId) -> Result<Vec<(PoolId, ObjectKey)>> {
    let objects = catalog.objects_of(owner).await?.into_iter();
    let with_data = objects.filter(|(_, _, entry)| entry.bytes() > 0);
    Ok(with_data.map(|(pool, _, entry)| (pool, entry.key)).collect())
}

/// Counts objects, and keeps as many of their names as fit a report.
#[derive(Default)]
pub struct Names {
    pub first: Vec<(PoolId, ObjectKey)>,
    pub count: u64,
    bytes: usize,
}

impl Names {
    pub fn extend(&mut self, objects: impl IntoIterator<Item = (PoolId, ObjectKey)>) {
        for (pool, key) in objects {
            self.count += 1;
            self.bytes += key.as_str().len();
            if self.first.len() < MOST_NAMES && self.bytes <= MOST_NAME_BYTES {
                self.first.push((pool, key));
            }
        }
    }

    pub fn is_cut_short(&self) -> bool {
        self.count > self.first.len() as u64
    }
}
