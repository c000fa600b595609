//! The product's calls to nodes, answered by the model disks.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use regrow_catalog::File;

use regrow_segment::{
    Failure, FaultKind, Holder, Identity, Listed, Network, Nodes, Order, Outcome, Pace, Part, Peer,
    PeerTraffic, Prober, Purpose, ScrubProgress, Sink, Source, Stripe, User, rebuild,
};
use regrow_transport::Url;
use regrow_types::{ColumnId, DiskId, Fence, Geometry, RecordId, SegmentDescription};

use crate::column::Column;
use crate::disk::{Answer, Disk};
use crate::flaw::Flaw;
use crate::wire::{Wire, no_answer};
use crate::world::at_once;

/// Small, so that a listing is not a snapshot.
const PAGE: usize = 6;

impl Network for Wire {
    fn connect(&self, _: User) -> Arc<dyn Nodes> {
        Arc::new(self.clone())
    }

    fn prober(&self, url: &Url) -> Answer<Box<dyn Prober>> {
        Ok(Box::new(ModelProber { wire: self.clone(), url: url.to_string() }))
    }
}

#[async_trait]
impl Nodes for Wire {
    async fn list_columns(
        &self,
        peer: &Peer,
        after: Option<ColumnId>,
        with_contents: bool,
    ) -> Answer<Vec<Listed<ColumnId, SegmentDescription>>> {
        let list = move |disk: &mut Disk| {
            let ids = disk.files.iter().filter_map(|file| match *file {
                File::Column(id) if Some(id) > after => Some(id),
                _ => None,
            });
            let page: Vec<_> = ids.take(PAGE).collect();
            let listed = |id| {
                let contents = with_contents.then(|| disk.read_column(id).ok()).flatten();
                let contents = contents.map(|column| column.description.clone());
                Listed { id, damaged: disk.suspects.contains(&File::Column(id)), contents }
            };
            Ok(page.into_iter().map(listed).collect())
        };
        self.call(peer.disk, list).await
    }

    async fn list_records(
        &self,
        peer: &Peer,
        after: Option<RecordId>,
        with_contents: bool,
    ) -> Answer<Vec<Listed<RecordId, Vec<u8>>>> {
        let list = move |disk: &mut Disk| {
            let ids = disk.files.iter().filter_map(|file| match *file {
                File::Record(id) if Some(id) > after => Some(id),
                _ => None,
            });
            let page: Vec<_> = ids.take(PAGE).collect();
            let listed = |id| {
                let contents = with_contents.then(|| disk.read_record(id).ok()).flatten();
                Listed { id, damaged: disk.suspects.contains(&File::Record(id)), contents }
            };
            Ok(page.into_iter().map(listed).collect())
        };
        self.call(peer.disk, list).await
    }

    async fn check_column(
        &self,
        holder: &Holder,
        again: bool,
    ) -> Answer<Option<SegmentDescription>> {
        let id = holder.column;
        if again && self.world.flaw == Some(Flaw::LossIsFinal) {
            let segment = at_once(self.world.catalog().segment(id.segment));
            if segment.is_some_and(|segment| segment.places(id, holder.peer.disk)) {
                return Err(no_answer());
            }
        }
        let is_trusting = !again && self.world.flaw == Some(Flaw::PlacedIsIntact);
        let check = move |disk: &mut Disk| {
            if is_trusting && let Some(column) = disk.columns.get(&id) {
                return Ok(Some(column.description.clone()));
            }
            if !again && disk.suspects.contains(&File::Column(id)) {
                return Err(Failure::new(FaultKind::Damaged, "an earlier read found it damaged"));
            }
            Ok(Some(disk.read_column(id)?.description.clone()))
        };
        self.call(holder.peer.disk, check).await
    }

    async fn read_record(&self, peer: &Peer, id: RecordId) -> Answer<Option<Vec<u8>>> {
        self.call(peer.disk, move |disk| disk.read_record(id).map(Some)).await
    }

    async fn put_record(
        &self,
        peer: &Peer,
        fence: Fence,
        id: RecordId,
        body: Vec<u8>,
        _: bool,
    ) -> Answer<()> {
        self.call(peer.disk, move |disk| disk.put_record(id, &body, fence)).await
    }

