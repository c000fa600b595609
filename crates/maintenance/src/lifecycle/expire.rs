//! The leader's task that schedules versions, and deletes those that are due.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::model::{Entry, Labels, Rule, Slot, Subject, Value, Version, VersionName};
use regrow_catalog::rows::{Current, Pool, Schedule, Sweep};
use regrow_catalog::{Basis, Change, Condition, Due, Outcome, PAGE, Right};
use regrow_cluster::Result;
use regrow_objects::records::{Committer, Scope, copies_for};
use regrow_types::{ObjectKey, VersionId};

use super::fate::{Case, Fate, fate};
use crate::leader::Leader;
use crate::rounds::Rounds;

/// Of one pool in one round, so that a long backlog holds up no other pool.
const PAGES_AT_A_TIME: usize = 20;
const KEYS_AT_ONCE: usize = 32;

pub struct Expirer {
    pub leader: Leader,
    pub committer: Committer,
    pub day: Duration,
}

/// The rules of one pool, in one round.
struct Pass<'a> {
    expirer: &'a Expirer,
    pool: &'a Pool,
    rules: &'a [Rule],
    edition: u64,
    day_ms: u64,
}

/// What a look at one version has found.
struct Finding {
    key: ObjectKey,
    name: VersionName,
    schedule: Schedule,
    deletion: Option<Change>,
}

impl Expirer {
    pub async fn run(self) {
        let mut rounds = Rounds::polling("applying lifecycle rules", &self.leader.cluster);
        loop {
            rounds.rest(self.round().await).await;
        }
    }

    /// A pool that fails does not stop the others.
    async fn round(&self) -> Result<()> {
        let Leader { cluster, catalog, .. } = &self.leader;
        let mut sweeps = catalog.sweeps().await?;
        let mut outcome = Ok(());
        for (pool, _) in &cluster.metadata().pools {
            if let Some(edition) = pool.protection.rules_edition {
                outcome = outcome.and(self.apply(pool, edition, sweeps.remove(&pool.id)).await);
            }
        }
        for pool in sweeps.into_keys() {
            catalog.forget_rules(pool).await?;
        }
        outcome
    }

    async fn apply(&self, pool: &Pool, edition: u64, sweep: Option<Sweep>) -> Result<()> {
        let Leader { cluster, catalog, .. } = &self.leader;
        if catalog.may_lack_records(copies_for(cluster, &pool.code)?).await? {
            return Ok(());
        }
        let settings = cluster.settings_of(pool).await?;
        let day_ms = self.day.as_millis() as u64;
        let pass = Pass { expirer: self, pool, rules: &settings.rules, edition, day_ms };
        pass.sweep(sweep).await?;
        pass.work_off().await
    }
}

