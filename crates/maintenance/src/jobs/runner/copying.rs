//! Copies each group of a rewrite into new blobs, a few segments at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use async_trait::async_trait;
use futures::TryStreamExt;
use parking_lot::Mutex;
use regrow_catalog::model::{Extent, Ranges, slice};
use regrow_catalog::rows::{Relocation, Task};
use regrow_cluster::capacity::{Capacity, Shape};
use regrow_cluster::{Error, Result};
use regrow_objects::BlobWriter;
use regrow_objects::records::Committer;
use regrow_segment::{Pace, Purpose, Stopped};
use regrow_types::{BlobId, PoolName, RecordId, VersionId};
use tokio::time::Instant;

use super::state::{Runner, SAVE_INTERVAL};
use crate::jobs::throttle::JobPace;
use crate::rewrite::backlog::{Backlog, PoolBacklog};
use crate::rewrite::groups::Group;
use crate::rewrite::reader::{Interruption, Reader};
use crate::rewrite::relocate::Mover;
use crate::survey;

const STEP_SEGMENTS: u64 = 4;
/// They are all listed in one row of the catalog.
const STEP_EXTENTS: usize = 4096;
/// Each step commits an object's whole entry, so an object of terabytes takes longer steps.
const MOST_STEPS: u64 = 256;
/// A longer repair makes it give up the blob that it is writing.
const LONGEST_YIELD: Duration = Duration::from_secs(60);

pub struct Copier<'a> {
    runner: &'a Runner<'a>,
    pub committer: Committer,
    /// The blobs that it could not read whole.
    unread: BTreeSet<BlobId>,
    failed_pools: BTreeMap<PoolName, Error>,
    /// What it may still write before it waits for old files to go. `None` until the room is measured.
    allowance_bytes: Option<u64>,
}

/// How a step gets its room on the nodes. Each is tried after the one before has found none.
#[derive(Clone, Copy, PartialEq)]
enum Room {
    Plenty,
    /// One segment at a time, each after the old files of the last have gone.
    Scarce,
    /// On full disks a delete frees nothing until its pack is rewritten. So one blob at a time may
    /// use the room that is kept for repair, and gives back more before the next.
    Borrowed,
}

fn length(extents: &[Extent]) -> u64 {
    extents.iter().map(|extent| extent.length).sum()
}

/// What `extents` have of the bytes that `allowed` gives for their blobs.
fn restrict(extents: &[Extent], allowed: &BTreeMap<BlobId, Ranges>) -> Vec<Extent> {
    let shares = |extent: &Extent| match allowed.get(&extent.blob.id) {
        Some(ranges) => {
            ranges.within(extent.range()).map(|range| Extent::new(&extent.blob, range)).collect()
        }
        None => vec![extent.clone()],
    };
    extents.iter().flat_map(shares).collect()
}

#[async_trait]
impl Pace for Copier<'_> {
    async fn admit(&self, bytes: u64) -> std::result::Result<(), Stopped> {
        let Runner { leader, resources, worker, .. } = *self.runner;
        let started = Instant::now();
        while resources.repairs.are_running() {
            if started.elapsed() >= LONGEST_YIELD || worker.cancel.is_cancelled() {
                return Err(Stopped);
            }
            tokio::time::sleep(SAVE_INTERVAL).await;
        }
        JobPace { throttle: &resources.throttle, cluster: &leader.cluster, cancel: &worker.cancel }
            .admit(bytes)
            .await
    }
}

impl<'a> Copier<'a> {
    pub fn new(runner: &'a Runner<'a>) -> Self {
        let Runner { leader, resources, worker, .. } = *runner;
        let nodes = worker.progress.nodes.clone();
        let committer = Committer::new(
            leader.cluster.clone(),
            leader.catalog.clone(),
            nodes,
            resources.settings.delete_grace,
        );
        Self {
            runner,
            committer,
            unread: BTreeSet::new(),
            failed_pools: BTreeMap::new(),
            allowance_bytes: None,
        }
    }

