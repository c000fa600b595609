//! The leader's rounds. One that has begun runs on after its term, as in a paused process.

use std::collections::BTreeMap;
use std::rc::Rc;

use regrow_catalog::rows::Duty;
use regrow_catalog::{Catalog, Revision};
use regrow_coordinator::decide::disk::Intent;
use regrow_coordinator::decide::garbage::{Ages, Disposal, disposal, is_due, is_unread};
use regrow_coordinator::files::gate::{Gate, Stuck};
use regrow_coordinator::files::{Nodes, inventory};
use regrow_types::{DiskId, Fence};

use crate::network::Remote;
use crate::process::Process;
use crate::time::ms;
use crate::world::Flaw;

pub type Result<T> = std::result::Result<T, regrow_coordinator::Error>;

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

    pub fn nodes(&self) -> Remote<'_> {
        let Process { world, wire, .. } = &*self.process;
        Remote { wire, epoch: self.epoch, began: world.time.now(), flaw: world.flaw }
    }

    async fn collect(&self, ages: &mut Ages) -> Result<()> {
        let catalog = &self.catalog;
        let process = &self.process;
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
            match disposal(node.state) {
                Disposal::Examine if process.world.flaw == Some(Flaw::NoGate) => {
                    self.empty_trash_blindly(node.disk).await?
                }
                Disposal::Examine => self.examine_trash(node.disk).await,
                Disposal::Drop => catalog.drop_trash(node.disk).await?,
                Disposal::Release if catalog.holds_nothing(node.disk).await? => {
                    process.world.disk(node.disk).past.was_released = true;
                    let duties = [Duty::Active, Duty::Draining];
                    catalog.set_duty(node.disk, &duties, Duty::Released).await?
                }
                Disposal::Wait if process.world.flaw == Some(Flaw::TrashDroppedUnseen) => {
                    catalog.clear_trash(node.disk, &catalog.trash(node.disk, None).await?).await?
                }
                _ => {}
            }
        }
        for subject in catalog.tombstones(None).await? {
            catalog.collect_tombstone(&subject).await?;
        }
        Ok(())
    }

    /// A disk on which this fails does not hold up the others.
    async fn examine_trash(&self, disk: DiskId) {
        let flawed = self.process.world.flaw == Some(Flaw::PendingIsTrash);
        let epoch = self.epoch + u64::from(flawed);
        let gate = Gate { catalog: &self.catalog, nodes: &self.nodes(), epoch, disk };
        gate.pass(&mut Stuck::new()).await.ok();
    }

    async fn empty_trash_blindly(&self, disk: DiskId) -> Result<()> {
        let nodes = self.nodes();
        let synced = self.catalog.revision().await?;
        let mut page = self.catalog.trash(disk, None).await?;
        page.retain(|entry| is_due(&entry.trash, synced, self.epoch));
        nodes.delete(disk, &Vec::from_iter(page.iter().map(|entry| entry.file)), synced).await?;
        Ok(self.catalog.clear_trash(disk, &page).await?)
    }

    async fn take_inventories(
        &self,
        taken: &mut BTreeMap<DiskId, ((u64, u64), bool)>,
    ) -> Result<()> {
        let roster = self.process.roster();
        let stamps = self.process.stamps.borrow().clone();
        for (disk, stamp) in stamps {
            let state = roster.state(disk);
            let stamp = (stamp, state.intent == Intent::Released);
            if !state.serves() || taken.get(&disk) == Some(&stamp) {
                continue;
            }
            let world = &self.process.world;
            let rolled_back = world.disk(disk).past.rolled_back.clone();
            if inventory::take(&self.catalog, &self.nodes(), disk).await.is_ok() {
                taken.insert(disk, stamp);
                world.disk(disk).past.inventoried.extend(rolled_back);
            }
        }
        Ok(())
    }

    async fn settle_records(&self) -> Result<()> {
        let catalog = &self.catalog;
        let process = &self.process;
        let roster = process.roster();
        let rows = process.rows.borrow().clone();
        let mut ids: Vec<_> = catalog.unsettled(None).await?.iter().map(|&(id, _)| id).collect();
        for row in rows {
            let dead = roster.state(row.disk).given_up;
            if dead != row.dead {
                catalog.set_dead(row.disk, dead).await?;
            }
            if !roster.state(row.disk).keeps_records() {
                ids.extend(catalog.copies(row.disk, None).await?.iter().map(|&(id, _)| id));
            }
        }
        for id in ids {
            process.settle(catalog, id, Vec::new()).await?;
        }
        Ok(())
    }
}
