//! Works through a space of rows that each stand for one small task.

use futures::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;

use crate::store::{Guard, Transaction};
use crate::{Catalog, PAGE, Result, Revision, Stored, keys};

const AT_ONCE: usize = 16;

impl Catalog {
    /// Calls `task` with the rest of the key and the row, for each row of `space` up to `revision`.
    /// The row is deleted with the writes that the task returns. It stays if the task returns none,
    /// or if a guard fails. Returns how many rows have stayed.
    ///
    /// Writes that are too many for one transaction are made in several, so they must be fit to be
    /// made again, and must not touch what their own guards watch.
    pub(crate) async fn work_off<T, F>(
        &self,
        space: &[u8],
        revision: Revision,
        task: impl Fn(Vec<u8>, Stored<T>) -> F,
    ) -> Result<usize>
    where
        T: DeserializeOwned,
        F: Future<Output = Result<Option<Transaction>>>,
    {
        let mut after = None;
        let mut left = 0;
        loop {
            let page = self.scan::<T>(space, after.as_deref(), PAGE).await?;
            after = page.last().filter(|_| page.len() == PAGE).map(|(rest, _)| rest.clone());
            let mut tasks = Vec::new();
            for (rest, row) in page.into_iter().filter(|(_, row)| row.revision <= revision) {
                tasks.push(self.finish(keys::join(space, &rest), row.revision, task(rest, row)));
            }
            left += self.write_all(tasks).await?;
            if after.is_none() {
                return Ok(left);
            }
        }
    }

    /// Whether `space` has a row from `revision` or before.
    pub(crate) async fn has_older(&self, space: &[u8], revision: Revision) -> Result<bool> {
        let mut after = None;
        loop {
            let page = self.scan::<()>(space, after.as_deref(), PAGE).await?;
            let Some((last, _)) = page.last() else { return Ok(false) };
            if page.iter().any(|(_, row)| row.revision <= revision) {
                return Ok(true);
            }
            after = Some(last.clone());
        }
    }

    /// Makes all but the last of a task's writes, if they are too many, and adds the end of its row.
    async fn finish(
        &self,
        key: Vec<u8>,
        revision: Revision,
        task: impl Future<Output = Result<Option<Transaction>>>,
    ) -> Result<Option<Transaction>> {
        let Some(mut transaction) = task.await? else { return Ok(None) };
        transaction.guards.push(Guard::Unchanged(key.clone(), revision));
        while !transaction.has_room_for(1) {
            if self.try_write(transaction.split_off()).await?.is_none() {
                return Ok(None);
            }
        }
        transaction.delete(key);
        Ok(Some(transaction))
    }

    /// Builds transactions side by side, and commits them in as few as will hold them. None may
    /// depend on what another writes. Returns how many were not built, or failed a guard.
    pub(crate) async fn write_all<F>(&self, builds: Vec<F>) -> Result<usize>
    where
        F: Future<Output = Result<Option<Transaction>>>,
    {
        let built: Vec<_> = stream::iter(builds).buffered(AT_ONCE).try_collect().await?;
        let mut left = built.iter().filter(|built| built.is_none()).count();
        let mut groups = Vec::<(Transaction, Vec<Transaction>)>::new();
        for transaction in built.into_iter().flatten() {
            match groups.last_mut().filter(|(joint, _)| joint.has_room_for(transaction.size())) {
                Some((joint, members)) => {
                    joint.append(transaction.clone());
                    members.push(transaction);
                }
                None => groups.push((transaction.clone(), vec![transaction])),
            }
        }
        let writes: Vec<_> =
            groups.into_iter().map(|(joint, members)| self.write_group(joint, members)).collect();
        let mut writes = stream::iter(writes).buffered(AT_ONCE);
        while let Some(failed) = writes.try_next().await? {
            left += failed;
        }
        Ok(left)
    }

    /// If one of `members` fails a guard, the others are written without it.
    async fn write_group(&self, joint: Transaction, members: Vec<Transaction>) -> Result<usize> {
        let mut failed = 0;
        if self.try_write(joint).await?.is_none() {
            for member in members {
                failed += usize::from(self.try_write(member).await?.is_none());
            }
        }
        Ok(failed)
    }
}
