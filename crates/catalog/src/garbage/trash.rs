//! The trash of each disk. A file is deleted only on a row in it.

use std::collections::BTreeSet;

use regrow_types::DiskId;

use super::file::File;
use crate::rows::{Node, Trash};
use crate::store::Transaction;
use crate::{Catalog, PAGE, Result, Stored, keys};

#[derive(Debug, Clone)]
pub struct TrashEntry {
    pub file: File,
    pub trash: Stored<Trash>,
}

fn is_pending(trash: &Stored<Trash>) -> bool {
    matches!(trash.row, Trash::Pending { .. })
}

impl Catalog {
    /// A page of the trash of `disk`.
    pub async fn trash(&self, disk: DiskId, after: Option<File>) -> Result<Vec<TrashEntry>> {
        let page = self.scan(&keys::trash(disk), after.map(File::rest).as_deref(), PAGE).await?;
        page.into_iter()
            .map(|(rest, trash)| Ok(TrashEntry { file: File::from_rest(&rest)?, trash }))
            .collect()
    }

    /// It takes one read for each, and none for the other disks.
    pub async fn disks_with_trash(&self) -> Result<BTreeSet<DiskId>> {
        let mut disks = BTreeSet::new();
        let mut after = None;
        while let Some(row) = self.store.scan(keys::TRASH, after.as_deref(), 1).await?.pop() {
            let name = row.key[keys::TRASH.len()..].split(|&byte| byte == b'/').next();
            let disk = keys::text(name.unwrap_or_default())?;
            disks.insert(disk);
            after = Some(keys::join(&keys::trash(disk), [u8::MAX]));
        }
        Ok(disks)
    }

    pub async fn count_trash(&self, disk: DiskId) -> Result<u64> {
        self.store.count(&keys::trash(disk)).await
    }

    /// Gives up every move to `disk` that is under way, as after a job that was cut short.
    pub async fn abandon_moves_to(&self, disk: DiskId) -> Result<()> {
        let mut after = None;
        loop {
            let mut page = self.trash(disk, after).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = Some(last.file);
            page.retain(|entry| is_pending(&entry.trash));
            for entry in &page {
                let build = || async {
                    let mut transaction = Transaction::default();
                    let key = entry.file.key(disk);
                    // A commit whose answer was lost may still land.
                    let trash = self.watch(&mut transaction, &key).await?;
                    let is_still_pending = trash.as_ref().is_some_and(is_pending);
                    if is_still_pending {
                        transaction.put(key, &Trash::Column);
                    }
                    Ok((transaction, ()))
                };
                self.transact(build).await?;
            }
        }
    }

    /// Notes that the files are gone from `disk`.
    pub async fn clear_trash(&self, disk: DiskId, entries: &[TrashEntry]) -> Result<()> {
        // The two rows of a record's copy must go together.
        for entries in entries.chunks(Transaction::most_steps(2)) {
            self.write(without_trash(disk, entries)).await?;
        }
        Ok(())
    }

    /// Drops the trash of a disk that was released or forgotten, without any file being deleted.
    /// It stops if the disk returns, since its files may then be taken back.
    pub async fn drop_trash(&self, disk: DiskId) -> Result<()> {
        let build = || async {
            let mut page = self.trash(disk, None).await?;
            page.truncate(Transaction::most_steps(2));
            let mut transaction = without_trash(disk, &page);
            let node =
                self.watch::<Node>(&mut transaction, &keys::join(keys::NODES, disk.0)).await?;
            let is_written_off = node.is_some_and(|node| node.row.is_written_off());
            if !is_written_off {
                transaction.writes.clear();
            }
            Ok((transaction, ()))
        };
        while self.count_trash(disk).await? > 0 && self.transact(build).await?.revision != 0 {}
        Ok(())
    }
}

fn without_trash(disk: DiskId, entries: &[TrashEntry]) -> Transaction {
    let mut transaction = Transaction::default();
    for TrashEntry { file, .. } in entries {
        transaction.delete(file.key(disk));
        if let File::Record(id) = file {
            transaction.delete(keys::lingering(*id, disk));
        }
    }
    transaction
}
