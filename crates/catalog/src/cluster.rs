//! The cluster as a whole: its id, its coordinators, and which of them leads.

use std::collections::HashSet;

use regrow_types::{ClusterId, RecordId, SessionId};

use crate::rows::{
    Baseline, Cluster, FIRST_FORMAT, Leader, PACK_FORMAT, Record, RecordEntry, Session, Steering,
};
use crate::store::{Guard, Transaction};
use crate::{Catalog, Result, Stored, Term, keys};

impl Transaction {
    pub(crate) fn put_cluster(&mut self, cluster: &Cluster) {
        let format = if cluster.has_packs { PACK_FORMAT } else { FIRST_FORMAT };
        self.put_as(format, keys::CLUSTER, cluster);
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
                transaction.put_cluster(&Cluster {
                    id,
                    former_id: None,
                    needs_recovery: None,
                    has_packs: false,
                });
                transaction.install(&RecordEntry::new(first_pool.clone(), &[]));
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// Moves the catalog to format 2 for good. It must come before any pack.
    pub async fn allow_packs(&self) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            let cluster = self.watch::<Cluster>(&mut transaction, keys::CLUSTER).await?;
            if let Some(cluster) = cluster.filter(|cluster| !cluster.row.has_packs) {
                transaction.put_cluster(&Cluster { has_packs: true, ..cluster.row });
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
        self.write(transaction).await.map(drop)
    }

    /// Whether nothing is stored but the first pool.
    pub async fn is_blank(&self) -> Result<bool> {
        Ok(self.store.count(keys::RECORDS).await? <= 1
            && self.store.count(keys::SEGMENTS).await? == 0)
    }

    pub async fn open_session(&self, session: SessionId) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.put(
            keys::join(keys::SESSIONS, session.0),
            &Session { in_touch: false, reads_packs: true },
        );
        self.write(transaction).await.map(drop)
    }

    /// Tells the other coordinators whether this session hears the nodes, unless it has ended.
    pub async fn set_in_touch(&self, session: SessionId, in_touch: bool) -> Result<()> {
        let key = &keys::join(keys::SESSIONS, session.0);
        let build = || async {
            let mut transaction = Transaction::default();
            let old = self.watch::<Session>(&mut transaction, key).await?;
            if old.is_some_and(|old| old.row.in_touch != in_touch) {
                transaction.put(key.clone(), &Session { in_touch, reads_packs: true });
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
        transaction.delete(keys::join(keys::PINS, session.0));
        self.write(transaction).await.map(drop)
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

    /// Tells the leader which versions this session is still reading.
    pub async fn set_pins(&self, session: SessionId, versions: &[RecordId]) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.put(keys::join(keys::PINS, session.0), &versions);
        self.write(transaction).await.map(drop)
    }

    /// The versions that any open session is reading. Drops the lists of ended sessions.
    pub async fn pins(&self) -> Result<HashSet<RecordId>> {
        let mut pins = HashSet::new();
        for (rest, versions) in self.scan_all::<Vec<RecordId>>(keys::PINS).await? {
            let session = SessionId(keys::id(&rest)?);
            if self.is_open(session).await? {
                pins.extend(versions.row);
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
