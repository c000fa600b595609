//! What could grow, read after every event.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use regrow_harness::{Daemon, files_under};

use super::events::Site;

/// With fewer, the cluster has not had the time to fill.
const LEAST_ROUNDS: usize = 9;

/// The highest reading of each gauge in each round.
#[derive(Default)]
pub struct Gauges(BTreeMap<&'static str, BTreeMap<usize, u64>>);

/// Without the files that only hold room.
fn kib_under(directory: &Path) -> u64 {
    let files = files_under(directory).into_iter().filter(|path| !path.ends_with("reserve"));
    files.filter_map(|path| path.metadata().ok()).map(|file| file.blocks() / 2).sum()
}

impl Gauges {
    /// Returns the readings as a line.
    pub async fn read(&mut self, round: usize, site: &Site) -> String {
        let cluster = &site.cluster;
        let (coordinator, node) = (&cluster.coordinator, &cluster.nodes["n1"]);
        let memory_kib = |daemon: &Daemon| daemon.proc_value("status", "RssAnon");
        let catalog_kib = match &site.postgres {
            Some(postgres) => {
                let size = postgres.primary.sql("SELECT pg_database_size('regrow') / 1024");
                size.await.parse().unwrap()
            }
            None => kib_under(&coordinator.data),
        };
        let readings = [
            ("coordinator KiB", memory_kib(coordinator)),
            ("coordinator descriptors", coordinator.descriptors().len() as u64),
            ("node KiB", memory_kib(node)),
            ("node descriptors", node.descriptors().len() as u64),
            ("node index KiB", kib_under(&node.data.join("index"))),
            ("catalog KiB", catalog_kib),
            ("disks KiB", cluster.nodes.values().map(|node| kib_under(&node.data)).sum()),
        ];
        for (name, value) in readings.into_iter().filter(|_| round > 0) {
            let highest = self.0.entry(name).or_default().entry(round).or_default();
            *highest = value.max(*highest);
        }
        readings.map(|(name, value)| format!("{value} {name}")).join(", ")
    }

    /// No gauge may be a quarter higher in the last third of the run than in the second. One that grew
    /// steadily from nothing would be at least two thirds higher.
    pub fn assert_bounded(&self) {
        let mut growing = Vec::<&str>::new();
        for (name, rounds) in self.0.iter().filter(|(_, rounds)| rounds.len() >= LEAST_ROUNDS) {
            let rounds = Vec::from_iter(rounds.values().copied());
            let means = [0, 1, 2].map(|third| {
                let part = &rounds[third * rounds.len() / 3..(third + 1) * rounds.len() / 3];
                part.iter().sum::<u64>() / part.len() as u64
            });
            eprintln!("{name}, in each third of the run: {means:?}");
            growing.extend((4 * means[2] > 5 * means[1]).then_some(*name));
        }
        assert!(growing.is_empty(), "these grow: {growing:?}");
    }
}
