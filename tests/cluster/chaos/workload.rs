//! Clients that put, delete and get, and check every answer against the model.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use regrow_client::{Client, Error, ErrorKind, PutOptions};
use regrow_harness::{Cluster, DEADLINE, data, eventually};
use tokio::sync::RwLock;
use tokio::task::JoinSet;

use super::model::Model;
use super::s3::Gateways;

const CLIENTS: usize = 4;
const KEYS: f64 = 300.0;
/// Three segments.
const LONGEST_BYTES: f64 = 700_000.0;
const LONGEST_PAUSE_MS: u64 = 400;

pub struct Workload {
    client: Client,
    /// If the cluster has any, half of the puts and gets go through them.
    s3: Gateways,
    model: Mutex<Model>,
    counts: Mutex<BTreeMap<&'static str, u64>>,
    /// Each put holds it for reading, so that puts can be waited out.
    pub gate: RwLock<()>,
    stopping: AtomicBool,
}

/// A workload whose clients are at work.
pub struct Running {
    pub workload: Arc<Workload>,
    clients: JoinSet<()>,
}

impl Running {
    pub fn check(&mut self) {
        assert!(self.clients.try_join_next().is_none(), "a client has found a violation");
    }

    /// Waits until ten more puts have been acknowledged.
    pub async fn advance(&mut self) {
        let puts = |running: &Self| running.workload.counts().get("puts acknowledged").copied();
        let goal = puts(self).unwrap_or(0) + 10;
        eventually("the clients get on", async || {
            self.check();
            puts(self).filter(|&puts| puts >= goal)
        })
        .await;
    }

    /// Stops the clients, checks every key once more, and tells `cluster` what they hold.
    pub async fn finish(self, cluster: &mut Cluster) {
        let Self { workload, clients } = self;
        workload.stopping.store(true, Ordering::Relaxed);
        clients.join_all().await;
        eprintln!("{:#?}", workload.counts());
        let keys = workload.model().keys();
        for key in keys {
            let read = eventually("a key is read", async || workload.get(&key, None).await.ok());
            cluster.objects.extend(read.await.map(|bytes| (key.clone(), bytes)));
        }
    }
}

impl Workload {
    pub fn start(cluster: &Cluster, random: &mut Rng) -> Running {
        let client = cluster.client.clone();
        let (model, counts, gate, stopping) = Default::default();
        let workload =
            Arc::new(Self { client, s3: Gateways::of(cluster), model, counts, gate, stopping });
        let clients = (0..CLIENTS).map(|_| workload.clone().run(random.fork())).collect();
        Running { workload, clients }
    }

