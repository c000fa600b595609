//! Objects in pools of every family, which the cluster's own `regrow` command stores and checks.
//! A cluster that serves S3 gets a bucket too.

use std::collections::BTreeMap;
use std::fs;

use bytes::Bytes;
use futures::{StreamExt, stream};
use regrow_harness::{Cluster, data};
use serde_json::Value;

use super::bucket::{self, Bucket};

const CODES: [&str; 8] = [
    "all-node:3+3",
    "all-node-access:2+2",
    "long:4+2",
    "access:4+2",
    "low-access:4+2",
    "update:3+2",
    "compact:4+2",
    "rs:4+2",
];

struct Object {
    bytes: Bytes,
    /// What its put printed.
    receipt: Value,
}

#[derive(Default)]
pub struct Holdings {
    /// By pool, then by key.
    pools: BTreeMap<&'static str, BTreeMap<String, Object>>,
    puts: u64,
    bucket: Option<Bucket>,
}

impl Holdings {
    pub async fn store(cluster: &Cluster) -> Self {
        let mut holdings = Self::default();
        cluster.run(&["pool", "create", "removed", "rs:2+1"]).await.text();
        cluster.run(&["pool", "remove", "removed"]).await.text();
        for code in CODES {
            let (pool, _) = code.split_once(':').unwrap();
            cluster.run(&["pool", "create", pool, code]).await.text();
            holdings.put(cluster, pool, "kept/é 🌱", 200_001).await;
            holdings.put(cluster, pool, "overwritten", 5000).await;
        }
        holdings.put(cluster, "rs", "empty", 0).await;
        if !cluster.coordinator.s3_url.is_empty() {
            holdings.bucket = Some(Bucket::store(cluster).await);
        }
        holdings.change(cluster).await;
        holdings
    }

    /// In each pool, overwrites one object, and deletes one that the last change has put.
    pub async fn change(&mut self, cluster: &Cluster) {
        let passing = format!("passing/{}", self.puts);
        for pool in self.pools.keys().copied().collect::<Vec<_>>() {
            let objects = self.pools.get_mut(pool).unwrap();
            if let Some(key) = objects.keys().find(|key| key.starts_with("passing/")).cloned() {
                cluster.run(&["rm", &key, "--pool", pool]).await.text();
                objects.remove(&key);
            }
            self.put(cluster, pool, "overwritten", 20_000).await;
            self.put(cluster, pool, &passing, 1).await;
        }
        if let Some(bucket) = &mut self.bucket {
            bucket.change(cluster).await;
        }
    }

    /// Those of the unfinished upload, each of whose parts is a segment of the code 3+2.
    pub fn count_staged_columns(&self) -> usize {
        5 * self.bucket.as_ref().map_or(0, Bucket::count_staged_parts)
    }

    pub async fn finish_upload(&mut self, cluster: &Cluster) {
        if let Some(bucket) = &mut self.bucket {
            bucket.finish_upload(cluster).await;
        }
    }

    async fn put(&mut self, cluster: &Cluster, pool: &'static str, key: &str, length: usize) {
        self.puts += 1;
        let bytes = data(self.puts, length);
        let path = cluster.path("input");
        fs::write(&path, &bytes).unwrap();
        let attribute = format!("number={}", self.puts);
        let put = ["put", path.to_str().unwrap(), key, "--pool", pool, "--attribute", &attribute];
        let receipt = cluster.run(&[&put[..], &["--json"]].concat()).await.json();
        assert_eq!(receipt["attributes"]["number"], self.puts.to_string());
        self.pools.entry(pool).or_default().insert(key.to_owned(), Object { bytes, receipt });
    }

    /// Asserts that the pools hold exactly these objects, as their puts described them.
    pub async fn verify(&self, cluster: &Cluster) {
        let pools = cluster.client.pools().await.unwrap();
        let others = pools.iter().filter(|pool| !["default", bucket::NAME].contains(&&*pool.name));
        let mut codes: Vec<&str> = others.map(|pool| pool.code.as_str()).collect();
        codes.sort_by_key(|code| CODES.iter().position(|known| known == code));
        assert_eq!(codes, CODES);
        let check = |(&pool, objects)| verify_pool(cluster, pool, objects);
        stream::iter(&self.pools).for_each_concurrent(4, check).await;
        if let Some(bucket) = &self.bucket {
            bucket.verify(cluster).await;
        }
    }
}

async fn verify_pool(cluster: &Cluster, pool: &str, objects: &BTreeMap<String, Object>) {
    let listing = cluster.run(&["ls", "--pool", pool, "--json"]).await.json();
    let listed = listing["objects"].as_array().unwrap().iter();
    assert!(listed.map(|it| it["key"].as_str().unwrap()).eq(objects.keys()), "{pool}: {listing}");
    for (key, object) in objects {
        let stat = cluster.run(&["stat", key, "--pool", pool, "--json"]).await.json();
        for field in ["size", "checksum", "stored_unix_ms", "attributes"] {
            assert_eq!(stat[field], object.receipt[field], "{field} of {key} in {pool}");
        }
        let get = cluster.run(&["get", key, "-", "--pool", pool]).await;
        assert_eq!(get.code, Some(0), "{key} in {pool}: {}", get.stderr);
        assert!(get.stdout == object.bytes, "{key} in {pool} differs");
    }
}
