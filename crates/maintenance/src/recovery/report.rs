//! The last step of a recovery: says what the catalog now has, and what it leaves unexplained.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::TryStreamExt;
use regrow_catalog::{Awaited, File};

use regrow_cluster::{Result, listing, some_of};
use regrow_types::NodeName;
use tokio::time::Instant;

use super::plan::{Remarks, recovered_name};
use super::sources::Recovery;
use crate::lost::{self, Names};
use crate::strays::ObjectName;
use crate::survey;

/// The gate has done what it can once the trash has not changed for this long.
const QUIET_TIME: Duration = Duration::from_secs(3);
const LONGEST_WAIT: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub struct RecoveryReport {
    /// The nodes that took part.
    pub nodes: Vec<NodeName>,
    pub pools: u64,
    /// Those that can be read.
    pub objects: u64,
    pub objects_lost: u64,
    /// The first of those.
    pub lost_objects: Vec<ObjectName>,
    pub degraded_segments: u64,
    pub damaged_files: u64,
    pub unexplained_columns: u64,
    pub unexplained_records: u64,
    /// Why it is not complete.
    pub problems: Vec<String>,
    /// What the operator should know besides.
    pub notes: Vec<String>,
}

/// What an operator should do about the disks that no recovery has read.
pub fn describe_awaited(awaited: &Awaited) -> Option<String> {
    let names: BTreeSet<_> = awaited.disks.values().collect();
    if awaited.is_incomplete {
        return Some("the recovery has found no list of the nodes, so some may be away. Once all have been recovered, run `regrow compact --force`. Until then deleted keys keep their tombstones".to_owned());
    }
    (!names.is_empty()).then(|| format!("the recovery has not read the disks of these nodes: {}. Start each and run `regrow recover`, or `regrow forget` it. Until then deleted keys keep their tombstones", some_of(names, ", ")))
}

impl Recovery<'_> {
    async fn count_degraded(&self) -> Result<u64> {
        let view = self.cluster.view();
        let segments = survey::all_degraded(&self.cluster.catalog, &view.roster);
        segments.try_fold(0, |count, _| std::future::ready(Ok(count + 1))).await
    }

    /// The columns that the inventories found for known segments come back through the gate.
    async fn await_gate(&self) -> Result<()> {
        let started = Instant::now();
        let mut changed = started;
        let mut last_count = 0;
        while changed.elapsed() < QUIET_TIME && started.elapsed() < LONGEST_WAIT {
            let mut count = 0;
            for disk in self.read_disks() {
                count += self.cluster.catalog.count_trash(disk).await?;
            }
            if count == 0 || self.count_degraded().await? == 0 {
                break;
            }
            if std::mem::replace(&mut last_count, count) != count {
                changed = Instant::now();
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        Ok(())
    }

    pub(super) async fn report(&self, remarks: &Remarks) -> Result<RecoveryReport> {
        self.await_gate().await?;
        let catalog = &self.cluster.catalog;
        let pools = catalog.pools().await?;
        let lost = survey::lost_segments(self.cluster).await?;
        let mut names = Names::default();
        let mut places = Vec::new();
        lost::visit(catalog, &lost, |placed| {
            if let Some((pool, key, _)) = placed.entry.slot.version() {
                names.insert(pool, key.clone());
                places.push((pool, key.clone(), placed.place));
            }
            true
        })
        .await?;
        // A key still has its object if only an older version is lost.
        let mut listed_and_lost = BTreeSet::new();
        for (pool, key, place) in places {
            if catalog.object(pool, &key).await?.is_some_and(|latest| latest.place == place) {
                listed_and_lost.insert(place);
            }
        }
        remarks.unlisted.iter().for_each(|(pool, key)| names.insert(*pool, key.clone()));
        let mut report = RecoveryReport {
            nodes: self.peers.iter().map(|peer| peer.name.clone()).collect(),
            pools: pools.len() as u64,
            objects_lost: names.count(),
            degraded_segments: self.count_degraded().await?.saturating_sub(lost.len() as u64),
            problems: self
                .failures
                .values()
                .map(|cause| format!("not all files were read: {cause}"))
                .collect(),
            ..RecoveryReport::default()
        };
        report.nodes.sort();

        for pool in &pools {
            report.objects += catalog.count_objects(pool.id).await?;
            if pool.name == recovered_name(pool.id) {
                let name = &pool.name;
                report.notes.push(match remarks.former_names.get(&pool.id) {
                    Some(former) => format!("the pool that was named {former} is now {name}, since its name has been used again or removed"),
                    None => format!("a pool is named {name}, since the record of its own name was not found"),
                });
            }
        }
        report.notes.extend(describe_awaited(&catalog.awaited().await?));
        report.objects = report.objects.saturating_sub(listed_and_lost.len() as u64);
        for (pool, key) in names.first() {
            report.lost_objects.push(ObjectName::new(&pools, pool, key));
        }

        let mut records = BTreeSet::new();
        for peer in &self.peers {
            let mut strays = listing::strays(catalog, peer.disk);
            while let Some((file, _)) = strays.try_next().await? {
                match file {
                    File::Column(_) => report.unexplained_columns += 1,
                    File::Record(id) => drop(records.insert(id)),
                }
            }
        }
        report.unexplained_records = records.len() as u64;
        Ok(report)
    }
}
