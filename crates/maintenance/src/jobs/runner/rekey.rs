//! Runs a rekey, and checks its promise: nothing in the catalog or on the nodes needs any master
//! key but the first.

use std::collections::{BTreeMap, BTreeSet};

use futures::TryStreamExt;
use futures::future::try_join_all;
use regrow_catalog::model::{Entry, Master, Value};
use regrow_catalog::rows::RecordState;
use regrow_catalog::{Change, Placed};
use regrow_cluster::listing::paged;
use regrow_cluster::{Error, Result, some_of};
use regrow_objects::records::{Committer, Scope};

use super::copying::Copier;
use super::state::Runner;
use crate::leader::Leader;
use crate::rewrite::backlog::Goal;

const RECORDS_AT_ONCE: usize = 64;
/// An entry that is edited during a pass may move to a record that the pass has left behind.
const PASSES: usize = 8;

impl Runner<'_> {
    /// Returns whether the other master keys can go.
    pub(super) async fn rekey(&self) -> Result<bool> {
        self.own_up(self.rekey_and_account().await)
    }

    async fn rekey_and_account(&self) -> Result<bool> {
        let Leader { cluster, catalog, .. } = self.leader;
        if self.worker.cancel.is_cancelled() {
            return Ok(false);
        }
        self.check_nothing_is_hidden().await?;
        let first = self.resources.keyring.first_master()?;
        let mut known = Vec::new();
        for session in cluster.coordinators().await? {
            if !session.first_master.is_some_and(|own| own.is(&first)) {
                let name =
                    if session.name.is_empty() { "that has just started" } else { &session.name };
                return Err(Error::Precondition(format!(
                    "the coordinator {name} does not have {first} as its first key. Give all the same --encryption-keys, reload them, and try again"
                )));
            }
            known.extend(session.masters);
        }
        known.extend(self.others_in_use(&first).await?.into_keys());
        catalog.retire_masters(&known, &first).await?;

        let mut copier = Copier::new(self);
        let mut failures = BTreeSet::new();
        for pass in 0.. {
            let others = self.others_in_use(&first).await?;
            if others.is_empty() {
                break;
            }
            if pass == PASSES || !failures.is_empty() {
                failures.into_iter().for_each(|failure| self.worker.progress.remark(failure));
                let counts = others.iter().map(|(master, count)| format!("{master} ({count})"));
                return Err(Error::Precondition(format!(
                    "versions are still under other master keys: {}. Keep those, mend what the report says, and try again",
                    some_of(counts, ", ")
                )));
            }
            let mut pages =
                paged(|after| catalog.record_states(after), |it| it.id).try_chunks(RECORDS_AT_ONCE);
            while let Some(states) = pages.try_next().await.map_err(|error| error.1)? {
                if !copier.take_turn().await {
                    return Ok(false);
                }
                self.rewrap(&copier.committer, &states, &first, &mut failures).await?;
            }
        }
        self.vacate_records(&mut copier, Goal::Compaction).await?;
        self.await_deletion().await?;
        self.check_nothing_is_hidden().await?;
        Ok(!self.worker.cancel.is_cancelled())
    }

    /// A hidden version would keep its old key, and a hidden lock would lose to the rewrapped entry.
    async fn check_nothing_is_hidden(&self) -> Result<()> {
        let Leader { cluster, catalog, .. } = self.leader;
        if catalog.may_lack_records(cluster.metadata().least_parity() as u8 + 1).await? {
            let cause = "nodes that are away may know of versions under other master keys. Keep those keys, and try again later; see `regrow status`";
            return Err(Error::Precondition(cause.to_owned()));
        }
        Ok(())
    }

    /// Each with the number of keys that it has wrapped.
    async fn others_in_use(&self, first: &Master) -> Result<BTreeMap<Master, i64>> {
        // The parts of uploads that have ended then no longer count.
        self.resources.collector.settle().await?;
        let mut others = BTreeMap::new();
        for usage in self.leader.catalog.usage().await?.into_values() {
            for (master, count) in usage.wrapped.into_iter().filter(|(it, _)| !it.is(first)) {
                *others.entry(master).or_default() += count;
            }
        }
        Ok(others)
    }

    /// A key that cannot be unwrapped is noted in `failures`, and harms no other.
    async fn rewrap(
        &self,
        committer: &Committer,
        states: &[RecordState],
        first: &Master,
        failures: &mut BTreeSet<String>,
    ) -> Result<()> {
        let Leader { cluster, catalog, .. } = self.leader;
        let is_due = |entry: &Entry| {
            entry.version().and_then(|it| it.cipher.as_ref()).is_some_and(|it| !it.master.is(first))
        };
        let reads = Vec::from_iter(states.iter().map(|it| catalog.entries_in_force(it.id, is_due)));
        // A record has the entries of only one pool.
        let mut groups = BTreeMap::<_, Vec<Change>>::new();
        for (state, entries) in states.iter().zip(try_join_all(reads).await?) {
            for Placed { place, entry: Entry { slot, stamp, value } } in entries {
                let Value::Version(mut version) = value else { continue };
                let rewrap = |cipher| self.resources.keyring.rewrap(cipher, cluster.new_id());
                match version.cipher.as_ref().map(rewrap).transpose() {
                    Ok(cipher) => {
                        version.cipher = cipher;
                        let change = Change::edit_of(place, slot, stamp, version);
                        groups.entry((state.pool, state.copies)).or_default().push(change);
                    }
                    Err(error) => drop(failures.insert(error.to_string())),
                }
            }
        }
        for ((_, copies), changes) in groups {
            for outcome in committer.commit(Scope::without_pool(copies), &changes).await {
                let count = u64::from(outcome?.is_made());
                self.worker.progress.update(|job| job.compacted.objects += count);
            }
        }
        Ok(())
    }
}
