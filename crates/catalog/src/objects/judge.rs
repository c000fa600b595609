//! Decides what a change comes to in its pool, and whether it is allowed. It does no I/O.

use super::change::{Change, Outcome, Right};
use super::condition::Basis;
use super::install::Slots;
use crate::model::{Entry, Lock, Master, Now, Rank, Slot, Stamp, Value, Version, Versioning};
use crate::rows::{Current, Gist, Head, Pool};
use crate::{Error, Result, Revision};

/// What holds for all changes of one commit.
pub(super) struct Judge<'a> {
    /// As it is at the commit.
    pub pool: Option<&'a Pool>,
    pub now: Now,
    /// A revision that the catalog has reached.
    pub revision: Revision,
    pub retired: &'a [Master],
    /// The sizes of the pool's versions and of its parts, if it has a quota.
    pub bytes: i64,
    pub staged_bytes: i64,
}

pub(super) enum Verdict {
    /// With its entries as they are to be recorded.
    Allowed(Vec<Entry>),
    Declined(Outcome),
}

/// The new version, if `entry` is a put to a key or a delete of one.
fn addressed_by_key(entry: &Entry) -> Option<&Version> {
    entry.version().filter(|_| entry.stamp == Stamp::NEW && matches!(entry.slot, Slot::Object(..)))
}

fn size(head: Option<&Head>) -> i64 {
    head.map_or(0, |head| head.summary.size as i64)
}

