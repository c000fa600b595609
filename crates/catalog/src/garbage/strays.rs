//! Files that the catalog cannot explain. They are listed, and stay until an operator decides.

use regrow_types::DiskId;

use super::file::File;
use crate::rows::{Stray, Trash};
use crate::store::Transaction;
use crate::{Catalog, PAGE, Result, keys};

fn key(file: File, disk: DiskId) -> Vec<u8> {
    keys::join(&keys::strays(disk), file.rest())
}

impl Catalog {
    /// A page of the strays of `disk`.
    pub async fn strays(&self, disk: DiskId, after: Option<File>) -> Result<Vec<(File, Stray)>> {
        let page = self.scan(&keys::strays(disk), after.map(File::rest).as_deref(), PAGE).await?;
        page.into_iter().map(|(rest, stray)| Ok((File::from_rest(&rest)?, stray.row))).collect()
    }

    pub async fn count_strays(&self, disk: DiskId) -> Result<u64> {
        self.store.count(&keys::strays(disk)).await
    }

    pub async fn is_stray(&self, file: File, disk: DiskId) -> Result<bool> {
        Ok(self.store.get(&key(file, disk)).await?.is_some())
    }

    /// Lists a file as a stray. Returns false if the catalog can explain it after all.
    pub async fn add_stray(&self, file: File, disk: DiskId, stray: &Stray) -> Result<bool> {
        let build = || async {
            let mut transaction = Transaction::default();
            let known = self.watch_owner(&mut transaction, file, disk).await?;
            let in_trash = self.watch::<Trash>(&mut transaction, &file.key(disk)).await?.is_some();
            let is_stray = !known && !in_trash;
            transaction.writes.clear();
            if is_stray && !self.is_stray(file, disk).await? {
                transaction.put(key(file, disk), stray);
            }
            Ok((transaction, is_stray))
        };
        Ok(self.transact(build).await?.row)
    }

    /// Takes a file off the list, since it is gone or explained.
    pub async fn drop_stray(&self, file: File, disk: DiskId) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.delete(key(file, disk));
        self.write(transaction).await
    }

    /// Puts files that nothing explains in the trash.
    pub async fn discard(&self, files: &[File], disk: DiskId) -> Result<()> {
        for files in files.chunks(Transaction::most_steps(2)) {
            let mut transaction = Transaction::default();
            for &file in files {
                transaction.delete(key(file, disk));
                transaction.put(file.key(disk), &Trash::Column);
            }
            self.write(transaction).await?;
        }
        Ok(())
    }

    /// Whether the strays of `disk` are from before a recovery, and so may be of live objects that
    /// the catalog lacks.
    pub async fn is_unexplained(&self, disk: DiskId) -> Result<bool> {
        Ok(self.store.get(&keys::join(keys::UNEXPLAINED, disk.0)).await?.is_some())
    }

    pub async fn set_unexplained(&self, disk: DiskId) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.put(keys::join(keys::UNEXPLAINED, disk.0), &());
        transaction.put(keys::join(keys::STRAY_RECORDS, disk.0), &());
        self.write(transaction).await
    }

    /// Notes that only columns of the disk are unexplained, which cannot bring a deleted key back.
    pub async fn set_records_explained(&self, disk: DiskId) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.delete(keys::join(keys::STRAY_RECORDS, disk.0));
        self.write(transaction).await
    }
}
