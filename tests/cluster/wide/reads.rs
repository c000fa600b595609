//! Gets of wide segments, under any losses.

use regrow_harness::{Cluster, flip_bit};

use super::{setup, with_object};
use crate::MIB;
use crate::faults::proxy::{Behaviour, Proxy};
use crate::web::sum;

/// Returns the bytes that the nodes have sent for it.
async fn read(cluster: &Cluster, start: usize, length: usize) -> usize {
    let payload = async || {
        let metrics = crate::http::get(&cluster.coordinator.web_url, "/metrics").await;
        sum(&metrics, "read_payload_bytes_total", &[]) as usize
    };
    let before = payload().await;
    let download = cluster.client.get_range("a", start as u64, Some(length as u64)).await.unwrap();
    let expected = &cluster.objects["a"][start..][..length];
    assert!(download.into_vec().await.unwrap() == expected, "{length} bytes at {start} differ");
    payload().await - before
}

async fn with_metrics(code: &str, length: usize) -> Cluster {
    with_object(setup(code).flag("--http", "127.0.0.1:0"), code, length).await
}

#[tokio::test]
async fn any_range_comes_back_with_up_to_r_nodes_away() {
    let mut random = fastrand::Rng::with_seed(22);
    for code in ["6+2", "5+3", "low-access:4+3", "all-node-access:4+2", "update:4+2"] {
        let length = 17 * MIB + random.usize(..MIB);
        let mut cluster = with_metrics(code, length).await;
        let mut holders = cluster.holders("a").await;
        random.shuffle(&mut holders[1..]);
        let parity: usize = code.rsplit('+').next().unwrap().parse().unwrap();
        for away in 0..=parity {
            cluster.stop_nodes(&holders[away.saturating_sub(1)..away]).await;
            for _ in 0..12 {
                let start = random.usize(..length);
                let longest = (length - start).min(1 << random.u32(..24));
                read(&cluster, start, random.usize(1..=longest)).await;
            }
            read(&cluster, length - 1, 1).await;
            let payload = read(&cluster, 0, length).await;
            assert!(payload <= 2 * length, "{code} with {away} away: {payload} for {length}");
        }
    }
}

#[tokio::test]
async fn four_kib_cost_no_more_than_in_a_narrow_segment() {
    const LENGTH: usize = 21 * MIB;
    let mut cluster = setup("10+4").flag("--http", "127.0.0.1:0").start(14).await;
    cluster.put("a", LENGTH).await;
    let mut costs = Vec::new();
    for is_wide in [false, true] {
        if is_wide {
            cluster.compact().await;
        }
        let holders = cluster.holders("a").await;
        let mut means = Vec::new();
        for away in 0..=4 {
            cluster.stop_nodes(&holders[away.max(1) - 1..away]).await;
            let mut payload = 0;
            // In the first column of each whole stripe.
            for start in (0..16).map(|step| step / 4 * 5 * MIB + step % 4 * 120_000) {
                payload += read(&cluster, start, 4096).await;
            }
            means.push(payload / 16);
        }
        cluster.start_nodes(&holders[..4]).await;
        costs.push(means);
    }
    println!("bytes for 4 KiB with 0 to 4 nodes away, narrow and wide: {costs:?}");
    assert!(costs[0].iter().zip(&costs[1]).all(|(narrow, wide)| wide <= narrow), "{costs:?}");
}

#[tokio::test]
async fn damage_and_lies_are_gone_around_while_another_node_is_away() {
    let mut cluster = with_metrics("4+3", 12 * MIB).await;
    let holders = cluster.holders("a").await;
    let proxy = Proxy::before_node(&mut cluster, &holders[4]).await;
    cluster.stop_nodes(&holders[..1]).await;
    flip_bit(&cluster.column_file("a", 1).await, 2 * MIB as i64);
    cluster.verify().await;
    proxy.set(Behaviour::Lying);
    cluster.verify().await;
}

#[tokio::test]
async fn scattered_damage_in_more_than_r_columns_is_gone_around() {
    let cluster = with_metrics("6+2", 64 * MIB).await;
    flip_bit(&cluster.column_file("a", 1).await, MIB as i64 + 1000);
    flip_bit(&cluster.column_file("a", 2).await, 6 * MIB as i64 + 700_000);
    std::fs::remove_file(cluster.column_file("a", 0).await).unwrap();
    cluster.verify().await;
}