    fn model(&self) -> MutexGuard<'_, Model> {
        self.model.lock().unwrap()
    }

    pub fn count(&self, event: &'static str) {
        *self.counts.lock().unwrap().entry(event).or_default() += 1;
    }

    fn counts(&self) -> BTreeMap<&'static str, u64> {
        self.counts.lock().unwrap().clone()
    }

    /// One client, until `stopping`.
    async fn run(self: Arc<Self>, mut random: Rng) {
        while !self.stopping.load(Ordering::Relaxed) {
            // A few keys are fought over, and most lie still through many faults.
            let key = format!("key{}", KEYS.powf(random.f64()) as u32);
            let operation = async {
                match random.u8(..10) {
                    0..2 if self.s3.exist() => self.put_through_s3(&key, &mut random).await,
                    8..10 if self.s3.exist() => self.get_through_s3(&key, &mut random).await,
                    0..4 => self.put(&key, &mut random).await,
                    4 => self.delete(&key).await,
                    choice => {
                        let part = (choice == 5).then(|| random.f64());
                        let outcome = self.get(&key, part).await;
                        self.count(if outcome.is_ok() { "gets checked" } else { "gets failed" });
                    }
                }
            };
            tokio::time::timeout(DEADLINE, operation).await.expect("every request ends");
            tokio::time::sleep(Duration::from_millis(random.u64(..LONGEST_PAUSE_MS))).await;
        }
    }

    async fn put(&self, key: &str, random: &mut Rng) {
        let length = (LONGEST_BYTES * random.f64().powi(4)) as usize;
        let _open = self.gate.read().await;
        let id = self.model().begin(key, Some(length));
        let mut options = PutOptions::default();
        options.size = random.bool().then_some(length as u64);
        options.attributes.insert("id".to_owned(), id.to_string());
        match self.client.put(key, futures::stream::iter([Ok(data(id, length))]), options).await {
            Ok(_) => {
                self.model().acknowledge(key, id);
                self.count("puts acknowledged");
            }
            Err(error) => {
                assert_transient(key, &error);
                self.count("puts in doubt");
            }
        }
    }

    async fn put_through_s3(&self, key: &str, random: &mut Rng) {
        let length = (LONGEST_BYTES * random.f64().powi(4)) as usize;
        let _open = self.gate.read().await;
        let id = self.model().begin(key, Some(length));
        if self.s3.put(key, id, data(id, length), random).await.is_some() {
            self.model().acknowledge(key, id);
            self.count("S3 puts acknowledged");
        } else {
            self.count("S3 puts in doubt");
        }
    }

    async fn get_through_s3(&self, key: &str, random: &mut Rng) {
        let started = self.model().tick();
        let Some(answer) = self.s3.get(key, random).await else {
            return self.count("S3 gets failed");
        };
        let id = (answer.status == 200).then(|| answer.header("x-amz-meta-id").parse().unwrap());
        let length = self.model().observe(key, started, id).unwrap_or_else(|why| panic!("{why}"));
        if let Some((id, length)) = id.zip(length) {
            assert_eq!(answer.header("content-length"), length.to_string());
            // One that breaks off must serve no wrong byte either.
            assert!(data(id, length).starts_with(&answer.body), "wrong bytes in {key}");
        }
        self.count("S3 gets checked");
    }

    async fn delete(&self, key: &str) {
        let id = self.model().begin(key, None);
        match self.client.delete(key).await {
            Ok(()) => {
                self.model().acknowledge(key, id);
                self.count("deletes acknowledged");
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let mut model = self.model();
                model.retract(key, id);
                model.observe(key, id, None).unwrap_or_else(|why| panic!("{why}"));
            }
            Err(error) => {
                assert_transient(key, &error);
                self.count("deletes in doubt");
            }
        }
    }

    /// Reads an object, or all after the fraction `skip` of it. Returns what it should hold.
    async fn get(&self, key: &str, skip: Option<f64>) -> Result<Option<Bytes>, Error> {
        let mut offset = 0;
        if let Some(skip) = skip {
            let size = self.client.stat(key).await.map_or(0, |stat| stat.object.size);
            offset = (size as f64 * skip) as u64;
        }
        let started = self.model().tick();
        let observe =
            |found| self.model().observe(key, started, found).unwrap_or_else(|why| panic!("{why}"));
        let mut download = match self.client.get_range(key, offset, None).await {
            Ok(download) => download,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                observe(None);
                return Ok(None);
            }
            // A shorter version has replaced the one that the offset was meant for.
            Err(error) if error.kind() == ErrorKind::Invalid && offset > 0 => return Err(error),
            Err(error) => {
                assert_transient(key, &error);
                return Err(error);
            }
        };
        let id = download.object().attributes["id"].parse().unwrap();
        let whole = data(id, observe(Some(id)).unwrap());
        let mut rest = &whole[offset as usize..];
        // Piece by piece, since even a download that fails must serve no wrong byte.
        while let Some(piece) =
            download.chunk().await.inspect_err(|error| assert_transient(key, error))?
        {
            rest = rest.strip_prefix(&piece[..]).unwrap_or_else(|| panic!("wrong bytes in {key}"));
        }
        assert!(rest.is_empty(), "{key} is short");
        Ok(Some(whole))
    }
}

fn assert_transient(key: &str, error: &Error) {
    let kind = error.kind();
    assert!(
        matches!(kind, ErrorKind::Unreachable | ErrorKind::Unavailable),
        "{key}: {kind:?}: {error}"
    );
}
