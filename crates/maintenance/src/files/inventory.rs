//! Compares what a disk has with what the catalog places on it.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt};
use regrow_catalog::model::{Record, Slot, Value};
use regrow_catalog::rows::{self, Duty, Stray};
use regrow_catalog::{Catalog, File, Revision};
use regrow_cluster::Result;
use regrow_cluster::listing::{self, Cursor, Listing, paged};
use regrow_types::{ColumnId, DiskId, RecordId};

use super::{Disks, Finding, SET_ASIDE, split_record};

type Listed = regrow_segment::Listed<File, ()>;

/// A file that the catalog places on the disk.
struct Placed {
    file: File,
    /// Whether it must have been there when the inventory began.
    due: bool,
    known_lost: bool,
}

struct Inventory<'a> {
    catalog: &'a Catalog,
    disks: Disks<'a>,
    disk: DiskId,
}

/// Marks what the disk lacks as lost, and returns how many files that is. An extra file goes to
/// the trash, where the gate decides about it, or is listed as a stray if nothing explains it.
pub async fn take(catalog: &Catalog, disks: Disks<'_>, disk: DiskId) -> Result<u64> {
    let inventory = Inventory { catalog, disks, disk };
    let released = catalog.node(disk).await?.is_some_and(|node| node.duty == Duty::Released);
    let (losses, unexplained) = inventory.compare().await?;
    let unexplained = inventory.still_there(unexplained).await?;
    inventory.list_strays(unexplained, released).await?;
    if released {
        catalog.set_duty(disk, &[Duty::Released], Duty::Active).await?;
    }
    Ok(losses)
}

fn stray_of(record: Record) -> Stray {
    let mut objects =
        record.entries.into_iter().filter_map(|entry| match (entry.slot, entry.value) {
            (Slot::Object(pool, key) | Slot::Version(pool, key, _), Value::Version(_)) => {
                Some((pool, key))
            }
            _ => None,
        });
    Stray { object: objects.next(), other_keys: objects.map(|(_, key)| key).collect() }
}

impl Inventory<'_> {
    fn present(&self) -> Listing<'_, Listed> {
        paged(move |after| self.disks.files(self.disk, after), |listed| listed.id)
    }

    /// What was committed after `started` may have reached the node behind its listing.
    fn placed(&self, started: Revision) -> Listing<'_, Placed> {
        let columns = listing::held(self.catalog, self.disk).map_ok(move |(segment, held)| {
            let rows::Held { index, placement, sealed, .. } = held.row;
            Placed {
                file: File::Column(ColumnId { segment, index, generation: placement.generation }),
                due: sealed && (placement.lost || held.revision <= started),
                known_lost: placement.lost,
            }
        });
        let records = listing::copies(self.catalog, self.disk).map_ok(move |(id, synced)| Placed {
            file: File::Record(id),
            due: synced.row && synced.revision <= started,
            known_lost: false,
        });
        columns.chain(records).boxed()
    }

    /// Returns the number of losses, and the files that belong to nothing.
    async fn compare(&self) -> Result<(u64, BTreeSet<File>)> {
        let mut placed = self.placed(self.catalog.revision().await?);
        let mut present = Cursor::new(self.present()).await?;
        let mut losses = 0;
        let mut unexplained = BTreeSet::new();
        loop {
            let next = placed.try_next().await?;
            let is_extra = |listed: &Listed| next.as_ref().is_none_or(|next| listed.id < next.file);
            while let Some(extra) = present.take_if(is_extra).await? {
                if !self.catalog.account_for(extra.id, self.disk).await? {
                    unexplained.insert(extra.id);
                }
            }
            let Some(next) = next else { return Ok((losses, unexplained)) };
            let found = present.take_if(|listed| listed.id == next.file).await?;
            let is_intact = found.as_ref().is_some_and(|listed| !listed.damaged);
            if next.due && !is_intact {
                // It counts even if another inventory or a read has just marked it.
                losses += 1;
                if !next.known_lost {
                    self.mark_lost(next.file, found.is_some()).await?;
                }
            }
        }
    }

    async fn mark_lost(&self, file: File, is_there: bool) -> Result<()> {
        let disk = self.disk;
        let node = self.disks.roster().name(disk);
        let cause = if is_there { "the file is damaged" } else { "the file is gone" };
        match file {
            File::Column(column) => {
                if self.catalog.set_lost(column, disk, true).await? {
                    tracing::error!(%node, %column, %cause, "a column is lost");
                }
            }
            File::Record(record) => {
                self.catalog.mark_copy_lost(record, disk).await?;
                tracing::error!(%node, %record, %cause, "a record is lost");
            }
        }
        Ok(())
    }

    /// A file that was deleted between its listing and its lookup is no stray.
    async fn still_there(&self, files: BTreeSet<File>) -> Result<BTreeSet<File>> {
        if files.is_empty() {
            return Ok(files);
        }
        let wanted = |listed: Listed| std::future::ready(Ok(files.get(&listed.id).copied()));
        self.present().try_filter_map(wanted).try_collect().await
    }

    async fn list_strays(&self, unexplained: BTreeSet<File>, released: bool) -> Result<()> {
        let Self { catalog, disk, .. } = *self;
        let awaits_recovery = catalog.is_unexplained(disk).await?;
        let mut listed = listing::strays(catalog, disk);
        while let Some((file, _)) = listed.try_next().await? {
            if !unexplained.contains(&file) {
                catalog.drop_stray(file, disk).await?;
            }
        }
        if awaits_recovery && unexplained.is_empty() {
            catalog.set_explained(disk).await?;
        } else if awaits_recovery && unexplained.iter().all(|it| matches!(it, File::Column(_))) {
            catalog.set_records_explained(disk).await?;
        }
        let mut garbage = Vec::new();
        for file in unexplained {
            match file {
                // Its trash was dropped while it was away, and these files were in that.
                _ if released && !awaits_recovery && !catalog.is_stray(file, disk).await? => {
                    garbage.push(file)
                }
                File::Column(_) => drop(catalog.add_stray(file, disk, &Stray::default()).await?),
                File::Record(id) => self.list_stray_record(id, awaits_recovery).await?,
            }
        }
        Ok(catalog.discard(&garbage, disk).await?)
    }

    /// Sets the record aside in its own file too, so that a recovery after the loss of the catalog
    /// does not bring a deleted key back. On a disk that `awaits_recovery` it may be one that the catalog lacks.
    async fn list_stray_record(&self, id: RecordId, awaits_recovery: bool) -> Result<()> {
        let body = match self.disks.read_record(self.disk, id).await {
            Finding::Intact(body) => body,
            Finding::Bad | Finding::Unknown => Vec::new(),
        };
        let (is_set_aside, record) = split_record(&body);
        let stray = Record::decode(record).map(stray_of).unwrap_or_default();
        let revision = self.catalog.revision().await?;
        let is_stray = self.catalog.add_stray(File::Record(id), self.disk, &stray).await?;
        let is_plain = !body.is_empty() && !is_set_aside;
        if is_stray && is_plain && !awaits_recovery {
            let marked = [&[SET_ASIDE], &body[..]].concat();
            if let Err(error) = self.disks.put_record(self.disk, id, marked, revision).await {
                tracing::warn!(record = %id, %error, "cannot set a stray record aside");
            }
        }
        Ok(())
    }
}
