//! The calls from a coordinator to the model nodes: slow, sometimes cut, and apt to arrive late.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::{Mutex, RwLock};
use regrow_catalog::rows::Segment;
use regrow_catalog::{File, Revision};
use regrow_coordinator::Error;
use regrow_coordinator::decide::Roster;
use regrow_coordinator::files::{Finding, Listed, Nodes, Rigor};
use regrow_types::{ColumnId, DiskId, Fence, RecordId, SegmentDescription};

use crate::disk::Disk;
use crate::time::Time;
use crate::world::Flaw;

/// Small, so that a listing is not a snapshot.
const PAGE: usize = 6;

/// A call whose sender has given up on it.
pub struct LateCall {
    pub disk: DiskId,
    pub run: u64,
    pub request: Box<dyn FnOnce(&mut Disk) + Send>,
}

pub struct Wire {
    pub time: Time,
    pub disks: Arc<RwLock<BTreeMap<DiskId, Disk>>>,
    pub late_calls: Arc<Mutex<Vec<LateCall>>>,
    /// Which of the two hosts the coordinator runs on.
    pub host: usize,
    pub roster: Mutex<Arc<Roster>>,
}

impl Wire {
    /// `None` if it was refused or not answered. It may then have happened, or happen much later.
    pub async fn call<T: Send>(
        &self,
        id: DiskId,
        request: impl FnOnce(&mut Disk) -> Option<T> + Send + 'static,
    ) -> Option<T> {
        let time = &self.time;
        time.travel().await;
        let answer = {
            let mut disks = self.disks.write();
            let disk = disks.get_mut(&id).filter(|disk| disk.serves(self.host, time.now()))?;
            if time.mishap(3) {
                let request = Box::new(move |disk: &mut Disk| drop(request(disk)));
                self.late_calls.lock().push(LateCall { disk: id, run: disk.run, request });
                return None;
            }
            request(disk)
        };
        time.travel().await;
        answer.filter(|_| !time.mishap(1))
    }
}

/// The nodes as the product's gate, inventory and recheck see them.
pub struct Remote<'a> {
    pub wire: &'a Wire,
    pub epoch: u64,
    /// When the work began that these calls are for.
    pub began: Duration,
    pub flaw: Option<Flaw>,
}

impl Remote<'_> {
    fn fence(&self, revision: Revision) -> Fence {
        Fence { epoch: self.epoch, revision, ..Fence::default() }
    }
}

fn answered<T>(answer: Option<T>) -> Result<T, Error> {
    answer.ok_or_else(|| Error::Unavailable("the call failed".to_owned()))
}

#[async_trait]
impl Nodes for Remote<'_> {
    fn roster(&self) -> Arc<Roster> {
        self.wire.roster.lock().clone()
    }

    async fn files(&self, disk: DiskId, after: Option<File>) -> Result<Vec<Listed>, Error> {
        let list = move |disk: &mut Disk| {
            let rest = disk.files.iter().filter(|&&file| Some(file) > after);
            let listed = |&file| Listed { file, damaged: disk.suspects.contains(&file) };
            Some(rest.take(PAGE).map(listed).collect())
        };
        answered(self.wire.call(disk, list).await)
    }

    async fn check_column(
        &self,
        disk: DiskId,
        column: ColumnId,
        segment: &Segment,
        rigor: Rigor,
    ) -> Finding<SegmentDescription> {
        let file = File::Column(column);
        let remembers = rigor == Rigor::Remembered;
        let is_trusting = remembers && self.flaw == Some(Flaw::PlacedIsIntact);
        let check = move |disk: &mut Disk| {
            let is_known_bad = remembers && disk.suspects.contains(&file);
            Some(is_trusting || (!is_known_bad && disk.read(file)))
        };
        match self.wire.call(disk, check).await {
            Some(true) => Finding::Intact(SegmentDescription {
                code: Vec::new(),
                geometry: segment.geometry,
                checksums: segment.checksums.clone(),
            }),
            Some(false) => Finding::Bad,
            None => Finding::Unknown,
        }
    }

    async fn read_record(&self, disk: DiskId, id: RecordId) -> Finding<Vec<u8>> {
        let found = self.wire.call(disk, move |disk| Some(disk.read_record(id))).await;
        found.map_or(Finding::Unknown, |body| body.map_or(Finding::Bad, Finding::Intact))
    }

    async fn put_record(
        &self,
        disk: DiskId,
        id: RecordId,
        body: Vec<u8>,
        revision: Revision,
    ) -> Result<(), Error> {
        let fence = self.fence(revision);
        answered(self.wire.call(disk, move |disk| disk.put_body(id, &body, fence)).await)
    }

    async fn keep(&self, disk: DiskId, column: ColumnId, revision: Revision) -> Result<(), Error> {
        let fence = self.fence(revision);
        answered(self.wire.call(disk, move |disk| disk.keep(column, fence)).await)
    }

    async fn delete(&self, disk: DiskId, files: &[File], revision: Revision) -> Result<(), Error> {
        let fence = self.fence(revision);
        let files = files.to_vec();
        let began = self.began;
        answered(self.wire.call(disk, move |disk| disk.delete(files, fence, began)).await)
    }
}
