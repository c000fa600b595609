//! A request's work ends when its client goes.

use std::time::Duration;

use futures::future::join_all;
use regrow_harness::{data, eventually};
use tokio::io::AsyncWriteExt;

use super::setup;
use crate::MIB;
use crate::faults::proxy::{Behaviour, Proxy};
use crate::faults::{drafts, let_duties_run};
use crate::s3::client::{Answer, S3};

#[tokio::test]
async fn an_abandoned_copy_does_not_overwrite_a_later_put() {
    let mut cluster = setup("rs:2+1").start(3).await;
    let mut proxies = Vec::new();
    for name in ["n1", "n2", "n3"] {
        proxies.push(Proxy::before_node(&mut cluster, name).await);
    }
    // Only a copy from another pool moves data.
    cluster.client.create_pool("other", "rs:2+1").await.unwrap();
    cluster.client.in_pool("other").put_bytes("source", data(1, 3 * MIB)).await.unwrap();
    cluster.wait_until_healthy().await;
    let carried_bytes = || proxies.iter().map(Proxy::carried_bytes).sum::<usize>();
    let before = carried_bytes();
    proxies.iter().for_each(|proxy| proxy.set(Behaviour::Crawling));

    let copy = S3::at(&cluster.coordinator).request("PUT", "/default/target");
    let mut copy = copy.header("x-amz-copy-source", "other/source").signed().open().await.unwrap();
    eventually("the copy reads", async || (carried_bytes() > before + 100_000).then_some(())).await;
    copy.shutdown().await.unwrap();
    assert_eq!(Answer::read(Some(copy)).await.text("ETag"), "");
    cluster.put("target", 10).await;

    proxies.iter().for_each(|proxy| proxy.set(Behaviour::Faithful));
    let_duties_run(&mut cluster).await;
    cluster.client.in_pool("other").delete("source").await.unwrap();
    cluster.wait_for_no_garbage().await;
    cluster.verify().await;
}

#[tokio::test]
async fn puts_that_are_given_up_at_any_moment_leave_nothing_behind() {
    let mut cluster = setup("rs:2+1").flag("--segment-size", "64KiB").start(3).await;
    let client = &cluster.client;
    let mut random = fastrand::Rng::with_seed(20);
    for _ in 0..40 {
        let puts = ["a", "b", "c"].map(|key| {
            let bytes = data(1, random.choice([1000, 70_000, 200_000]).unwrap());
            let longest_us = 1000 << random.u32(..8);
            let patience = Duration::from_micros(random.u64(..longest_us));
            tokio::time::timeout(patience, client.put_bytes(key, bytes))
        });
        join_all(puts).await;
    }
    for key in ["a", "b", "c"] {
        cluster.put(key, 70_000).await;
    }
    cluster.wait_for_no_garbage().await;
    let have_no_drafts =
        async || cluster.nodes.values().all(|it| drafts(it).is_empty()).then_some(());
    eventually("the nodes have dropped their drafts", have_no_drafts).await;
    cluster.verify().await;
}
