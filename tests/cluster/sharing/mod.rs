//! Objects that share their data, and the job that rewrites it.

mod commands;
mod copies;
mod parts;
mod recode;

use std::collections::BTreeSet;

use bytes::Bytes;
use regrow_harness::{Cluster, Setup};

use crate::faults::proxy::Proxy;
use crate::s3::client::S3;

fn setup(code: &str) -> Setup {
    crate::setup(code).batching().s3(regrow_harness::paced::KEY).flag("--s3-part-size", "1KiB")
}

/// Counts the bytes between the coordinator and all nodes.
struct Meter(Vec<Proxy>);

impl Meter {
    async fn install(cluster: &mut Cluster) -> Self {
        let mut proxies = Vec::new();
        for name in cluster.running() {
            proxies.push(Proxy::before_node(cluster, &name).await);
        }
        cluster.wait_until_healthy().await;
        Self(proxies)
    }

    async fn bytes_during(&self, work: impl Future<Output = ()>) -> usize {
        let carried = || self.0.iter().map(Proxy::carried_bytes).sum::<usize>();
        let before = carried();
        work.await;
        carried() - before
    }
}

/// Stores `bytes` in the pool `default`, and remembers them.
async fn put_in_parts(cluster: &mut Cluster, key: &str, bytes: &Bytes, part_bytes: usize) {
    let s3 = S3::at(&cluster.coordinator);
    let upload = s3.begin(&format!("/default/{key}")).await;
    let mut parts = Vec::new();
    for (number, part) in (1..).zip(bytes.chunks(part_bytes)) {
        parts.push(s3.put_part(&upload, number, bytes.slice_ref(part)).await);
    }
    s3.complete(&upload, &parts).await.ok();
    cluster.objects.insert(key.to_owned(), bytes.clone());
}

/// Copies within the pool `default`, and remembers the copy.
async fn copy(cluster: &mut Cluster, key: &str, new_key: &str) {
    cluster.client.copy(key, None, new_key).await.unwrap();
    cluster.objects.insert(new_key.to_owned(), cluster.objects[key].clone());
}

async fn segments(cluster: &Cluster, key: &str) -> BTreeSet<String> {
    cluster.client.stat(key).await.unwrap().segments.into_iter().map(|it| it.id).collect()
}
