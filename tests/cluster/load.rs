//! Clients that keep writing and reading while a test changes the cluster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use regrow_client::{Client, Error, ErrorKind};
use regrow_harness::{Cluster, DEADLINE, data, eventually};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

const CLIENTS: u64 = 2;
/// Each client overwrites this many keys in turn, so a slow test does not store more.
const KEYS: u64 = 12;
const PAUSE: Duration = Duration::from_millis(300);

pub struct Load {
    clients: JoinSet<BTreeMap<String, Bytes>>,
    rounds: Arc<AtomicU64>,
    stop: CancellationToken,
}

impl Load {
    /// No request may fail. In each round a client writes one object, and reads it and an old one.
    pub fn start(cluster: &Cluster) -> Self {
        Self::spawn(cluster, Duration::ZERO, false)
    }

    /// The same with pauses, for a long test.
    pub fn light(cluster: &Cluster) -> Self {
        Self::spawn(cluster, PAUSE, false)
    }

    /// A light load that repeats a round for as long as no coordinator can serve it.
    pub fn patient(cluster: &Cluster) -> Self {
        Self::spawn(cluster, PAUSE, true)
    }

    fn spawn(cluster: &Cluster, pause: Duration, is_patient: bool) -> Self {
        let mut load =
            Self { clients: JoinSet::new(), rounds: Arc::default(), stop: Default::default() };
        // What an earlier load has left is overwritten, with other bytes.
        let first_seed = u64::from(fastrand::u32(..));
        let mut old = cluster.objects.clone();
        old.retain(|key, _| !key.starts_with("load/"));
        for number in 0..CLIENTS {
            let client = cluster.client.clone();
            let old = old.clone();
            let rounds = load.rounds.clone();
            let stop = load.stop.clone();
            load.clients.spawn(async move {
                let mut stored = BTreeMap::new();
                for (round, old_object) in (0..).zip(old.iter().cycle()) {
                    if stop.is_cancelled() {
                        break;
                    }
                    let key = format!("load/{number}/{}", round % KEYS);
                    let bytes = data(first_seed + round * CLIENTS + number, 150_000);
                    let started = Instant::now();
                    while let Err(error) = write_and_read(&client, (&key, &bytes), old_object).await
                    {
                        let may_repeat =
                            is_patient && is_outage(&error) && started.elapsed() < DEADLINE;
                        assert!(may_repeat, "{key}: {error}");
                        tokio::time::sleep(pause).await;
                    }
                    stored.insert(key, bytes);
                    rounds.fetch_add(1, Ordering::Relaxed);
                    tokio::time::sleep(pause).await;
                }
                stored
            });
        }
        load
    }

    /// Waits until a few more rounds have begun and ended.
    pub async fn advance(&mut self) {
        let goal = self.rounds.load(Ordering::Relaxed) + 2 * CLIENTS;
        eventually("the clients get on", async || {
            assert!(self.clients.try_join_next().is_none(), "a client has failed");
            (self.rounds.load(Ordering::Relaxed) >= goal).then_some(())
        })
        .await;
    }

    /// Ends the load, and tells `cluster` what it has stored.
    pub async fn finish(self, cluster: &mut Cluster) {
        self.stop.cancel();
        cluster.objects.extend(self.clients.join_all().await.into_iter().flatten());
    }
}

type Object<'a> = (&'a String, &'a Bytes);

async fn write_and_read(client: &Client, new: Object<'_>, old: Object<'_>) -> Result<(), Error> {
    client.put_bytes(new.0, new.1.clone()).await?;
    for (key, bytes) in [new, old] {
        assert!(client.get(key).await?.into_vec().await? == bytes[..], "{key} differs");
    }
    Ok(())
}

fn is_outage(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Unavailable)
}