impl Judge<'_> {
    /// A change that it allows counts against the quota of the next.
    pub fn judge(&mut self, change: &Change, slots: &Slots) -> Result<Verdict> {
        if !self.is_up_to_date(change, slots) {
            return Ok(Verdict::Declined(Outcome::Outdated));
        }
        let first = &change.entries[0];
        let history = slots.history(&first.slot);
        let current = match addressed_by_key(first).and(history) {
            Some(history) => history.latest().filter(|latest| latest.exists()),
            None => slots.current(&first.slot),
        };
        let entries = Vec::from_iter(change.entries.iter().map(|it| self.resolve(it, slots)));
        let deletes_nothing =
            addressed_by_key(first).is_some() && entries[0].is_tombstone() && current.is_none();
        let is_met = change.condition.is_met(current)
            && history.is_none_or(|history| change.condition.is_met_among(current, history));
        if !is_met || deletes_nothing || !entries.iter().all(|entry| slots.admits(entry)) {
            return Ok(Verdict::Declined(Outcome::Refused));
        }
        if change.right != Right::Restore {
            for entry in &entries {
                self.check(entry, slots.current(&entry.slot), change.right)?;
            }
            self.check_encryption(change)?;
            self.charge(&entries, slots)?;
        }
        Ok(Verdict::Allowed(entries))
    }

    fn is_up_to_date(&self, change: &Change, slots: &Slots) -> bool {
        let is_at = |current: Option<&Current>, place| current.is_some_and(|it| it.place == place);
        let has_basis = match &change.basis {
            Some(Basis::Entry(slot, place)) => is_at(slots.current(slot), *place),
            Some(Basis::Latest(slot, place)) => {
                is_at(slots.history(slot).and_then(|history| history.latest()), *place)
            }
            Some(Basis::Parts(..)) | None => true,
        };
        let edition = self.pool.and_then(|pool| pool.protection.rules_edition);
        has_basis && !matches!(change.right, Right::Expire(own) if Some(own) != edition)
    }

    /// Gives a put or a delete its slot, its rank and the pool's lock.
    fn resolve(&self, entry: &Entry, slots: &Slots) -> Entry {
        let (Some(version), Some(pool), Some(history), Some((id, key, _))) =
            (addressed_by_key(entry), self.pool, slots.history(&entry.slot), entry.slot.version())
        else {
            return entry.clone();
        };
        let mut version = Version { null_order: 0, ..version.clone() };
        let mut slot = entry.slot.clone();
        let latest = history.latest().and_then(Current::head);
        let order = self.revision.max(latest.map_or(0, |latest| latest.rank.order) + 1);
        match pool.protection.versioning {
            // A recovery may have found the versions of a key before the settings of its pool.
            Versioning::Off if !history.has_history() && version.is_marker => {
                return Entry::tombstone(slot);
            }
            Versioning::Off if !history.has_history() => {}
            Versioning::Suspended => version.null_order = order,
            Versioning::On | Versioning::Off => {
                let random = version.id.0.last_chunk().expect("an id has more than 8 bytes");
                let rank = Rank { order, salt: u64::from_be_bytes(*random) | 1 };
                slot = Slot::Version(id, key.clone(), rank);
            }
        }
        if !version.is_marker && version.lock.retention.is_none() {
            let default = pool.protection.default_retention;
            version.lock.retention = default.map(|it| it.starting(self.now.latest_unix_ms));
        }
        Entry::new(slot, Value::Version(version))
    }

    fn check(&self, entry: &Entry, current: Option<&Current>, right: Right) -> Result<()> {
        if let (Slot::Pool(name), Value::Pool(new)) = (&entry.slot, &entry.value) {
            let old = match current.map(|current| &current.gist) {
                Some(Gist::Pool { protection, .. }) => *protection,
                _ => Default::default(),
            };
            let refuse =
                |cause| Err(Error::PoolState(format!("pool {name} is unchanged: {cause}")));
            return old.obstacle_to(new.protection).map_or(Ok(()), refuse);
        }
        let old = current.and_then(Current::head);
        let new = entry.version();
        if let Some(master) = new.and_then(|new| Some(&new.cipher.as_ref()?.master))
            && self.retired.iter().any(|retired| retired.is(master))
            && old.and_then(|old| old.master.as_ref()) != Some(master)
        {
            return Err(Error::Retired(master.clone()));
        }
        let is_edit = current.is_some_and(|it| it.stamp.created == entry.stamp.created);
        let kept = new.filter(|_| is_edit).map(|new| new.lock);
        let lock = |head: Option<&Head>| head.map(|head| head.lock).unwrap_or_default();
        if let Some(pool) = self.pool {
            let ends_upload = matches!(entry.slot, Slot::Upload(_)) && entry.is_tombstone();
            if !ends_upload {
                pool.check_right(right)?;
            }
            if let Some(new) = new.filter(|new| new.lock != lock(old)) {
                pool.check_lock(new.lock)?;
            }
        }
        let (Some(old), Some((_, key, name))) = (old, entry.slot.version()) else { return Ok(()) };
        let forbid =
            |cause: String| Err(Error::Forbidden(format!("version {name} of \"{key}\" {cause}")));
        let binding = old.lock.binding(self.now, right == Right::BypassGovernance);
        match (kept, binding) {
            (None, _) if right == Right::Append => {
                forbid("cannot be destroyed with the role append".into())
            }
            (None, _) if old.lock.has_hold => forbid("is under a legal hold".into()),
            (None, Some(retention)) => forbid(format!("is locked under {retention}")),
            (Some(new), Some(retention))
                if !new.retention.is_some_and(|it| it.covers(retention)) =>
            {
                forbid(format!("is locked under {retention}, which can only be made longer"))
            }
            (Some(new), _) if right == Right::Append && old.lock.has_hold && !new.has_hold => {
                forbid("is under a legal hold, which the role append cannot lift".into())
            }
            _ => Ok(()),
        }
    }

    /// A put may have begun before its pool was told to encrypt. A change with a basis has no new data.
    fn check_encryption(&self, Change { entries, basis, .. }: &Change) -> Result<()> {
        let is_plain = |version: &Version| version.cipher.is_none() && version.summary.size > 0;
        let is_new = basis.is_none() && entries[0].stamp == Stamp::NEW;
        match self.pool.filter(|pool| pool.protection.encrypts && is_new) {
            Some(pool) if entries[0].version().is_some_and(is_plain) => {
                Err(Error::NowEncrypts(pool.name.clone()))
            }
            _ => Ok(()),
        }
    }

    fn charge(&mut self, entries: &[Entry], slots: &Slots) -> Result<()> {
        let Some(pool) = self.pool else { return Ok(()) };
        let (mut bytes, mut staged_bytes) = (0, 0);
        for entry in entries {
            let old = size(slots.current(&entry.slot).and_then(Current::head));
            let growth = entry.version().map_or(0, |version| version.summary.size as i64) - old;
            *if matches!(entry.slot, Slot::Part(..)) { &mut staged_bytes } else { &mut bytes } +=
                growth;
        }
        // The parts of a completion have been charged already.
        let completes = entries.iter().any(|entry| matches!(entry.slot, Slot::Upload(_)));
        let used_bytes = self.bytes + if completes { 0 } else { self.staged_bytes };
        pool.check_room(used_bytes, bytes + staged_bytes)?;
        self.bytes += bytes;
        self.staged_bytes += staged_bytes;
        Ok(())
    }
}

/// The commit decides by these. A put asks them first too, so that it need not send its data in vain.
impl Pool {
    pub fn check_right(&self, right: Right) -> Result<()> {
        if right == Right::Append && self.protection.versioning != Versioning::On {
            return Err(Error::Forbidden(format!(
                "the role append writes only to pools with versioning on, and pool {} is none",
                self.name
            )));
        }
        Ok(())
    }

    pub fn check_lock(&self, lock: Lock) -> Result<()> {
        if lock != Lock::default() && !self.protection.has_locks {
            return Err(Error::NoLocks(self.name.clone()));
        }
        Ok(())
    }

    pub fn check_room(&self, used_bytes: i64, growth_bytes: i64) -> Result<()> {
        let wanted_bytes = used_bytes.saturating_add(growth_bytes).max(0) as u64;
        match self.protection.quota_bytes {
            Some(quota_bytes) if growth_bytes > 0 && wanted_bytes > quota_bytes => {
                Err(Error::Quota { pool: self.name.clone(), quota_bytes, wanted_bytes })
            }
            _ => Ok(()),
        }
    }
}