    fn mover(&self) -> Mover<'_> {
        Mover {
            cluster: &self.runner.leader.cluster,
            catalog: &self.runner.leader.catalog,
            committer: &self.committer,
        }
    }

    fn reader(&self) -> Reader<'_> {
        Reader {
            cluster: &self.runner.leader.cluster,
            nodes: &self.runner.worker.progress.nodes,
            pace: self,
        }
    }

    pub fn is_complete(&self) -> bool {
        self.unread.is_empty() && self.failed_pools.is_empty()
    }

    /// Gives the pools another chance that have failed for a passing cause. Returns their names.
    pub fn forgive_outages(&mut self) -> BTreeSet<PoolName> {
        let is_outage = |_: &PoolName, error: &mut Error| matches!(error, Error::Unavailable(_));
        self.failed_pools.extract_if(.., is_outage).map(|(name, _)| name).collect()
    }

    /// Waits while the jobs are paused or a repair is at work. Returns false if the job is cancelled.
    pub async fn take_turn(&self) -> bool {
        while !self.runner.worker.cancel.is_cancelled() && self.admit(0).await.is_err() {}
        !self.runner.worker.cancel.is_cancelled()
    }

    fn count(&self, objects: Vec<VersionId>, seen: &mut BTreeSet<VersionId>) {
        let new = objects.into_iter().filter(|&object| seen.insert(object)).count();
        self.runner.worker.progress.update(|job| job.compacted.objects += new as u64);
    }

    /// Goes on with what an interrupted job has begun, unless its new blob has come to harm since.
    pub async fn finish_relocations(&self) -> Result<()> {
        let (cluster, catalog) = (&self.runner.leader.cluster, &self.runner.leader.catalog);
        for relocation in catalog.relocations().await? {
            let mut is_readable = true;
            for (id, _) in relocation.blob.segments(0..relocation.blob.bytes) {
                let roster = &cluster.view().roster;
                is_readable &= catalog.segment(id).await?.is_some_and(|segment| {
                    segment.columns.iter().filter(|&&column| !roster.is_safe(column)).count()
                        < segment.parity_columns()
                });
            }
            if is_readable {
                self.count(self.mover().relocate(&relocation).await?, &mut BTreeSet::new());
            } else {
                catalog.end_relocation(relocation.blob.id).await?;
            }
        }
        Ok(())
    }

    pub async fn vacate(&mut self, records: &[RecordId], copies: u8) -> Result<()> {
        if self.take_turn().await {
            let moved = self.mover().vacate(records, copies).await?;
            // Here a change of code rewrites no data, and must not seem to have got further than it has.
            if matches!(self.runner.task, Task::Compact { .. }) {
                self.count(moved, &mut BTreeSet::new());
            }
        }
        Ok(())
    }

    /// Returns whether a pool that has deferred some of its work has got on with the rest.
    pub async fn work_through(&mut self, backlog: &Backlog) -> Result<bool> {
        let progress = &self.runner.worker.progress;
        let moved_objects = || progress.update(|job| job.compacted.objects);
        let mut has_more = false;
        let own_bytes: u64 =
            backlog.pools.values().flat_map(|pool| &pool.groups).map(Group::bytes).sum();
        let mut remaining_bytes = backlog.with_likely_rest(own_bytes);
        for pool in backlog.pools.values() {
            let moved_before = moved_objects();
            for group in &pool.groups {
                progress.update(|job| {
                    (job.remaining_bytes, job.remaining_payload_bytes) =
                        (remaining_bytes, remaining_bytes)
                });
                remaining_bytes -= group.bytes();
                if self.failed_pools.contains_key(&pool.pool.name) || !self.take_turn().await {
                    continue;
                }
                match self.copy_group(pool, group, backlog).await {
                    Ok(()) => {}
                    Err(error @ Error::Catalog(_)) => return Err(error),
                    Err(error) => {
                        self.failed_pools.insert(pool.pool.name.clone(), error);
                        // The nodes have changed, and waiting for old files may now be in vain.
                        self.allowance_bytes = None;
                    }
                }
            }
            has_more |= pool.deferred > 0 && moved_objects() > moved_before;
        }
        progress.update(|job| job.remaining_bytes = remaining_bytes);
        Ok(has_more)
    }

    async fn copy_group(
        &mut self,
        pool: &PoolBacklog,
        group: &Group,
        backlog: &Backlog,
    ) -> Result<()> {
        let runner = self.runner;
        let segment_bytes = pool.rules.segment_bytes;
        let step_bytes =
            segment_bytes * STEP_SEGMENTS.max(group.bytes() / segment_bytes / MOST_STEPS);
        let mut rest = self.still_used(&group.extents).await?;
        let is_lost =
            |extent: &&Extent| extent.segments().any(|(id, _)| backlog.lost.contains(&id));
        let mut suspects: BTreeSet<BlobId> =
            rest.iter().filter(is_lost).map(|extent| extent.blob.id).collect();
        let mut probed = BTreeSet::new();
        let mut room = Room::Plenty;
        let mut moved = BTreeSet::new();
        while !rest.is_empty() && self.take_turn().await {
            let now = runner.leader.cluster.pool_by_id(pool.pool.id).await?;
            if now.is_none_or(|now| now.code != pool.pool.code) {
                return Err(Error::Unavailable("its code has changed meanwhile".to_owned()));
            }

            if let Some(&blob) = suspects.first() {
                if let Some(readable) = self.readable(blob, probed.contains(&blob)).await? {
                    rest = restrict(&rest, &[(blob, readable)].into());
                    probed.extend(suspects.pop_first());
                }
                continue;
            }
            let bytes = match room {
                Room::Plenty => self.allow(pool, step_bytes.min(length(&rest))).await?,
                Room::Scarce => segment_bytes,
                Room::Borrowed => {
                    length(rest.chunk_by(|a, b| a.blob.id == b.blob.id).next().unwrap_or(&[]))
                        .min(segment_bytes)
                }
            };
            let bytes = bytes.min(length(&rest[..rest.len().min(STEP_EXTENTS)]));
            let step = slice(&rest, 0..bytes);
            match self
                .copy(
                    pool,
                    &step,
                    if room == Room::Borrowed { Purpose::Repair } else { Purpose::Put },
                )
                .await
            {
                Ok(Ok(relocation)) => {
                    self.count(self.mover().relocate(&relocation).await?, &mut moved);
                    runner.worker.progress.update(|job| {
                        job.compacted.bytes += length(&step);
                        job.remaining_bytes = job.remaining_bytes.saturating_sub(length(&step));
                    });
                    rest = slice(&rest, bytes..u64::MAX);
                    if room != Room::Plenty {
                        runner.await_deletion().await?;
                        room = Room::Scarce;
                    }
                }
                Ok(Err(Interruption::Stopped)) => {}
                Ok(Err(Interruption::Unreadable(blob, _))) => {
                    rest = self.still_used(&rest).await?;
                    suspects.insert(blob);
                }
                Err(Error::Exhausted(_)) if room == Room::Plenty => {
                    runner.await_deletion().await?;
                    room = Room::Scarce;
                }
                Err(Error::Exhausted(_))
                    if room == Room::Scarce && self.frees_room(pool, group)? =>
                {
                    room = Room::Borrowed
                }
                Err(error) => return Err(error),
            }
        }
        if rest.is_empty() && probed.is_disjoint(&self.unread) {
            runner.worker.progress.update(|job| {
                job.compacted.reclaimed_bytes += pool.with_parity(group.dead_bytes())
            });
        }
        Ok(())
    }

    /// How much of `wanted_bytes` the next step should write. Old and new files together take at
    /// most half of the free room, or one segment, so that puts keep the rest.
    async fn allow(&mut self, pool: &PoolBacklog, wanted_bytes: u64) -> Result<u64> {
        let segment_bytes = pool.rules.segment_bytes;
        let least_bytes = wanted_bytes.min(segment_bytes);
        let allowance_bytes = match self.allowance_bytes {
            Some(bytes) if bytes >= least_bytes => bytes,
            spent => {
                if spent.is_some() {
                    match self.runner.await_deletion().await {
                        // A long get or an absent node may slow the job, but must not end it.
                        Ok(()) | Err(Error::Unavailable(_)) => {}
                        Err(error) => return Err(error),
                    }
                }
                let code = &pool.codec.code;
                let shape = Shape { data_columns: code.k(), parity_columns: code.r() };
                Capacity::of(&self.runner.leader.cluster.view().roster).usable_bytes(shape) / 2
            }
        };
        let bytes = if wanted_bytes <= allowance_bytes {
            wanted_bytes
        } else {
            least_bytes.max(allowance_bytes / segment_bytes * segment_bytes)
        };
        self.allowance_bytes = Some(allowance_bytes.saturating_sub(bytes));
        Ok(bytes)
    }

    fn frees_room(&self, pool: &PoolBacklog, group: &Group) -> Result<bool> {
        let old = self.runner.leader.cluster.codecs.get(&group.extents[0].blob.code)?;
        let (old, new) = (&old.code, &pool.codec.code);
        let stored_bytes = (group.bytes() + group.dead_bytes()) * old.n() as u64 / old.k() as u64;
        Ok(group.bytes() * new.n() as u64 / (new.k() as u64) < stored_bytes)
    }

    /// Objects may have been deleted since the group was planned.
    async fn still_used(&self, extents: &[Extent]) -> Result<Vec<Extent>> {
        let mut used = BTreeMap::new();
        for blob in BTreeSet::from_iter(extents.iter().map(|extent| extent.blob.id)) {
            let references = self.runner.leader.catalog.references(blob).await?;
            used.insert(blob, references.iter().flat_map(|(_, it)| it.ranges.iter()).collect());
        }
        Ok(restrict(extents, &used))
    }

    /// What can be read of a blob that has failed. One that fails `again` after that is given up.
    async fn readable(&mut self, blob: BlobId, again: bool) -> Result<Option<Ranges>> {
        let Some((readable, failure)) = self.reader().probe(blob).await? else { return Ok(None) };
        let is_given_up = again && !readable.is_empty();
        if failure.is_some() || is_given_up {
            self.unread.insert(blob);
        }
        failure.inspect(|error| self.runner.worker.progress.remark(error.to_string()));
        Ok(Some(if is_given_up { Ranges::default() } else { readable }))
    }

    /// Writes one new blob. The inner error is one of reading.
    async fn copy(
        &self,
        pool: &PoolBacklog,
        extents: &[Extent],
        purpose: Purpose,
    ) -> Result<std::result::Result<Relocation, Interruption>> {
        let mut writer = BlobWriter::new(&self.committer, &pool.pool, pool.rules.segment_bytes)?;
        writer.wide_from_bytes = pool.rules.wide_from_bytes.filter(|_| pool.may_widen);
        writer.needs_all_columns = true;
        let reader = self.reader();
        let interruption = Mutex::new(None);
        let data = reader.read(extents)?.map_err(|cause| {
            *interruption.lock() = Some(cause);
            Error::Stalled
        });
        let outcome = writer.write_all(data, length(extents), purpose).await;
        if let Some(interruption) = interruption.into_inner() {
            return Ok(Err(interruption));
        }
        outcome?;
        let written = writer.written().expect("a step has bytes");
        let sources = extents.iter().map(|extent| (extent.blob.id, extent.range())).collect();
        let relocation = Relocation { blob: (*written.blob).clone(), sources };
        self.runner.leader.catalog.begin_relocation(&written, &relocation).await?;
        writer.note_committed();
        Ok(Ok(relocation))
    }

    /// Reports what could not be read or written, and returns whether all has been rewritten.
    pub async fn account(&self) -> Result<bool> {
        for (pool, error) in &self.failed_pools {
            self.runner.worker.progress.conclude(format!("pool {pool} is not rewritten: {error}"));
        }
        if !self.unread.is_empty() {
            let mut lost = survey::lost_segments(&self.runner.leader.cluster).await?;
            lost.retain(|segment| self.unread.contains(&segment.blob()));
            self.runner.name_lost(lost).await?;
            let count = self.unread.len();
            self.runner.worker.progress.conclude(format!(
                "{count} segments could not be read whole, and keep the objects that were not"
            ));
        }
        Ok(self.is_complete())
    }
}
