//! What encryption costs, and how listings fare behind a million versions or delete markers.

use std::sync::Arc;
use std::time::Instant;

use regrow_catalog::model::{Entry, Rank, Slot, Value, Version};
use regrow_catalog::store::SledStore;
use regrow_catalog::{Catalog, Change, Commit, Condition};
use regrow_harness::{MASTER_KEY, eventually};
use regrow_types::{PoolId, RecordId};

use crate::transfer::{get, put};
use crate::{TMPFS, paired, setup};

const PAIRS: usize = 9;
const BLOCKS: usize = 1024;
const READS: u64 = 2000;

pub async fn encryption() {
    let cluster = setup("6+2")
        .encryption(MASTER_KEY)
        .flag("--http", "127.0.0.1:0")
        .under(TMPFS)
        .start(8)
        .await;
    cluster.run(&["pool", "create", "sealed", "6+2", "--encrypt", "on"]).await.text();
    let client = |ours| cluster.client.in_pool(if ours { "sealed" } else { "default" });
    paired("encrypted put of 1 GiB against a plain one", PAIRS, async |ours| {
        let started = Instant::now();
        put(&client(ours), "a", BLOCKS).await;
        let seconds = started.elapsed().as_secs_f64();
        let is_tidy = || cluster.nodes.values().all(|node| node.column_files().len() <= 10);
        eventually("the old version is gone", async || is_tidy().then_some(())).await;
        seconds
    })
    .await;
    paired("encrypted get of 1 GiB against a plain one", PAIRS, async |ours| {
        let started = Instant::now();
        get(&client(ours), "a").await;
        started.elapsed().as_secs_f64()
    })
    .await;

    let fetched_bytes = async || {
        let metrics = regrow_harness::run(
            "curl",
            ["-s", &format!("{}/metrics", cluster.coordinator.web_url)],
        )
        .await
        .text();
        let samples = metrics.lines().filter(|line| line.starts_with("regrow_read_payload_bytes"));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum::<u64>()
    };
    let mut bytes = [0; 2];
    let mut random = fastrand::Rng::with_seed(1);
    paired("2,000 encrypted reads of 4 KiB against plain ones", PAIRS, async |ours| {
        let (before, started) = (fetched_bytes().await, Instant::now());
        for _ in 0..READS {
            let offset = 4096 * random.u64(..256 * BLOCKS as u64);
            client(ours)
                .get_range("a", offset, Some(4096))
                .await
                .unwrap()
                .into_vec()
                .await
                .unwrap();
        }
        let seconds = started.elapsed().as_secs_f64();
        bytes[usize::from(ours)] += fetched_bytes().await - before;
        seconds
    })
    .await;
    let [plain, sealed] = bytes.map(|bytes| bytes / READS / PAIRS as u64);
    println!("such a read fetches {sealed} bytes from the nodes, against {plain}");
}

/// A pool with `count` deleted keys, one key of `count` versions, and then 1,000 objects.
async fn fill(catalog: &Catalog, count: u64) -> PoolId {
    let pool = PoolId::random();
    let change = |key: String, order, is_marker| {
        let slot = Slot::Version(pool, key.parse().unwrap(), Rank { order, salt: 1 });
        Change::new(
            Entry::new(slot, Value::Version(Version { is_marker, ..Version::default() })),
            Condition::None,
        )
    };
    let markers = (0..count).map(|number| change(format!("deleted/{number:07}"), 1, true));
    let versions = (0..count).map(|order| change("often".to_owned(), order + 1, false));
    let objects = (0..1000).map(|number| change(format!("present/{number:03}"), 1, false));
    let changes = Vec::from_iter(markers.chain(versions).chain(objects));
    let mut done = 0;
    while done < changes.len() {
        let next = &changes[done..changes.len().min(done + 64)];
        done += catalog
            .commit(&Commit::without_holders(RecordId::random(), 1, next))
            .await
            .unwrap()
            .outcomes
            .len();
    }
    pool
}

/// It times the catalog alone, on sled.
pub async fn listings() {
    let directory = tempfile::tempdir_in(TMPFS).unwrap();
    let open =
        |name| Catalog::new(Arc::new(SledStore::open(&directory.path().join(name)).unwrap()));
    let (large, small) = (open("large"), open("small"));
    let pools = [(&small, fill(&small, 1000).await), (&large, fill(&large, 1_000_000).await)];
    let listings = ["objects", "the newest versions of one key", "the versions behind that key"];
    for (kind, what) in listings.into_iter().enumerate() {
        paired(
            &format!("200 pages of {what}, with a million against a thousand"),
            PAIRS,
            async |ours| {
                let ((catalog, pool), started) = (pools[usize::from(ours)], Instant::now());
                for _ in 0..200 {
                    let count = match kind {
                        0 => catalog.list_objects(pool, "", None, 1000).await.unwrap().len(),
                        1 => {
                            catalog.list_versions(pool, "often", None, 1000).await.unwrap().0.len()
                        }
                        _ => catalog
                            .list_versions(pool, "", Some(("often", None)), 1000)
                            .await
                            .unwrap()
                            .0
                            .len(),
                    };
                    assert_eq!(count, 1000);
                }
                started.elapsed().as_secs_f64()
            },
        )
        .await;
    }
}
