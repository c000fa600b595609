//! What a cluster holds when it holds no data.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use regrow_harness::{Cluster, DEADLINE, files_under};

use super::NODES;

/// These spaces tell of the cluster's own past, and each has a bound.
const HISTORY: [&str; 3] = ["jobs", "job-details", "meta"];

/// The rows about the nodes, the pool `default` and the list of disks. The last two have a record each.
const OWN_ROWS: [(&str, usize); 8] = [
    ("bodies", 2),
    ("editions", 2),
    ("inventories", NODES),
    ("members", 1),
    ("names", NODES),
    ("nodes", NODES),
    ("pool-heads", 1),
    ("states", 2),
];

#[derive(Debug)]
struct Remains {
    /// Columns, drafts, and records without their further copies.
    files: usize,
    /// The catalog's rows in each space. Those of disks and pools count together.
    rows: BTreeMap<String, usize>,
}

impl Remains {
    async fn of(cluster: &Cluster) -> Self {
        let folders = cluster.nodes.values().flat_map(|node| {
            ["columns", "records", "drafts"].map(|folder| files_under(&node.data.join(folder)))
        });
        let paths = Vec::from_iter(folders.flatten());
        let files = BTreeSet::from_iter(paths.iter().map(|path| path.file_name())).len();

        let export = cluster.run(&["catalog", "export", "-"]).await;
        let mut rest = &export.stdout["regrow catalog\n".len() + 1..];
        let mut next = || {
            let length = u32::from_le_bytes(rest.split_off(..4).unwrap().try_into().unwrap());
            (length > 0).then(|| rest.split_off(..length as usize).unwrap())
        };
        let mut rows = BTreeMap::new();
        while let Some(key) = next() {
            next();
            let space = key.split(|byte| b"./".contains(byte)).next().unwrap();
            *rows.entry(String::from_utf8_lossy(space).into_owned()).or_default() += 1;
        }
        // How many copies a record has depends on who has written it.
        rows.retain(|space, _| !HISTORY.contains(&&space[..]) && space != "copies");
        Self { files, rows }
    }
}

/// Once the tenants have deleted their keys, the rest is up to the rule and to the expiry of uploads.
/// The catalog keeps two rows of each disk that was replaced, so as to know it if it returns.
pub async fn await_emptiness(cluster: &Cluster, replaced_disks: usize) {
    let mut own_rows = BTreeMap::from(OWN_ROWS.map(|(space, rows)| (space.to_owned(), rows)));
    for space in ["nodes", "closed"].repeat(replaced_disks) {
        *own_rows.entry(space.to_owned()).or_default() += 1;
    }
    let started = Instant::now();
    loop {
        for pool in ["plain", "vault"] {
            cluster.client.remove_pool(pool).await.ok();
        }
        let now = Remains::of(cluster).await;
        if now.files == 2 && now.rows == own_rows {
            return;
        }
        assert!(started.elapsed() < 2 * DEADLINE, "{now:?}");
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
}
