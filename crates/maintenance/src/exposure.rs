//! Estimates which share of the failures of r + 1 disks at once would lose data, from where the
//! segments really are.
//!
//! For each of a few disks it counts the sets of r others with which that has a segment in common.
//! Of a disk with many segments it reads a sample, and allows for the sets that this has missed.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt};
use regrow_cluster::{Cluster, Result, listing};
use regrow_types::DiskId;

use crate::estimate::Estimate;

const DISKS: usize = 8;
/// Enough to meet each placement group of a disk many times.
const SEGMENTS: usize = 1500;
/// A code with many parity columns gets a smaller sample.
const MOST_SETS: usize = 200_000;
const READS_AT_ONCE: usize = 64;
/// With more, a caller gets the last estimate.
const FEW_SEGMENTS: u64 = 20;

pub struct Exposure {
    cluster: Arc<Cluster>,
    estimate: Estimate<f64>,
}

/// How often each set of partners has been seen with one disk. A set is known by the sum of its ids.
#[derive(Default)]
struct Sample {
    sets: HashMap<u64, u32>,
    segments: u64,
}

fn choose(count: usize, chosen: usize) -> f64 {
    (0..chosen).map(|taken| count.saturating_sub(taken) as f64 / (taken + 1) as f64).product()
}

impl Sample {
    fn add(&mut self, partners: &[DiskId], size: usize, sum: u64) {
        if size == 0 {
            return *self.sets.entry(sum).or_default() += 1;
        }
        for (position, disk) in partners.iter().enumerate() {
            self.add(
                &partners[position + 1..],
                size - 1,
                sum.wrapping_add(u64::from_le_bytes(disk.0)),
            );
        }
    }

    /// How many sets all `segments` would show, of `possible` ones. This is the extrapolation of
    /// Shen, Chao and Lin (2003), by which the sets seen once or twice tell how many are unseen.
    fn extrapolate(&self, segments: u64, possible: f64) -> f64 {
        let seen = self.sets.len() as f64;
        let [once, twice] =
            [1, 2].map(|times| self.sets.values().filter(|&&it| it == times).count() as f64);
        let unseen = (once * (once - 1.0) / (2.0 * (twice + 1.0))).min(possible - seen);
        let rest = segments.saturating_sub(self.segments) as f64 / self.segments.max(1) as f64;
        if unseen > 0.0 { seen - unseen * (-rest * once / unseen).exp_m1() } else { seen }
    }
}

impl Exposure {
    pub(crate) fn new(cluster: Arc<Cluster>) -> Self {
        Self { cluster, estimate: Estimate::new() }
    }

    pub(crate) fn invalidate(&self) {
        self.estimate.invalidate();
    }

    /// `None` until the first estimate is done. Here r is the least parity of any segment.
    pub fn share(&self) -> BoxFuture<'_, Result<Option<f64>>> {
        let catalog = &self.cluster.catalog;
        let work = work_out(self.cluster.clone()).boxed();
        let get = async move {
            self.estimate.get(catalog, catalog.count_segments().await? <= FEW_SEGMENTS, work).await
        };
        get.boxed()
    }
}

async fn work_out(cluster: Arc<Cluster>) -> Result<f64> {
    let (catalog, view) = (&cluster.catalog, cluster.view());
    let usage = catalog.usage().await?;
    let shapes = usage.values().flat_map(|usage| usage.stored_bytes.keys());
    let Some(parity) = shapes.map(|shape| shape.parity_columns).min() else { return Ok(0.0) };
    let counted = view.rows.values().filter(|row| row.is_current() && !row.dead);
    let disks = BTreeSet::from_iter(counted.map(|row| row.disk));
    let possible = choose(disks.len().saturating_sub(1), parity).max(1.0);

    // Ids are random, so the first disks are a fair sample, and so are their first segments.
    let mut shares = Vec::new();
    for disk in Vec::from_iter(disks.iter().copied().take(DISKS)) {
        let held = listing::held(catalog, disk).take(SEGMENTS);
        let reads = held.map_ok(|(id, _)| async move { Ok(catalog.segment(id).await?) }.boxed());
        let mut segments = reads.try_buffered(READS_AT_ONCE).boxed();
        let mut sample = Sample::default();
        while sample.sets.len() < MOST_SETS
            && let Some(segment) = segments.try_next().await?
        {
            sample.segments += 1;
            if let Some(segment) = segment.filter(|it| it.parity_columns() == parity) {
                let holders = segment.columns.iter().map(|placement| placement.disk);
                let partners = holders.filter(|other| *other != disk && disks.contains(other));
                sample.add(&Vec::from_iter(partners), parity, 0);
            }
        }
        shares.push(sample.extrapolate(catalog.count_columns(disk).await?, possible) / possible);
    }
    Ok(shares.iter().sum::<f64>() / shares.len().max(1) as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_tells_about_as_much_as_all_segments_would() {
        let mut random = fastrand::Rng::with_seed(24);
        let disks = Vec::from_iter((0..999).map(|_| DiskId(random.u64(..).to_le_bytes())));
        let mut pick = || random.choose_multiple(disks.iter().copied(), 7);
        let groups = Vec::from_iter((0..100).map(|_| pick()));
        // All are in groups, every tenth is not, and none is.
        for every in [usize::MAX, 10, 1] {
            let (mut sample, mut all) = (Sample::default(), Sample::default());
            for number in 1..=20_000 {
                let partners =
                    if number % every == 0 { pick() } else { groups[number / 11 % 100].clone() };
                all.add(&partners, 2, 0);
                if number <= SEGMENTS {
                    sample.add(&partners, 2, 0);
                    sample.segments += 1;
                }
            }
            let ratio = sample.extrapolate(20_000, choose(999, 2)) / all.sets.len() as f64;
            assert!((0.85..1.15).contains(&ratio), "{every}: {ratio}");
        }
    }
}
