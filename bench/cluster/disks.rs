//! What a repair costs the helpers' disks on a cold cache, beside `rs` on the same cluster.

use std::collections::BTreeMap;
use std::fs::File;

use futures::{StreamExt, stream};
use regrow_client::{Client, Report};
use regrow_codec::{Code, CodeSpec};
use regrow_harness::{Cluster, data, paced};
use regrow_segment::disk_time::{self, DiskTime};
use rustix::fs::{Advice, fadvise};

use crate::repair::{repair, wait_for_node};
use crate::trace::{self, Trace};
use crate::volumes::{Group, Limit, Volume};
use crate::{MIB, Pairs, setup, transfer};

/// The baseline is first.
const CASES: [(&str, &[&str]); 2] =
    [("6+2", &["rs", "all-node"]), ("10+4", &["rs", "all-node", "all-node-access"])];
const SMALL_FILES: usize = 16_000;
const SMALL_FILE_BYTES: usize = 16 << 10;
const CLOCK_PAIRS: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Data {
    FreshPut,
    Put,
    Parts,
    Packs,
}

/// A cluster with a volume for each node, and a pool for each family.
struct Bench {
    cluster: Cluster,
    spec: CodeSpec,
    volumes: Vec<Volume>,
    group: Group,
}

/// For each of a pool's segments, the node of each column.
type Segments = BTreeMap<String, Vec<String>>;

impl Bench {
    async fn start(shape: &str, families: &[&str]) -> Self {
        let spec: CodeSpec = shape.parse().unwrap();
        let volumes = Vec::from_iter((0..spec.n()).map(|_| Volume::new()));
        let mut cluster = setup(shape).batching().s3(paced::KEY).start(0).await;
        for (number, volume) in (1..).zip(&volumes) {
            std::os::unix::fs::symlink(volume.path(), cluster.path(&format!("n{number}"))).unwrap();
        }
        cluster.add_nodes(spec.n()).await;
        let group = Group::new("disks");
        cluster.nodes.values().for_each(|node| group.add(node.id()));
        for family in families {
            cluster.client.create_pool(&pool(family), &format!("{family}:{shape}")).await.unwrap();
        }
        Self { cluster, spec, volumes, group }
    }

    fn client(&self, family: &str) -> Client {
        self.cluster.client.in_pool(pool(family))
    }

    /// Returns its keys.
    async fn store(&self, family: &str, kind: Data) -> Vec<String> {
        let client = &self.client(family);
        let key = format!("{kind:?}");
        match kind {
            Data::FreshPut | Data::Put => transfer::put(client, &key, 240).await,
            Data::Parts => {
                let path = format!("/{}/{key}", pool(family));
                paced::put_in_parts(&self.cluster.coordinator, &path, &data(1, 8 * MIB), 32).await
            }
            Data::Packs => {
                let keys = Vec::from_iter((0..SMALL_FILES).map(|number| format!("{key}/{number}")));
                let put = async |key: &String| {
                    client.put_bytes(key, data(1, SMALL_FILE_BYTES)).await.map(drop).unwrap()
                };
                stream::iter(&keys).for_each_concurrent(64, put).await;
                return keys;
            }
        }
        vec![key]
    }

    async fn segments(&self, family: &str, keys: &[String]) -> Segments {
        let mut segments = Segments::new();
        // A pack holds thousands of keys, and the repair would show one that was missed.
        for key in keys.iter().step_by(keys.len().div_ceil(500)) {
            for segment in self.client(family).stat(key).await.unwrap().segments {
                segments
                    .insert(segment.id, segment.columns.into_iter().map(|it| it.node).collect());
            }
        }
        segments
    }

    /// Swaps the disk of node `number` for an empty one.
    async fn lose(&mut self, number: usize) {
        let name = format!("n{}", number + 1);
        self.cluster.node(&name).kill();
        self.volumes[number].wipe();
        self.cluster.start_nodes(&[&name]).await;
        self.group.add(self.cluster.nodes[&name].id());
        wait_for_node(&self.cluster.client, number, true).await;
    }

    fn empty_the_cache(&self) {
        rustix::fs::sync();
        for path in self.cluster.nodes.values().flat_map(|node| node.column_files()) {
            fadvise(File::open(path).unwrap(), 0, None, Advice::DontNeed).unwrap();
        }
    }

    async fn repair(&self, family: &str, segments: &Segments) -> Report {
        self.empty_the_cache();
        let report = repair(&self.cluster.client, None, Some(&pool(family))).await;
        assert_eq!(report.columns_rebuilt as usize, segments.len(), "{report:#?}");
        assert!(report.problems.is_empty(), "{report:#?}");
        report
    }

    /// Repairs one pool, and applies both models to the reads that the kernel has seen.
    async fn measure(&self, trace: &Trace, family: &str, segments: &Segments, sums: &mut Figures) {
        trace.take();
        let report = self.repair(family, segments).await;
        let reads = trace.take();
        sums.rebuilt_bytes += report.rebuilt_bytes as f64;
        sums.wire_bytes += report.helper_wire_bytes as f64;
        sums.reported_requests += report.helper_disk_requests as f64;
        let mut file_bytes = 0;
        for helper in &report.helpers {
            let volume = &self.volumes[helper.node[1..].parse::<usize>().unwrap() - 1];
            let reads = Vec::from_iter(reads.iter().filter(|read| read.device == volume.number));
            let bytes: usize = reads.iter().map(|read| read.bytes.len()).sum();
            sums.requests += reads.len() as f64;
            sums.read_bytes += bytes as f64;
            sums.time.volume_seconds += DiskTime::volume_seconds(reads.len(), bytes);
            for file in self.cluster.nodes[&helper.node].column_files() {
                if segments.keys().any(|id| file.to_str().unwrap().contains(id)) {
                    let ranges = trace::ranges_read(&file, &reads);
                    file_bytes += ranges.iter().map(|range| range.len() as u64).sum::<u64>();
                    sums.time.hard_disk_seconds += DiskTime::hard_disk_seconds(&ranges);
                }
            }
        }
        assert!(file_bytes >= report.helper_payload_bytes, "the cache was not cold");
    }

