//! Reads of ranges: their bytes under any losses, and the traffic that they take.

use regrow_harness::Cluster;
use regrow_types::Geometry;

use crate::faults::proxy::{Behaviour, Proxy};
use crate::web::sum;
use crate::{MIB, setup};

const KIB: usize = 1 << 10;

async fn read(cluster: &Cluster, start: usize, length: usize) {
    let download = cluster.client.get_range("a", start as u64, Some(length as u64)).await.unwrap();
    let expected = &cluster.objects["a"][start..][..length];
    assert!(download.into_vec().await.unwrap() == expected, "{length} bytes at {start} differ");
}

/// That of a full segment of the default size.
fn geometry(code: &str) -> Geometry {
    let code = regrow_codec::Code::new(code.parse().unwrap()).unwrap();
    Geometry::full(code.n(), code.k(), code.l(), u64::MAX)
}

/// The socket bytes of all nodes for one read, in both directions.
async fn traffic(cluster: &Cluster, proxies: &[Proxy], start: usize, length: usize) -> usize {
    let carried = || proxies.iter().map(Proxy::carried_bytes).sum::<usize>();
    let before = carried();
    read(cluster, start, length).await;
    carried() - before
}

async fn degraded_payload(cluster: &Cluster) -> usize {
    let metrics = crate::http::get(&cluster.coordinator.web_url, "/metrics").await;
    sum(&metrics, "read_payload_bytes_total", &["kind=\"degraded\""]) as usize
}

async fn a_range_moves_little_more_than_itself(code: &str, n: usize) {
    let setup = setup(code).flag("--segment-size", "32MiB").flag("--http", "127.0.0.1:0");
    let mut cluster = setup.start(n).await;
    let mut proxies = Vec::new();
    for name in cluster.running() {
        proxies.push(Proxy::before_node(&mut cluster, &name).await);
    }
    cluster.put("a", 64 * MIB).await;
    let segments = cluster.client.stat("a").await.unwrap().segments;
    let geometry = geometry(code);
    let k = geometry.data_columns();
    let column = geometry.column_stripe_bytes(0);
    let stripe = geometry.full_stripe_data_bytes();
    let segment = 32 * MIB / stripe * stripe;
    // Inside a sub-chunk, and across the end of one, of a column, of a stripe and of a segment.
    let starts = [2049, geometry.sub_chunk_bytes(0), column, stripe, segment].map(|at| at - 2047);

    for start in starts {
        let bytes = traffic(&cluster, &proxies, start, 4 * KIB).await;
        println!("{code}, 4 KiB at {start}: {bytes} bytes");
        assert!(bytes <= (4 + 32) * KIB, "{bytes} bytes at {start}");
    }
    assert_eq!(degraded_payload(&cluster).await, 0);

    for index in [0, k - 1] {
        let away = [&segments[0].columns[index].node];
        cluster.stop_nodes(&away).await;
        for start in starts {
            let bytes = traffic(&cluster, &proxies, start, 4 * KIB).await;
            println!("{code}, 4 KiB at {start} without column {index}: {bytes} bytes");
            assert!(bytes <= (4 + 128) * KIB, "{bytes} bytes at {start}");
        }
        // The lost column alone, and with a neighbour, whose fragment is made from what it has sent.
        for (first, others) in [(index, 0), (index.saturating_sub(1), 1)] {
            let before = degraded_payload(&cluster).await;
            let bytes =
                traffic(&cluster, &proxies, stripe + first * column, (1 + others) * column).await;
            let payload = degraded_payload(&cluster).await - before;
            assert_eq!(payload, others * column + (n - 1 - others) * column / (n - k));
            assert!(bytes <= payload + payload / 20, "{bytes} bytes for a payload of {payload}");
        }
        cluster.start_nodes(&away).await;
    }
}

#[tokio::test]
async fn a_range_moves_little_more_than_itself_at_6_2() {
    a_range_moves_little_more_than_itself("6+2", 8).await;
}

#[tokio::test]
async fn a_range_moves_little_more_than_itself_at_10_4() {
    a_range_moves_little_more_than_itself("10+4", 14).await;
}

/// Lengths of every size, often from or to the end of a sub-chunk.
async fn read_random_ranges(cluster: &Cluster, random: &mut fastrand::Rng, count: usize) {
    let size = cluster.objects["a"].len();
    for _ in 0..count {
        let mut start = random.usize(..size);
        let most = 1 << random.u32(..=size.ilog2());
        let mut end = start + random.usize(1..=most);
        if random.bool() {
            start -= start % (4 * KIB);
        }
        if random.bool() {
            end = end.next_multiple_of(4 * KIB);
        }
        read(cluster, start, end.min(size) - start).await;
    }
}

#[tokio::test]
async fn random_ranges_are_right_under_every_number_of_losses_and_with_a_liar() {
    let mut random = fastrand::Rng::with_seed(13);
    for code in
        ["4+4", "all-node-access:4+3", "long:4+3", "low-access:4+2", "compact:4+2", "rs:3+2"]
    {
        let spec: regrow_codec::CodeSpec = code.parse().unwrap();
        let mut cluster = setup(code).flag("--segment-size", "1MiB").start(spec.n()).await;
        cluster.put("a", 2 * MIB + 54_321).await;
        let mut names = cluster.holders("a").await;
        let liar = names.remove(random.usize(..spec.k()));
        let proxy = Proxy::before_node(&mut cluster, &liar).await;
        random.shuffle(&mut names);
        for losses in 0..spec.r() {
            read_random_ranges(&cluster, &mut random, 30).await;
            proxy.set(Behaviour::LyingInSlices);
            read_random_ranges(&cluster, &mut random, 30).await;
            cluster.verify().await;
            let segments = cluster.client.stat("a").await.unwrap().segments;
            let mut columns = segments.iter().flat_map(|segment| &segment.columns);
            assert!(
                columns.any(|it| it.node == liar && !it.available),
                "{code}: no lie was noticed"
            );
            proxy.set(Behaviour::Faithful);
            cluster.repair(Some(&liar)).await;
            cluster.stop_nodes(&names[losses..=losses]).await;
        }
        read_random_ranges(&cluster, &mut random, 30).await;
    }
}
