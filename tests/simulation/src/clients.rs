//! Puts and deletes, and the copying of their records.

use std::collections::BTreeSet;
use std::rc::Rc;

use regrow_catalog::rows::{
    Change, Manifest, Placement, Record, RecordEntry, Segment, Subject, Summary,
};
use regrow_catalog::{Catalog, Commit, Error, Result, Stored};
use regrow_coordinator::decide::copies::Copies;
use regrow_coordinator::decide::placement::{Zones, rank, record_holders};
use regrow_types::{DiskId, Fence, Geometry, RecordId, SegmentId};

use crate::process::Process;
use crate::time::ms;
use crate::world::World;

pub const KEYS: usize = 3;

pub fn subject(world: &World, key: usize) -> Subject {
    Subject::Object(world.pool.id, key.to_string().parse().unwrap())
}

pub fn tombstone(world: &World, key: usize) -> Record {
    Record {
        id: RecordId(world.time.id()),
        revision: 0,
        copies: world.parity_columns as u8 + 1,
        subject: subject(world, key),
        change: Change::Tombstone,
    }
}

pub async fn serve(process: Rc<Process>) {
    let time = &process.world.time;
    loop {
        time.sleep(ms(time.below(3000))).await;
        if time.is_calm() {
            return;
        }
        let key = time.below(KEYS as u64) as usize;
        let own = process.clone();
        process.world.spawn(Some(&process), async move { drop(own.change(key).await) });
    }
}

fn too_few_nodes() -> Error {
    Error::Unavailable("too few nodes".to_owned())
}

impl Process {
    async fn change(&self, key: usize) -> Result<()> {
        let world = &self.world;
        let time = &self.world.time;
        let tombstone = tombstone(world, key);
        let id = tombstone.id;
        let mut event = "delete acknowledged";
        let entry = if time.below(3) == 0 {
            self.catalog.delete_object(&self.prepare(tombstone).await?).await?
        } else {
            event = "put acknowledged";
            let outcome = self.put(tombstone).await;
            while outcome.is_err() && self.catalog.abandon_upload(id).await.is_err() {
                time.sleep(ms(1000)).await;
            }
            Some(outcome?)
        };
        let (Some(entry), mut failed) = (entry, Vec::new()) else { return Ok(()) };
        if self.send(&self.catalog, &entry, &mut failed).await?
            || self.settle(&self.catalog, id, failed).await?
        {
            world.note(event, (key, id, entry.revision));
            crate::check::acknowledge(world, key, &entry.row.record);
        }
        Ok(())
    }

    async fn put(&self, record: Record) -> Result<Stored<RecordEntry>> {
        let segments = self.world.time.pick(&[0u32, 1, 1, 2]);
        let mut last = None;
        for position in 0..segments {
            last = Some(self.write_segment(SegmentId::new(record.id, position), last).await?);
        }
        let summary = Summary { size: segments.into(), checksum: 0, stored_unix_ms: 0 };
        let manifest = Manifest { summary, segment_bytes: 1, attributes: Default::default() };
        let commit = self.prepare(Record { change: Change::Manifest(manifest), ..record }).await?;
        self.catalog.commit_object(&self.world.pool, &commit, last.as_ref()).await
    }

    async fn write_segment(&self, id: SegmentId, previous: Option<Segment>) -> Result<Segment> {
        let k = self.world.data_columns;
        let r = self.world.parity_columns;
        let roster = self.roster();
        let fence = self.fence().await?;
        let mut ranked = rank(roster.open(), &id.0);
        let mut zones = Zones::of(&roster, [], r);
        let mut streams: Vec<(DiskId, u64)> = Vec::new();
        while streams.len() < k + r
            && let Some(node) = zones.take(&mut ranked)
        {
            let run = self.wire.call(node.disk, move |disk| disk.open(fence)).await;
            streams.extend(run.map(|run| (node.disk, run)));
        }
        let open: Vec<DiskId> = streams.iter().map(|&(disk, _)| disk).collect();
        let members = roster.nodes().filter(|node| node.state.is_member()).map(|node| node.disk);
        let disks = open.iter().copied().chain(members.filter(|disk| !open.contains(disk)));
        let disks: Vec<_> = disks.chain(std::iter::repeat(DiskId::default())).take(k + r).collect();
        let place = |&disk: &DiskId| Placement { disk, generation: 1, lost: !open.contains(&disk) };
        let mut segment = Segment {
            id,
            pool: self.world.pool.id,
            geometry: Geometry::full(k + r, k, 1, 0),
            checksums: Vec::new(),
            columns: disks.iter().map(place).collect(),
            generation: 1,
            crowded: Zones::of(&roster, disks, r).is_crowded(),
        };
        (open.len() > k).then_some(()).ok_or_else(too_few_nodes)?;
        self.catalog.begin_segment(self.session.get(), &segment, previous.as_ref()).await?;
        for (index, (disk, run)) in streams.into_iter().enumerate() {
            let column = segment.column_id(index);
            let sealed = self.wire.call(disk, move |disk| disk.seal(column, fence, run)).await;
            segment.columns[index].lost = sealed.is_none();
        }
        segment.checksums = vec![1; k + r];
        let written = segment.columns.iter().filter(|placement| !placement.lost).count();
        (written > k).then_some(segment).ok_or_else(too_few_nodes)
    }

    async fn prepare(&self, record: Record) -> Result<Commit> {
        let old = self.catalog.current_record(&record.subject).await?;
        let preferred: Vec<_> = old.into_iter().flat_map(|old| old.holders.into_keys()).collect();
        let copies = record.copies.into();
        let holders = record_holders(&self.roster(), &record.id.0, &preferred, &[], copies);
        (holders.len() == copies).then_some(Commit { record, holders }).ok_or_else(too_few_nodes)
    }

    pub async fn settle(
        &self,
        catalog: &Catalog,
        id: RecordId,
        mut failed: Vec<DiskId>,
    ) -> Result<bool> {
        for _ in 0..4 {
            let Some(entry) = catalog.record(id).await? else { return Ok(true) };
            let copies = Copies { roster: &self.roster(), written_off: &BTreeSet::new() };
            let (needed, candidates) = copies.shortfall(&entry.row, &failed);
            if needed == 0 {
                return catalog.confirm_holders(id, &[], 0, |disk| copies.counts(disk)).await;
            }
            if candidates.is_empty() {
                break;
            }
            match catalog.add_holders(id, &candidates, needed).await? {
                Some(entry) if !self.send(catalog, &entry, &mut failed).await? => {}
                _ => return Ok(true),
            }
        }
        Ok(false)
    }

    async fn send(
        &self,
        catalog: &Catalog,
        entry: &Stored<RecordEntry>,
        failed: &mut Vec<DiskId>,
    ) -> Result<bool> {
        let copies = Copies { roster: &self.roster(), written_off: &BTreeSet::new() };
        let fence = Fence { revision: entry.revision, ..self.fence().await? };
        let mut synced = Vec::new();
        for (&disk, &has) in &entry.row.holders {
            let is_up = copies.roster.state(disk).is_up();
            if !has && is_up && !failed.contains(&disk) {
                let record = entry.row.record.clone();
                match self.wire.call(disk, move |disk| disk.put_record(record, fence)).await {
                    Some(()) => synced.push(disk),
                    None => failed.push(disk),
                }
            }
        }
        let counts = |disk| copies.counts(disk);
        catalog.confirm_holders(entry.row.record.id, &synced, entry.revision, counts).await
    }
}
