//! The leader's rounds. One that has begun runs on after its term, as in a paused process.

use std::collections::BTreeMap;
use std::rc::Rc;

use regrow_catalog::rows::Duty;
use regrow_catalog::{Catalog, File, Result, Revision};
use regrow_coordinator::decide::garbage::{Ages, Disposal, disposal, is_due, is_unread};
use regrow_coordinator::decide::liveness::Liveness;
use regrow_types::{ColumnId, DiskId, Fence};

use crate::process::Process;
use crate::time::ms;
use crate::world::Flaw;

pub struct Leader {
    pub process: Rc<Process>,
    pub catalog: Catalog,
    pub epoch: u64,
}

pub fn spawn(process: &Rc<Process>) {
    each_round(process, || Ages::new(ms(500)), Leader::collect);
    each_round(process, BTreeMap::new, Leader::take_inventories);
    each_round(process, || (), async |leader, _| leader.settle_records().await);
    each_round(process, || false, Leader::repair);
}

/// `memory` makes what a duty remembers within one term.
fn each_round<M: 'static>(
    process: &Rc<Process>,
    memory: fn() -> M,
    round: impl AsyncFn(&Leader, &mut M) -> Result<()> + 'static,
) {
    let own = process.clone();
    process.world.spawn(Some(process), async move {
        let time = &own.world.time;
        loop {
            time.sleep(ms(300)).await;
            let Some(term) = own.term.get() else { continue };
            let catalog = own.catalog.fenced(term);
            let leader = Leader { process: own.clone(), catalog, epoch: term.epoch };
            let mut memory = memory();
            while own.term.get() == Some(term) {
                round(&leader, &mut memory).await.ok();
                time.sleep(ms(200 + time.below(1200))).await;
            }
        }
    });
}

impl Leader {
    pub fn fence(&self, revision: Revision) -> Fence {
        Fence { epoch: self.epoch, revision, ..Fence::default() }
    }

    async fn collect(&self, ages: &mut Ages) -> Result<()> {
        let (catalog, process) = (&self.catalog, &self.process);
        let ripe = ages.ripe(catalog.revision().await?, process.clock());
        for (version, upload) in catalog.uploads().await? {
            if !catalog.is_open(upload.session).await? {
                catalog.abandon_upload(version).await?;
            }
        }
        for (id, retired) in catalog.retired(None).await? {
            if is_unread(&retired, ripe, false) && catalog.collect(id, &retired.row).await? {
                process.world.note("version collected", id);
            }
        }
        for node in process.roster().nodes() {
            match disposal(node) {
                Disposal::Delete => self.empty_trash(node.disk, true).await?,
                Disposal::Drop => self.empty_trash(node.disk, false).await?,
                Disposal::Release if catalog.holds_nothing(node.disk).await? => {
                    catalog.set_duty(node.disk, &[node.duty], Duty::Released).await?
                }
                Disposal::Wait if process.world.flaw == Some(Flaw::TrashDroppedUnseen) => {
                    self.empty_trash(node.disk, false).await?
                }
                _ => {}
            }
        }
        for subject in catalog.tombstones(None).await? {
            catalog.collect_tombstone(&subject).await?;
        }
        Ok(())
    }

    async fn empty_trash(&self, disk: DiskId, on_node: bool) -> Result<()> {
        let synced = self.catalog.revision().await?;
        let mut page = self.catalog.trash(disk, None).await?;
        let flawed = self.process.world.flaw == Some(Flaw::PendingIsTrash);
        page.retain(|entry| is_due(&entry.trash, synced, self.epoch + u64::from(flawed)));
        let files: Vec<File> = page.iter().map(|entry| entry.file).collect();
        if !on_node || files.is_empty() || self.delete(disk, files, synced).await {
            self.catalog.clear_trash(disk, &page).await?;
        }
        Ok(())
    }

    async fn delete(&self, disk: DiskId, files: Vec<File>, revision: Revision) -> bool {
        let fence = self.fence(revision);
        self.process.world.note("delete sent", (disk, &files, fence));
        self.process.call(disk, move |disk| disk.delete(files, fence)).await.is_some()
    }

    async fn take_inventories(
        &self,
        taken: &mut BTreeMap<DiskId, ((u64, u64), bool)>,
    ) -> Result<()> {
        let (roster, stamps) = (self.process.roster(), self.process.stamps.borrow().clone());
        for (disk, stamp) in stamps {
            let Some(node) = roster.get(disk).filter(|node| node.is_up()) else { continue };
            let stamp = (stamp, node.duty == Duty::Released);
            if taken.get(&disk) != Some(&stamp) && self.take_inventory(disk, stamp.1).await? {
                taken.insert(disk, stamp);
            }
        }
        Ok(())
    }

    async fn take_inventory(&self, disk: DiskId, purge: bool) -> Result<bool> {
        let (catalog, started) = (&self.catalog, self.catalog.revision().await?);
        let Some(mut files) = self.process.call(disk, |disk| Some(disk.files.clone())).await else {
            return Ok(false);
        };
        if purge {
            let nodes = catalog.nodes().await?;
            let done =
                nodes.iter().any(|node| (node.row.disk, node.row.duty) == (disk, Duty::Released))
                    && self.delete(disk, Vec::from_iter(files), catalog.revision().await?).await;
            if done {
                catalog.set_duty(disk, &[Duty::Released], Duty::Active).await?;
            }
            return Ok(done);
        }
        for (segment, held) in catalog.held(disk, None).await? {
            let (index, generation) = (held.row.index, held.row.placement.generation);
            let column = ColumnId { segment, index, generation };
            if !files.remove(&File::Column(column)) && held.row.sealed && held.revision <= started {
                catalog.set_lost(column, disk, true).await?;
            }
        }
        for (id, synced) in catalog.copies(disk, None).await? {
            if !files.contains(&File::Record(id)) && synced.row && synced.revision <= started {
                catalog.mark_copy_lost(id, disk).await?;
            }
        }
        for file in files {
            if let File::Column(column) = file {
                catalog.account_for(column, disk).await?;
            }
        }
        Ok(true)
    }

    async fn settle_records(&self) -> Result<()> {
        let (catalog, process) = (&self.catalog, &self.process);
        let (roster, rows) = (process.roster(), process.rows.borrow().clone());
        let mut ids: Vec<_> = catalog.unsettled(None).await?.iter().map(|&(id, _)| id).collect();
        for row in rows {
            let dead = roster.liveness(row.disk) == Liveness::Dead;
            if dead != row.dead {
                catalog.set_dead(row.disk, dead).await?;
            }
            if !roster.keeps_records(row.disk) {
                ids.extend(catalog.copies(row.disk, None).await?.iter().map(|&(id, _)| id));
            }
        }
        for id in ids {
            process.settle(catalog, id, Vec::new()).await?;
        }
        Ok(())
    }
}