    /// The node whose columns of `segments` come closest to costing the mean over all columns.
    fn typical_node(&self, segments: &Segments) -> usize {
        let plans = disk_time::repair_plans(&Code::fastest(self.spec).unwrap()).unwrap();
        let reads = |column: usize| plans[column].sources()[0].projection().unwrap().reads().len();
        let total: usize = (0..self.spec.n()).map(reads).sum();
        let distance = |number: &usize| {
            let name = format!("n{}", number + 1);
            let columns =
                segments.values().filter_map(|nodes| nodes.iter().position(|it| *it == name));
            (columns.map(reads).sum::<usize>() * self.spec.n()).abs_diff(total * segments.len())
        };
        (0..self.spec.n()).min_by_key(distance).unwrap()
    }
}

/// S3 wants three characters in the name of a bucket.
fn pool(family: &str) -> String {
    format!("in-{family}")
}

#[derive(Clone, Copy, Default)]
struct Figures {
    time: DiskTime,
    rebuilt_bytes: f64,
    wire_bytes: f64,
    requests: f64,
    reported_requests: f64,
    read_bytes: f64,
}

impl Figures {
    fn for_each_gib(&self) -> DiskTime {
        self.time.scaled(f64::from(1 << 30) / self.rebuilt_bytes)
    }
}

/// Each node is lost in turn, so that every column of every segment is rebuilt once.
pub async fn by_the_models() {
    for (shape, families) in CASES {
        for kind in [Data::Put, Data::Parts, Data::Packs, Data::FreshPut] {
            let mut bench = Bench::start(shape, families).await;
            let trace = Trace::of(&bench.volumes);
            let mut pools = Vec::new();
            for family in families {
                let keys = bench.store(family, kind).await;
                if kind != Data::FreshPut {
                    bench.cluster.compact().await;
                }
                pools.push((family, bench.segments(family, &keys).await, Figures::default()));
            }
            for number in 0..bench.spec.n() {
                bench.lose(number).await;
                for (family, segments, figures) in &mut pools {
                    bench.measure(&trace, family, segments, figures).await;
                }
            }
            let theirs = pools[0].2.for_each_gib();
            for (family, _, figures) in pools {
                let ours = figures.for_each_gib();
                println!(
                    "{kind:?} in {family}:{shape}: volume {:.1} s, {:.2}x; hard disk {:.1} s, {:.2}x; \
                     requests of {:.0} KiB, {:.2} for each one reported; {:.3} columns on the wire",
                    ours.volume_seconds,
                    theirs.volume_seconds / ours.volume_seconds,
                    ours.hard_disk_seconds,
                    theirs.hard_disk_seconds / ours.hard_disk_seconds,
                    figures.read_bytes / figures.requests / 1024.0,
                    figures.requests / figures.reported_requests,
                    figures.wire_bytes / figures.rebuilt_bytes,
                );
            }
        }
    }
}

/// Each pool has n segments. A node is emptied, and gets the columns of one pool after another.
pub async fn by_the_clock() {
    for (shape, families) in CASES {
        let mut bench = Bench::start(shape, families).await;
        let keys = Vec::from_iter((0..bench.spec.n()).map(|number| number.to_string()));
        let mut segments = Vec::new();
        for family in families {
            for key in &keys {
                transfer::put(&bench.client(family), key, 240).await;
            }
            bench.cluster.compact().await;
            segments.push(bench.segments(family, &keys).await);
        }
        let lost = bench.typical_node(&segments[1]);
        for divisor in [1, 5] {
            let limit = Limit::of_volume(divisor);
            bench.volumes.iter().for_each(|volume| bench.group.limit(volume, "read", limit));
            let mut rounds = Vec::new();
            for round in 0..CLOCK_PAIRS {
                bench.lose(lost).await;
                let mut seconds = vec![0.0; families.len()];
                for pool in (0..families.len()).map(|turn| (turn + round) % families.len()) {
                    seconds[pool] = bench.repair(families[pool], &segments[pool]).await.seconds;
                }
                rounds.push(seconds);
            }
            for (pool, family) in families.iter().enumerate().skip(1) {
                let what =
                    format!("{family}:{shape} on volumes of {} MB/s", limit.bytes / 1_000_000);
                crate::print(&what, &Pairs(rounds.iter().map(|it| [it[pool], it[0]]).collect()));
            }
        }
        let peak = bench.cluster.nodes.values().map(|node| node.peak_memory_bytes()).max().unwrap();
        let coordinator = bench.cluster.coordinator.peak_memory_bytes();
        println!(
            "peak memory: {} MiB on the coordinator, {} MiB on a node",
            coordinator >> 20,
            peak >> 20
        );
    }
}
