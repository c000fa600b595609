//! Small objects: the packs that they share, and compaction.

mod batches;
mod compaction;
mod recovery;

use std::collections::BTreeSet;

use regrow_harness::{Cluster, Setup, eventually};

const KIB: usize = 1 << 10;

fn setup(code: &str) -> Setup {
    crate::setup(code).batching()
}

/// The segments of the remembered objects.
async fn segments(cluster: &Cluster) -> BTreeSet<String> {
    let mut ids = BTreeSet::new();
    for key in cluster.objects.keys() {
        let stat = cluster.client.stat(key).await.unwrap();
        ids.extend(stat.segments.into_iter().map(|segment| segment.id));
    }
    ids
}

async fn delete_all(cluster: &mut Cluster, keys: impl IntoIterator<Item = String>) {
    let keys: Vec<String> = keys.into_iter().collect();
    let deletes = keys.iter().map(|key| cluster.client.delete(key));
    futures::future::try_join_all(deletes).await.unwrap();
    cluster.objects.retain(|key, _| !keys.contains(key));
}

fn numbered(prefix: &str, numbers: impl IntoIterator<Item = usize>) -> Vec<String> {
    numbers.into_iter().map(|number| format!("{prefix}{number}")).collect()
}

/// The names of the records on all nodes.
fn records(cluster: &Cluster) -> BTreeSet<std::ffi::OsString> {
    let files = cluster.nodes.values().flat_map(|node| node.record_files());
    files.map(|path| path.file_name().unwrap().to_owned()).collect()
}

/// Only the records of the pool and of the list of disks may stay.
pub async fn wait_until_empty(cluster: &Cluster) {
    eventually("all space has come back", async || {
        let has_columns = cluster.nodes.values().any(|node| !node.column_files().is_empty());
        (!has_columns && records(cluster).len() == 2).then_some(())
    })
    .await;
}
