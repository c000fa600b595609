//! One coordinator's link to the shared store: slow, sometimes cut, and apt to lose an answer.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use regrow_catalog::rows::{self, Trash};
use regrow_catalog::store::{Entry, Guard, MemoryStore, Store, Transaction, Visit};
use regrow_catalog::{Error, Result, Revision};

use crate::flaw::Flaw;
use crate::world::{World, at_once};

pub struct Link {
    world: Arc<World>,
    store: Arc<MemoryStore>,
    pub cut_until: Mutex<Duration>,
    /// The keys of the sessions that it has opened.
    sessions: Mutex<BTreeSet<Vec<u8>>>,
}

fn is_trash(key: &[u8]) -> bool {
    key.starts_with(b"trash.")
}

impl Link {
    pub fn new(world: &Arc<World>) -> Arc<Self> {
        Arc::new(Self {
            world: world.clone(),
            store: world.store(),
            cut_until: Mutex::default(),
            sessions: Mutex::default(),
        })
    }

    /// Ends its sessions after `lease`, as the store does when a coordinator is away that long.
    pub fn expire_sessions(&self, lease: Duration) {
        let store = self.store.clone();
        let writes = self.sessions.lock().iter().map(|key| (key.clone(), None)).collect();
        let transaction = Transaction { guards: Vec::new(), writes };
        self.world.after(lease, move |_| _ = at_once(store.commit(transaction)));
    }

    async fn reach(&self) -> Result<&MemoryStore> {
        self.world.time.travel().await;
        if self.world.time.now() < *self.cut_until.lock() {
            return Err(Error::Unavailable("cut off".to_owned()));
        }
        Ok(&self.store)
    }

    fn plant_flaw(&self, transaction: &mut Transaction) {
        match self.world.flaw {
            Some(Flaw::PendingIsTrash) => {
                let rows = transaction.writes.iter_mut().filter(|(key, _)| is_trash(key));
                for row in rows.filter_map(|(_, row)| row.as_mut()) {
                    if let Trash::Pending { .. } = rows::decode(row).unwrap() {
                        *row = rows::encode(&Trash::Pending { epoch: 0 });
                    }
                }
            }
            Some(Flaw::LooseMoves) if self.gives_up_a_loose_move(transaction) => {
                transaction.writes.clear()
            }
            _ => {}
        }
    }

    /// Whether its one write is to a pending row that it has read. A job knows its own moves unread.
    fn gives_up_a_loose_move(&self, transaction: &Transaction) -> bool {
        let [(key, Some(_))] = Vec::from_iter(&transaction.writes)[..] else { return false };
        let has_read = transaction
            .guards
            .iter()
            .any(|guard| matches!(guard, Guard::Unchanged(read, _) if read == key));
        let is_pending = |old: Entry| matches!(rows::decode(&old.value), Ok(Trash::Pending { .. }));
        has_read && is_trash(key) && at_once(self.store.get(key)).is_some_and(is_pending)
    }
}

#[async_trait]
impl Store for Link {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>> {
        self.reach().await?.get(key).await
    }

    async fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Result<Vec<Entry>> {
        self.reach().await?.scan(prefix, after, limit).await
    }

    async fn count(&self, space: &[u8]) -> Result<u64> {
        self.reach().await?.count(space).await
    }

    async fn commit(&self, mut transaction: Transaction) -> Result<Option<Revision>> {
        let store = self.reach().await?;
        self.plant_flaw(&mut transaction);
        let writes = transaction.writes.iter();
        let opened = writes.filter(|(key, row)| key.starts_with(b"sessions/") && row.is_some());
        self.sessions.lock().extend(opened.map(|(key, _)| key.clone()));
        let may_change_a_key = transaction.writes.keys().any(|key| key.starts_with(b"states/"));
        let outcome = at_once(store.commit(transaction));
        if may_change_a_key {
            self.world.note_commit();
        }
        self.reach().await?;
        if self.world.time.mishap(2) {
            return Err(Error::Unavailable("no answer".to_owned()));
        }
        Ok(outcome)
    }

    async fn revision(&self) -> Result<Revision> {
        self.reach().await?.revision().await
    }

    async fn advance_past(&self, revision: Revision) -> Result<()> {
        self.reach().await?.advance_past(revision).await
    }

    async fn snapshot(&self, visit: Visit<'_>) -> Result<Revision> {
        self.reach().await?.snapshot(visit).await
    }

    fn is_shared(&self) -> bool {
        true
    }

    async fn back_off(&self, _: u32) {
        self.world.time.travel().await
    }
}
