//! Tags that were changed after a put. They have a record of their own, which goes with its version.

use crate::rows::{Change, Head, PACK_FORMAT, RecordEntry, Subject};
use crate::store::Transaction;
use crate::{Catalog, Commit, Error, Result, Stored, keys};

impl Transaction {
    fn attach_tags(&mut self, head: Head, entry: &RecordEntry) {
        let subject = &entry.record.subject;
        if let Some(old) = head.tags {
            self.retire(subject, old);
        }
        self.put_as(
            PACK_FORMAT,
            keys::head(subject),
            &Head { tags: Some(entry.record.id), ..head },
        );
        self.change_record(None, Some(entry));
    }
}

impl Catalog {
    /// The head of the object that a record of tags is about, if that is still of its version.
    async fn watch_tagged(
        &self,
        transaction: &mut Transaction,
        entry: &RecordEntry,
    ) -> Result<Option<Head>> {
        let record = &entry.record;
        let (Subject::Tags(_, key), Change::Tags { version, .. }) =
            (&record.subject, &record.change)
        else {
            return Ok(None);
        };
        let Some(head) = self.watch::<Head>(transaction, &keys::head(&record.subject)).await?
        else {
            return Ok(None);
        };
        let listed =
            self.record(head.row.record).await?.and_then(|it| it.row.record.into_entry(key));
        let current = listed.and_then(|entry| entry.object).map(|object| object.version);
        Ok((current == Some(*version)).then_some(head.row))
    }

    /// It fails if the version that `commit` names is no longer the current one.
    pub async fn commit_tags(&self, commit: &Commit) -> Result<Stored<RecordEntry>> {
        let build = || async {
            let mut transaction = Transaction::default();
            let entry = self.first_entry(&mut transaction, commit, false).await?;
            let head = self.watch_tagged(&mut transaction, &entry).await?;
            transaction.attach_tags(head.ok_or(Error::ConditionFailed)?, &entry);
            Ok((transaction, entry))
        };
        Ok(self.transact(build).await?.dated())
    }

    /// Adds a record of tags once the objects are restored. It is retired if later tags, or a later
    /// put or delete, have been. Otherwise its version may yet be found, and it is left out.
    pub async fn restore_tags(&self, entry: &RecordEntry) -> Result<()> {
        let record = &entry.record;
        let Subject::Tags(pool, key) = &record.subject else { return Ok(()) };
        let object = &Subject::Object(*pool, key.clone());
        let build = || async {
            let mut transaction = Transaction::default();
            if self.watch_record(&mut transaction, record.id).await?.is_some() {
                return Ok((transaction, ()));
            }
            let head = self.watch_tagged(&mut transaction, entry).await?;
            let rival = match &head {
                Some(Head { tags: Some(tags), .. }) => {
                    self.record(*tags).await?.map(|it| it.row.record.revision)
                }
                Some(_) => None,
                None => self.current_record(object).await?.map(|it| it.record.revision_of(object)),
            };
            if rival.is_some_and(|revision| revision > record.revision) {
                transaction.change_record(None, Some(entry));
                transaction.retire(&record.subject, record.id);
            } else if let Some(head) = head {
                transaction.attach_tags(head, entry);
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }
}
