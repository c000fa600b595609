//! The cluster as a whole: its id, its coordinators, and which of them leads.

use std::collections::HashSet;

use regrow_types::{BlobId, ClusterId, SessionId};

use crate::model::Record;
use crate::objects::Slots;
use crate::rows::{self, Baseline, Cluster, FORMAT, Leader, RecordState, Session, Steering};
use crate::store::{Guard, Transaction};
use crate::{Catalog, Result, Stored, Term, keys, migration};

impl Transaction {
    /// Its version keeps earlier releases away from the catalog.
    pub(crate) fn put_cluster(&mut self, cluster: &Cluster) {
        self.writes.insert(keys::CLUSTER.to_vec(), Some(rows::encode_as(FORMAT, cluster)));
    }
}

impl Catalog {
    pub async fn cluster(&self) -> Result<Option<Cluster>> {
        Ok(self.get(keys::CLUSTER).await?.map(|stored| stored.row))
    }

    /// What an operator should see to in the store itself, as of its last check.
    pub fn store_warnings(&self) -> Vec<String> {
        self.store.warnings()
    }

    /// Founds a cluster with `first_pool`, unless the catalog has one.
    pub async fn found(&self, id: ClusterId, first_pool: &Record) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            if self.watch::<Cluster>(&mut transaction, keys::CLUSTER).await?.is_none() {
                transaction.put_cluster(&Cluster { id, former_id: None, needs_recovery: None });
                transaction.add_record(first_pool, &RecordState::new(first_pool, &[]));
                for (place, entry) in first_pool.places() {
                    Slots::default().install(&mut transaction, place, entry);
                }
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// Stops all use of the catalog until it has been recovered.
    pub async fn demand_recovery(&self, reason: &str) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            let cluster = self.watch::<Cluster>(&mut transaction, keys::CLUSTER).await?;
            if let Some(cluster) = cluster
                && cluster.row.needs_recovery.is_none()
            {
                transaction.put_cluster(&Cluster {
                    needs_recovery: Some(reason.to_owned()),
                    ..cluster.row
                });
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// How far the catalog has come by now.
    pub async fn progress(&self) -> Result<Baseline> {
        // In this order, since a node must never hear of a revision with an epoch from before it.
        let revision = self.revision().await?;
        Ok(Baseline { epoch: self.epoch().await?, revision })
    }

    /// The epoch in which this handle acts: its own term's if it is fenced, and else the current.
    pub async fn epoch(&self) -> Result<u64> {
        match self.term {
            Some(term) => Ok(term.epoch),
            None => Ok(self.current_term().await?.map_or(0, |term| term.epoch)),
        }
    }

    /// Fixes the baseline at the start of a lone coordinator, unless it is still fixed from an earlier
    /// start. So restarts that no node sees cannot make an old copy look current.
    pub async fn fix_baseline(&self) -> Result<Baseline> {
        if let Some(fixed) = self.get(keys::BASELINE).await? {
            return Ok(fixed.row);
        }
        let mut transaction = Transaction::default();
        let baseline = self.progress().await?;
        transaction.put(keys::BASELINE, &baseline);
        self.write(transaction).await.map(|_| baseline)
    }

    /// Must be called before any node hears of a later revision.
    pub async fn release_baseline(&self) -> Result<()> {
        let mut transaction = Transaction::default();
        if self.store.get(keys::BASELINE).await?.is_some() {
            transaction.delete(keys::BASELINE);
        }
        self.write(transaction).await
    }

    /// Whether nothing is stored but the first pool and the list of disks.
    pub async fn is_blank(&self) -> Result<bool> {
        let records = self.store.count(keys::RECORDS).await?
            + self.store.count(migration::OLD_RECORDS).await?;
        Ok(records <= 1 + u64::from(self.has(keys::MEMBERS).await?)
            && self.store.count(keys::SEGMENTS).await? == 0)
    }

    pub async fn open_session(&self, session: SessionId) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.put(keys::join(keys::SESSIONS, session.0), &Session::default());
        self.write(transaction).await
    }

    /// Tells the other coordinators how this session stands, unless it has ended.
    pub async fn describe_session(&self, session: SessionId, row: &Session) -> Result<()> {
        let key = &keys::join(keys::SESSIONS, session.0);
        let build = || async {
            let mut transaction = Transaction::default();
            let old = self.watch::<Session>(&mut transaction, key).await?;
            if old.is_some_and(|old| old.row != *row) {
                transaction.put(key.clone(), row);
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    pub async fn is_another_in_touch(&self, session: SessionId) -> Result<bool> {
        Ok(self.sessions().await?.iter().any(|(other, row)| row.in_touch && *other != session))
    }

    pub async fn sessions(&self) -> Result<Vec<(SessionId, Session)>> {
        let sessions = self.scan_all(keys::SESSIONS).await?.into_iter();
        sessions.map(|(rest, session)| Ok((SessionId(keys::id(&rest)?), session.row))).collect()
    }

    /// How many coordinators are running.
    pub async fn count_sessions(&self) -> Result<u64> {
        self.store.count(keys::SESSIONS).await
    }

    /// A session that is not open never opens again.
    pub async fn is_open(&self, session: SessionId) -> Result<bool> {
        Ok(self.store.get(&keys::join(keys::SESSIONS, session.0)).await?.is_some())
    }

    /// Lets another coordinator take over at once.
    pub async fn close_session(&self, session: SessionId) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.delete(keys::join(keys::SESSIONS, session.0));
        for (rest, _) in self.scan_all::<()>(&keys::join(keys::PINS, session.0)).await? {
            transaction.delete([keys::PINS, &session.0, &rest].concat());
        }
        self.write(transaction).await
    }

    /// Takes the lead if the leader's session has ended. Returns the current term, whoever's it is.
    pub async fn contend(&self, session: SessionId) -> Result<Term> {
        let build = || async {
            let mut transaction = Transaction::default();
            let mut epoch = 1;
            if let Some(leader) = self.watch::<Leader>(&mut transaction, keys::LEADER).await? {
                if self.is_open(leader.row.session).await? {
                    return Ok((transaction, (leader.row, leader.revision)));
                }
                transaction
                    .guards
                    .push(Guard::Absent(keys::join(keys::SESSIONS, leader.row.session.0)));
                epoch = self.next_epoch(&mut transaction, session, leader.row.epoch).await?;
            }
            transaction.put(keys::LEADER, &Leader { session, epoch });
            Ok((transaction, (Leader { session, epoch }, 0)))
        };
        let done = self.transact(build).await?;
        if self.store.counts_only_changes() {
            self.close_gaps().await?;
        }
        let (row, read_at) = done.row;
        Ok(Stored { row, revision: read_at.max(done.revision) }.into())
    }

    /// Tells the leader which blobs this session is still reading. They can be too many for one row,
    /// so each has its `group`.
    pub async fn set_pins(&self, session: SessionId, group: u8, blobs: &[BlobId]) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.put([keys::PINS, &session.0, &[group]].concat(), &blobs);
        self.write(transaction).await
    }

    /// The blobs that any open session is reading. Drops the lists of ended sessions.
    pub async fn pins(&self) -> Result<HashSet<BlobId>> {
        let mut pins = HashSet::new();
        for (rest, blobs) in self.scan_all::<Vec<BlobId>>(keys::PINS).await? {
            let session = SessionId(keys::id(&rest)?);
            if self.is_open(session).await? {
                pins.extend(blobs.row);
            } else {
                self.close_session(session).await?;
            }
        }
        Ok(pins)
    }

    pub async fn steering(&self) -> Result<Steering> {
        Ok(self.get(keys::STEERING).await?.map(|stored| stored.row).unwrap_or_default())
    }

    pub async fn steer(
        &self,
        paused: Option<bool>,
        limit_bytes_per_second: Option<u64>,
    ) -> Result<Steering> {
        let build = || async {
            let mut transaction = Transaction::default();
            let old: Steering = self
                .watch(&mut transaction, keys::STEERING)
                .await?
                .map(|stored| stored.row)
                .unwrap_or_default();
            let new = Steering {
                paused: paused.unwrap_or(old.paused),
                limit_bytes_per_second: limit_bytes_per_second
                    .unwrap_or(old.limit_bytes_per_second),
            };
            transaction.put(keys::STEERING, &new);
            Ok((transaction, new))
        };
        Ok(self.transact(build).await?.row)
    }
}