    async fn keep_column(&self, holder: &Holder, fence: Fence) -> Answer<()> {
        let id = holder.column;
        self.call(holder.peer.disk, move |disk| disk.keep(id, fence)).await
    }

    async fn delete_files(
        &self,
        peer: &Peer,
        fence: Fence,
        columns: Vec<ColumnId>,
        records: Vec<RecordId>,
    ) -> Answer<()> {
        let files =
            columns.into_iter().map(File::Column).chain(records.into_iter().map(File::Record));
        self.call(peer.disk, move |disk| disk.delete(files.collect(), fence)).await
    }

    async fn scrub(&self, peer: &Peer) -> Answer<BoxStream<'static, Answer<ScrubProgress>>> {
        let damaged_files = self.call(peer.disk, |disk| Ok(disk.scrub())).await?;
        Ok(stream::iter([Ok(ScrubProgress { bytes: 0, damaged_files })]).boxed())
    }

    async fn write_column(
        &self,
        holder: &Holder,
        fence: Fence,
        _: Geometry,
        _: Purpose,
    ) -> Answer<Box<dyn Sink>> {
        let disk = holder.peer.disk;
        let run = self.call(disk, move |disk| disk.open(fence)).await?;
        Ok(Box::new(ModelSink {
            wire: self.clone(),
            disk,
            id: holder.column,
            fence,
            run,
            stripes: Vec::new(),
        }))
    }

    fn read_column(&self, holder: Holder, part: Part) -> Box<dyn Source> {
        Box::new(ModelSource { wire: self.clone(), holder, part })
    }

    async fn rebuild_on_target(
        &self,
        order: &Order,
        _: u64,
        pace: &dyn Pace,
        _: &(dyn Fn(PeerTraffic) + Sync),
    ) -> Outcome {
        rebuild(self, order, None, pace).await
    }

    fn is_saturated(&self) -> bool {
        false
    }

    fn take_traffic(&self) -> Vec<PeerTraffic> {
        Vec::new()
    }
}

/// Its calls are never slow or lost, so that it is known how long a detection may take.
struct ModelProber {
    wire: Wire,
    url: String,
}

#[async_trait]
impl Prober for ModelProber {
    async fn identify(&mut self, _: bool) -> Answer<Identity> {
        let Wire { world, host } = &self.wire;
        world.time.wait_up_to(8).await;
        let now = world.time.now();
        let disks = world.disks.read();
        let disk = disks.values().find(|disk| disk.mounted && disk.row.url == self.url);
        let answers = |disk: &&Disk| match world.flaw {
            Some(Flaw::HeardIsReachable) => disk.condition(*host, now).is_some(),
            _ => disk.answers(*host, now),
        };
        Ok(disk.filter(answers).ok_or_else(no_answer)?.identity())
    }
}

struct ModelSink {
    wire: Wire,
    disk: DiskId,
    id: ColumnId,
    fence: Fence,
    /// The run of the node that has accepted the column.
    run: u64,
    stripes: Vec<Bytes>,
}

#[async_trait]
impl Sink for ModelSink {
    async fn write(&mut self, stripe: Bytes) -> Answer<()> {
        self.wire.world.time.wait_up_to(200).await;
        self.stripes.push(stripe);
        Ok(())
    }

    async fn seal(&mut self, description: &SegmentDescription) -> Answer<()> {
        let Self { id, fence, run, .. } = *self;
        let column = Column::new(id, description.clone(), std::mem::take(&mut self.stripes));
        self.wire.call(self.disk, move |disk| disk.seal(id, column, fence, run)).await
    }
}

struct ModelSource {
    wire: Wire,
    holder: Holder,
    part: Part,
}

#[async_trait]
impl Source for ModelSource {
    async fn next(&mut self, stripes: Range<usize>) -> Answer<Stripe> {
        let id = self.holder.column;
        let column =
            self.wire.call(self.holder.peer.disk, move |disk| disk.read_column(id)).await?;
        Ok(column.stripe(stripes.start, &self.part))
    }

    /// There are no connections, so the next call is as good as a new one.
    fn reconnect(&mut self) {}
}
