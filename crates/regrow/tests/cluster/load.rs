//! Clients that keep writing and reading while a test changes the cluster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use regrow_harness::{Cluster, data, eventually};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

const CLIENTS: u64 = 2;
/// Each client overwrites this many keys in turn, so a slow test does not store more.
const KEYS: u64 = 12;

pub struct Load {
    clients: JoinSet<BTreeMap<String, Bytes>>,
    rounds: Arc<AtomicU64>,
    stop: CancellationToken,
}

impl Load {
    /// No request may fail. In each round a client writes one object, and reads it and an old one.
    pub fn start(cluster: &Cluster) -> Self {
        let mut load =
            Self { clients: JoinSet::new(), rounds: Arc::default(), stop: Default::default() };
        for number in 0..CLIENTS {
            let (client, old) = (cluster.client.clone(), cluster.objects.clone());
            let (rounds, stop) = (load.rounds.clone(), load.stop.clone());
            load.clients.spawn(async move {
                let mut stored = BTreeMap::new();
                for (round, old_key) in (0..).zip(old.keys().cycle()) {
                    if stop.is_cancelled() {
                        break;
                    }
                    let key = format!("load/{number}/{}", round % KEYS);
                    let bytes = data(round * CLIENTS + number, 150_000);
                    client.put_bytes(&key, bytes.clone()).await.unwrap();
                    for (key, bytes) in [(&key, &bytes), (old_key, &old[old_key])] {
                        let read = client.get(key).await.unwrap().into_vec().await.unwrap();
                        assert!(read == bytes[..], "{key} differs");
                    }
                    stored.insert(key, bytes);
                    rounds.fetch_add(1, Ordering::Relaxed);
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
