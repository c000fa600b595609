//! Ceph with its S3 gateway, on BlueStore on whole disks. `ceph.conf` has its settings.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use regrow_harness::Process;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::disks::{Disks, MEMORY_BYTES};
use crate::store::{ACCESS_KEY, CodedStore, Refill, SECRET_KEY, Shape, Store, Traffic};
use crate::workload::create_bucket;

const DATA_POOL: &str = "default.rgw.buckets.data";
const CLUSTER_ID: &str = "00000000-0000-4000-8000-ffffffffffff";
const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);
/// Far longer than any step takes.
const DEADLINE: Duration = Duration::from_secs(900);
/// What an OSD writes of itself, such as new maps, does not prolong its refill.
const NOISE_BYTES: u64 = 64 << 10;
const LEAST_SUB_CHUNK_BYTES: usize = 32;

pub enum Plugin {
    Clay,
    ReedSolomon,
}

pub struct Ceph {
    osds: Vec<Process>,
    /// The monitor, the manager and the gateway.
    others: Vec<Process>,
    osds_up: usize,
    disks: Disks,
    directory: TempDir,
}

fn osd_uuid(id: usize) -> String {
    format!("00000000-0000-4000-8000-{:012}", id + 1)
}

/// Ceph's command takes much processor time, so it is asked seldom.
async fn wait_until(what: &str, condition: impl Fn() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < DEADLINE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

impl Ceph {
    pub async fn start(plugin: Plugin, shape: Shape, stripe_unit_bytes: usize) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let settings = include_str!("ceph.conf").replace("DIR", directory.path().to_str().unwrap());
        let cache_bytes = MEMORY_BYTES / shape.disks() as u64;
        let settings = settings.replace("CACHE", &cache_bytes.to_string());
        std::fs::write(directory.path().join("ceph.conf"), settings).unwrap();
        let disks = Disks::raw("ceph", shape.disks());
        let mut ceph =
            Self { osds: Vec::new(), others: Vec::new(), osds_up: shape.disks(), disks, directory };

        ceph.run(&format!(
            "monmaptool --create --fsid {CLUSTER_ID} --addv a [v2:127.0.0.1:3300] monmap"
        ));
        ceph.run("ceph-mon -i a --mkfs --monmap monmap");
        ceph.others.push(ceph.spawn("ceph-mon -i a"));
        ceph.run("ceph config set mgr mgr/devicehealth/enable_monitoring false --force");
        ceph.others.push(ceph.spawn("ceph-mgr -i a"));
        for id in 0..shape.disks() {
            ceph.run(&format!("ceph osd new {} {id}", osd_uuid(id)));
            ceph.osds.push(ceph.start_empty_osd(id));
        }
        for flag in ["noout", "noscrub", "nodeep-scrub"] {
            ceph.run(&format!("ceph osd set {flag}"));
        }
        ceph.wait_for_osds().await;

        let Shape { k, r } = shape;
        let (plugin, sub_chunks) = match plugin {
            Plugin::Clay => ("plugin=clay scalar_mds=isa", r.pow(shape.disks().div_ceil(r) as u32)),
            Plugin::ReedSolomon => ("plugin=isa", 1),
        };
        let stripe_unit_bytes = stripe_unit_bytes.max(sub_chunks * LEAST_SUB_CHUNK_BYTES);
        ceph.run(&format!(
            "ceph osd erasure-code-profile set data {plugin} k={k} m={r} \
             stripe_unit={stripe_unit_bytes} crush-failure-domain=osd --force"
        ));
        ceph.run(&format!("ceph osd pool create {DATA_POOL} 32 32 erasure data"));
        ceph.run(&format!("ceph osd pool application enable {DATA_POOL} rgw"));
        ceph.run(&format!(
            "radosgw-admin user create --uid bench --display-name bench \
             --access-key {ACCESS_KEY} --secret {SECRET_KEY}"
        ));
        ceph.others.push(ceph.spawn("radosgw -n client.rgw"));
        create_bucket(&ceph.address()).await;
        wait_until("the pools are ready", || ceph.is_settled()).await;
        ceph
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(&self.directory).env("CEPH_CONF", self.path("ceph.conf"));
        command
    }

    fn run(&self, line: &str) -> Vec<u8> {
        let output = self.command(line).output();
        let output = output.unwrap_or_else(|error| panic!("cannot run `{line}`: {error}"));
        assert!(output.status.success(), "`{line}`: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    fn ask(&self, question: &str) -> Value {
        serde_json::from_slice(&self.run(&format!("ceph {question} --format json"))).unwrap()
    }

    fn spawn(&self, line: &str) -> Process {
        let mut process = Process::new(self.path(&line.replace(' ', "")));
        self.disks.admit(process.spawn(self.command(line).arg("-f").stdout(Stdio::null())).id());
        process
    }

    fn start_empty_osd(&self, id: usize) -> Process {
        let directory = self.path(&format!("osd.{id}"));
        std::fs::create_dir(&directory).unwrap();
        std::os::unix::fs::symlink(&self.disks.volumes[id].device, directory.join("block"))
            .unwrap();
        self.run(&format!(
            "ceph-osd -i {id} --mkfs --no-mon-config --fsid {CLUSTER_ID} --osd-uuid {}",
            osd_uuid(id)
        ));
        self.spawn(&format!("ceph-osd -i {id}"))
    }

    async fn wait_for_osds(&self) {
        wait_until("the OSDs are up", || self.ask("osd stat")["num_up_osds"] == self.osds_up).await;
    }

    /// The words in the states of all placement groups.
    fn states(&self) -> Vec<String> {
        let status = self.ask("pg stat");
        let states = status["pg_summary"]["num_pg_by_state"].as_array().unwrap();
        let words = states.iter().flat_map(|state| state["name"].as_str().unwrap().split('+'));
        words.map(String::from).collect()
    }

    /// Whether nothing is left to do with the OSDs that are up.
    fn is_settled(&self) -> bool {
        let mut calm = vec!["active", "clean"];
        if self.osds_up < self.osds.len() {
            calm.extend(["undersized", "degraded"]);
        }
        let states = self.states();
        !states.is_empty() && states.iter().all(|word| calm.contains(&word.as_str()))
    }

    /// Asks an OSD itself, which is cheap enough to do while it is timed.
    fn tell(&self, id: usize, request: Value) -> Vec<u8> {
        let mut socket = UnixStream::connect(self.path(&format!("osd.{id}.asok"))).unwrap();
        socket.write_all(format!("{request}\0").as_bytes()).unwrap();
        let mut length = [0; 4];
        socket.read_exact(&mut length).unwrap();
        let mut answer = vec![0; u32::from_be_bytes(length) as usize];
        socket.read_exact(&mut answer).unwrap();
        answer
    }

    /// Those of BlueStore.
    fn counters(&self, id: usize) -> Value {
        let answer = self.tell(id, json!({ "prefix": "perf dump", "logger": "bluestore" }));
        serde_json::from_slice::<Value>(&answer).unwrap()["bluestore"].take()
    }

    fn counter(&self, id: usize, name: &str) -> u64 {
        self.counters(id)[name].as_u64().unwrap()
    }

    fn written_bytes(&self, id: usize) -> u64 {
        let counters = self.counters(id);
        let kinds = ["bluestore_write_big_bytes", "bluestore_write_small_bytes"];
        kinds.iter().map(|kind| counters[kind].as_u64().unwrap()).sum()
    }

    async fn stop_osd(&mut self, id: usize) {
        self.osds[id].kill();
        self.run(&format!("ceph osd down {id}"));
        self.osds_up -= 1;
        self.wait_for_osds().await;
    }

    /// The new OSD keeps the old one's place, so that nothing else moves. Starting and peering are
    /// not timed, and the time ends with its last write, since Ceph reports the end seconds later.
    async fn refill_first_osd(&mut self) -> Refill {
        let held_bytes = self.counter(0, "bluestore_stored");
        self.run("ceph osd set norecover");
        self.stop_osd(0).await;
        std::fs::remove_dir_all(self.path("osd.0")).unwrap();
        self.disks.volumes[0].wipe();
        self.osds[0] = self.start_empty_osd(0);
        self.osds_up += 1;
        self.wait_for_osds().await;
        let has_peered = || {
            let states = self.states();
            let is_waiting = |word: &String| word.contains("recover") || word.contains("backfill");
            let is_peering = |word: &String| ["peering", "activating", "stale"].contains(&&**word);
            states.iter().any(is_waiting) && !states.iter().any(is_peering)
        };
        wait_until("the new OSD has peered", has_peered).await;

        self.empty_cache();
        let before = Traffic::so_far(&self.disks);
        self.run("ceph osd unset norecover");
        let started = Instant::now();
        let mut refill = Refill::default();
        let mut written_bytes = self.written_bytes(0);
        let mut asked_at = started;
        loop {
            tokio::time::sleep(SAMPLE_INTERVAL).await;
            assert!(started.elapsed() < DEADLINE, "the refill does not end");
            let now_written = self.written_bytes(0);
            if now_written > written_bytes + NOISE_BYTES {
                written_bytes = now_written;
                refill.seconds = started.elapsed().as_secs_f64();
                refill.traffic = Traffic::since(&self.disks, before);
                asked_at = Instant::now();
            } else if asked_at.elapsed() > Duration::from_secs(2) {
                // It holds fewer old maps than the one before.
                let is_full = self.counter(0, "bluestore_stored") > held_bytes / 100 * 95;
                if is_full && self.is_settled() {
                    return refill;
                }
                asked_at = Instant::now();
            }
        }
    }
}

impl Store for Ceph {
    fn address(&self) -> String {
        "127.0.0.1:7480".to_owned()
    }

    /// BlueStore reads past the page cache.
    fn empty_cache(&self) {
        rustix::fs::sync();
        let is_second_away = self.osds_up < self.osds.len();
        for id in (0..self.osds.len()).filter(|&id| !(is_second_away && id == 1)) {
            self.tell(id, json!({ "prefix": "cache drop" }));
        }
    }
}

impl CodedStore for Ceph {
    fn disk_bytes(&self) -> u64 {
        let pools = self.ask("df");
        let mut pools = pools["pools"].as_array().unwrap().iter();
        let pool = pools.find(|pool| pool["name"] == DATA_POOL).unwrap();
        pool["stats"]["bytes_used"].as_u64().unwrap()
    }

    fn refill(&mut self) -> LocalBoxFuture<'_, Refill> {
        self.refill_first_osd().boxed_local()
    }

    fn stop_second_disk(&mut self) -> LocalBoxFuture<'_, ()> {
        self.stop_osd(1).boxed_local()
    }
}
