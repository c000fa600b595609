//! Put and get of 1 GiB, against one bare stream of those bytes.

use std::time::Instant;

use futures::{StreamExt, stream};
use regrow_client::{Client, PutOptions};
use regrow_harness::{data, eventually};

use crate::bare::BareStream;
use crate::{MIB, TMPFS, paired, setup};

const BLOCKS: usize = 1024;
const PAIRS: usize = 7;

/// Stores `blocks` MiB without holding them in memory.
pub async fn put(client: &Client, key: &str, blocks: usize) {
    let block = data(1, MIB);
    let mut options = PutOptions::default();
    options.size = Some((blocks * MIB) as u64);
    client.put(key, stream::repeat(block).take(blocks).map(Ok), options).await.unwrap();
}

/// Reads an object to its end, which verifies its checksum.
pub async fn get(client: &Client, key: &str) {
    let mut download = client.get(key).await.unwrap();
    while download.chunk().await.unwrap().is_some() {}
}

pub async fn against_a_bare_stream() {
    let cluster = setup("6+2").under(TMPFS).start(8).await;
    let mut bare = BareStream::start();
    let block = data(1, MIB);
    paired("put of 1 GiB against a bare stream", PAIRS, async |ours| {
        let started = Instant::now();
        if ours {
            put(&cluster.client, "a", BLOCKS).await
        } else {
            bare.put(&block, BLOCKS).await
        }
        let seconds = started.elapsed().as_secs_f64();
        // Deleting the version before must not slow whichever comes next.
        eventually("the old version is gone", async || {
            cluster.nodes.values().all(|node| node.column_files().len() <= 5).then_some(())
        })
        .await;
        seconds
    })
    .await;
    paired("get of 1 GiB against a bare stream", PAIRS, async |ours| {
        let started = Instant::now();
        if ours {
            get(&cluster.client, "a").await
        } else {
            bare.get(BLOCKS).await
        }
        started.elapsed().as_secs_f64()
    })
    .await;
}
