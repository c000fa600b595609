//! What a cluster holds when it holds no data.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use regrow_harness::{Cluster, DEADLINE, files_under};

/// These spaces tell of the cluster's own past, and each has a bound.
const HISTORY: [&str; 3] = ["jobs", "job-details", "meta"];

#[derive(Debug, PartialEq)]
pub struct Remains {
    /// Columns, drafts, and records without their further copies.
    files: usize,
    /// The catalog's rows in each space. Those of disks and pools count together.
    rows: BTreeMap<String, usize>,
}

impl Remains {
    pub async fn of(cluster: &Cluster) -> Self {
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

/// The tenants have deleted their keys. The rest is up to the rule, and to the expiry of uploads.
pub async fn await_return_to(at_start: &Remains, cluster: &Cluster) {
    let started = Instant::now();
    loop {
        for pool in ["plain", "vault"] {
            cluster.client.remove_pool(pool).await.ok();
        }
        let now = Remains::of(cluster).await;
        if now == *at_start {
            return;
        }
        assert!(started.elapsed() < 2 * DEADLINE, "{now:?} remain, and it began with {at_start:?}");
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
}