impl Pass<'_> {
    /// Goes on giving every version of the pool its schedule under these rules.
    async fn sweep(&self, mut stored: Option<Sweep>) -> Result<()> {
        let catalog = &self.expirer.leader.catalog;
        let is_own = |it: &Sweep| (it.rules_edition, it.day_ms) == (self.edition, self.day_ms);
        let mut sweep =
            stored.clone().filter(is_own).unwrap_or(Sweep::new(self.edition, self.day_ms));
        for _ in 0..PAGES_AT_A_TIME {
            if sweep.is_done {
                break;
            }
            let after = sweep.after.as_ref().map(|(key, rank)| (key.as_str(), Some(*rank)));
            let (page, has_more) = catalog.list_versions(self.pool.id, "", after, PAGE).await?;
            let versions = page.iter().map(|(key, head)| Ok((key.parse()?, head.rank.name())));
            self.look_at(versions.collect::<Result<_>>()?, &[]).await?;
            sweep.after = page.last().map(|(key, head)| (key.clone(), head.rank)).or(sweep.after);
            sweep.is_done = !has_more;
            catalog.advance_sweep(self.pool.id, stored.as_ref(), &sweep).await?;
            stored = Some(sweep.clone());
        }
        Ok(())
    }

    async fn work_off(&self) -> Result<()> {
        let Leader { cluster, catalog, .. } = &self.expirer.leader;
        let mut last = None;
        for _ in 0..PAGES_AT_A_TIME {
            let now = cluster.now().earliest_unix_ms;
            let mut page = catalog.due(self.pool.id, now, last.as_ref()).await?;
            self.look_at(page.iter().map(|due| (due.key.clone(), due.name)).collect(), &page)
                .await?;
            if page.len() < PAGE {
                break;
            }
            last = page.pop();
        }
        Ok(())
    }

    /// Deletes those of `versions` that are due, and schedules the others.
    async fn look_at(&self, versions: Vec<(ObjectKey, VersionName)>, seen: &[Due]) -> Result<()> {
        let Expirer { leader: Leader { cluster, catalog, .. }, committer, .. } = self.expirer;
        let mut keys = BTreeMap::<ObjectKey, BTreeSet<VersionName>>::new();
        for (key, name) in versions {
            keys.entry(key).or_default().insert(name);
        }
        let looks =
            Vec::from_iter(keys.into_iter().map(|(key, names)| self.look_at_key(key, names)));
        let mut findings = stream::iter(looks).buffered(KEYS_AT_ONCE).try_concat().await?;

        let changes = Vec::from_iter(findings.iter().filter_map(|it| it.deletion.clone()));
        let mut outcome = Ok(());
        if !changes.is_empty() {
            let outcomes = committer.commit(Scope::of(cluster, self.pool, None)?, &changes).await;
            let due = findings.iter_mut().filter(|it| it.deletion.is_some());
            for (finding, result) in due.zip(outcomes) {
                if !matches!(result, Ok(Outcome::Made(_))) {
                    finding.schedule.at_unix_ms = Some(cluster.now().earliest_unix_ms);
                }
                outcome = outcome.and(result.map(drop));
            }
        }
        let schedules =
            Vec::from_iter(findings.into_iter().map(|it| (it.key, it.name, it.schedule)));
        catalog.reschedule(self.pool.id, &schedules, seen).await?;
        outcome
    }

    async fn look_at_key(
        &self,
        key: ObjectKey,
        mut names: BTreeSet<VersionName>,
    ) -> Result<Vec<Finding>> {
        let Leader { cluster, catalog, .. } = &self.expirer.leader;
        let most_kept = self.rules.iter().map(|rule| rule.covered_kept).max().unwrap_or(0);
        if most_kept > 0 {
            names.extend(catalog.waiting(self.pool.id, &key).await?.into_iter().map(|it| it.0));
        }
        let names = Vec::from_iter(names);
        let history = catalog.history(self.pool.id, &key, &names, most_kept as usize + 2).await?;
        let mut findings = Vec::new();
        for name in names {
            let mut finding =
                Finding { key: key.clone(), name, schedule: Schedule::default(), deletion: None };
            if let Some(current) = history.find(name)
                && let Some(head) = current.head()
            {
                let tags = &self.tags_of(current).await?;
                let (size, stored_unix_ms) = (head.summary.size, head.summary.stored_unix_ms);
                let case = Case {
                    head,
                    subject: Subject { key: key.as_str(), size, tags, stored_unix_ms },
                    newer: history.count_newer(head.rank),
                    is_alone: history.has_one_version(),
                };
                match fate(self.rules, &case, cluster.now(), self.day_ms) {
                    Fate::Wait(schedule) => finding.schedule = schedule,
                    due => finding.deletion = Some(self.deletion(&key, name, current, due)),
                }
            }
            findings.push(finding);
        }
        Ok(findings)
    }

    async fn tags_of(&self, current: &Current) -> Result<Labels> {
        if self.rules.iter().all(|rule| rule.tags.is_empty()) {
            return Ok(Labels::new());
        }
        let entry = self.expirer.leader.catalog.entry_at(current.place).await?;
        // Otherwise it has been replaced and collected since its history was read.
        let tags = entry.and_then(|entry| Some(entry.version()?.tags.clone()));
        Ok(tags.ok_or(regrow_catalog::Error::Contended)?)
    }

    /// It is made only while all that its fate has followed from still holds.
    fn deletion(&self, key: &ObjectKey, name: VersionName, current: &Current, due: Fate) -> Change {
        let cluster = &self.expirer.leader.cluster;
        let slot = Slot::of_version(self.pool.id, key.clone(), name);
        let destroy = |condition| Change {
            condition,
            ..Change::revision_of(current.place, Entry::tombstone(slot.clone()))
        };
        let change = match due {
            Fate::Destroy { newer } => {
                let since_unix_ms =
                    current.head().and_then(|head| head.covered_unix_ms).unwrap_or(0);
                destroy(Condition::Covered { since_unix_ms, newer })
            }
            Fate::RemoveLoneMarker => destroy(Condition::Alone),
            Fate::Expire | Fate::Wait(_) => {
                let marker = Version::marker(VersionId(cluster.new_id()), cluster.stored_unix_ms());
                let entry =
                    Entry::new(Slot::Object(self.pool.id, key.clone()), Value::Version(marker));
                Change {
                    basis: Some(Basis::Latest(slot, current.place)),
                    ..Change::new(entry, Condition::None)
                }
            }
        };
        change.by(Right::Expire(self.edition))
    }
}
