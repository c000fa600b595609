//! What is in each pack, and how much of it is still current.

use futures::future::try_join_all;
use regrow_types::{PoolId, RecordId};

use crate::current::Packs;
use crate::rows::{Entry, Pack, PackState, Subject};
use crate::store::Transaction;
use crate::{Catalog, PAGE, Result, keys};

impl Catalog {
    pub async fn pack(&self, id: RecordId) -> Result<Option<Pack>> {
        Ok(self.get(&keys::join(keys::PACKS, id.0)).await?.map(|stored| stored.row))
    }

    /// A page of all packs.
    pub async fn packs(&self, after: Option<RecordId>) -> Result<Vec<(RecordId, Pack)>> {
        let page = self.scan(keys::PACKS, after.as_ref().map(|id| &id.0[..]), PAGE).await?;
        page.into_iter().map(|(rest, pack)| Ok((RecordId(keys::id(&rest)?), pack.row))).collect()
    }

    /// The current objects of a pack, or of a version of format 1. Each comes with its pool, and
    /// with the record that lists it.
    pub async fn objects_of(&self, owner: RecordId) -> Result<Vec<(PoolId, RecordId, Entry)>> {
        let mut objects = Vec::new();
        for id in self.pack(owner).await?.map_or(vec![owner], |pack| pack.records) {
            let Some(stored) = self.record(id).await? else { continue };
            let subjects = stored.row.record.subjects();
            let Some(&Subject::Object(pool, _)) = subjects.first() else { continue };
            let currents = try_join_all(subjects.iter().map(|it| self.current(it))).await?;
            for (entry, current) in stored.row.record.into_entries().into_iter().zip(currents) {
                if current.exists() && current.record() == Some(id) {
                    objects.push((pool, id, entry));
                }
            }
        }
        Ok(objects)
    }

    /// Takes a held pack to have all its records.
    pub async fn close_pack(&self, id: RecordId) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            let mut packs = Packs::default();
            let pack = self.watch_pack(&mut transaction, &mut packs, id).await?;
            if let Some(pack) = pack.filter(|pack| pack.state == PackState::Held) {
                pack.state = PackState::Closed;
                transaction.put_packs(packs);
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// No pack has bytes that were deleted before this time.
    pub async fn swept_unix_ms(&self) -> Result<Option<u64>> {
        Ok(self.get(keys::SWEPT).await?.map(|stored| stored.row))
    }

    pub async fn set_swept(&self, unix_ms: u64) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.put(keys::SWEPT, &unix_ms);
        self.write(transaction).await.map(drop)
    }
}
