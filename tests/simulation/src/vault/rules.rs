//! The settings of the vault, and what may become of its versions under them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use parking_lot::Mutex;
use regrow_catalog::Catalog;
use regrow_catalog::model::{
    Entry, Expiry, Mode, PoolSettings, Protection, Rule, Slot, Value, Versioning,
};
use regrow_catalog::rows::{Head, Pool};
use regrow_types::ObjectKey;

use crate::history::Change;
use crate::time::ms;
use crate::world::{World, at_once};

pub const DAY: Duration = ms(1000);
const DAY_MS: u64 = DAY.as_millis() as u64;
const COVERED_DAYS: u32 = 3;
const EXPIRY_DAYS: u32 = 4;
/// Clients delete the first. Only the rules delete the second.
pub const KEYS: [&str; 2] = ["kept", "passing"];

pub struct Vault {
    pub pool: Pool,
    /// The versions that a client has asked to destroy, each with whether it has bypassed governance.
    pub condemned: Mutex<BTreeMap<Slot, bool>>,
    /// Those whose data is lost, which the schedule itself removes.
    given_up: Mutex<BTreeSet<Slot>>,
    /// Each version that a key has had as its latest, in turn.
    pub latest: Mutex<[Vec<Option<Slot>>; 2]>,
}

pub fn entry(plain: PoolSettings) -> Entry {
    let protection = Protection {
        versioning: Versioning::On,
        has_locks: true,
        encrypts: true,
        rules_edition: Some(1),
        ..Protection::default()
    };
    let older = Rule { covered_days: Some(COVERED_DAYS), ..Rule::default() };
    let rules = vec![
        Rule { prefix: KEYS[0].into(), covered_kept: 1, ..older.clone() },
        Rule { prefix: KEYS[1].into(), expiry: Some(Expiry::Days(EXPIRY_DAYS)), ..older },
    ];
    Entry::new(
        Slot::Pool("vault".parse().unwrap()),
        Value::Pool(PoolSettings { protection, rules, ..plain }),
    )
}

impl Vault {
    pub fn find(catalog: &Catalog) -> Option<Self> {
        let pool = at_once(catalog.pools()).into_iter().find(|pool| pool.protection.has_locks)?;
        let (condemned, given_up) = Default::default();
        Some(Self { pool, condemned, given_up, latest: [vec![None], vec![None]].into() })
    }

    /// The newest of each key first.
    pub fn list(&self, world: &World) -> Vec<(Slot, Head)> {
        let (all, _) = at_once(world.catalog().list_versions(self.pool.id, "", None, 1000));
        let slot = |key: String, head: &Head| {
            Slot::of_version(self.pool.id, key.parse().unwrap(), head.rank.name())
        };
        all.into_iter().map(|(key, head)| (slot(key, &head), head)).collect()
    }
}

fn key_of(slot: &Slot) -> &ObjectKey {
    slot.object().unwrap().1
}

pub fn versions(world: &World) -> Vec<Slot> {
    world.vault.iter().flat_map(|vault| vault.list(world)).map(|(slot, _)| slot).collect()
}

pub fn give_up(world: &World, slot: &Slot) {
    world.vault.as_ref().map(|vault| vault.given_up.lock().insert(slot.clone()));
}

/// Also checks that a listing of objects shows just the latest versions.
pub fn note_latest(world: &World) {
    let Some(vault) = world.vault.as_ref().filter(|_| !world.is_recovering()) else { return };
    let all = vault.list(world);
    for (key, seen) in KEYS.into_iter().zip(&mut *vault.latest.lock()) {
        let own = Vec::from_iter(all.iter().filter(|(slot, _)| key_of(slot).as_str() == key));
        let object = at_once(world.catalog().object(vault.pool.id, &key.parse().unwrap()));
        let shown = own.first().map(|(_, head)| head).filter(|head| !head.is_marker);
        assert_eq!(object.as_ref().and_then(|it| it.head()), shown);
        let is_marked =
            |(place, it): (usize, &&(Slot, Head))| it.1.covered_unix_ms.is_none() == (place == 0);
        assert!(own.iter().enumerate().all(is_marked), "{own:?}");
        let latest = own.first().map(|(slot, _)| slot.clone());
        if seen.last() != Some(&latest) {
            seen.push(latest);
        }
    }
}

/// Judges a change of a version that has just been committed, by true time.
pub fn check_change(world: &World, slot: &Slot, new: &Change) {
    let Some(vault) = world.vault.as_ref().filter(|_| matches!(slot, Slot::Version(..))) else {
        return;
    };
    let history = &world.history.lock().slots;
    let old = history.get(slot).and_then(|it| it.latest());
    if old.is_some_and(|old| old.stamp >= new.stamp) || vault.given_up.lock().contains(slot) {
        return;
    }
    let now = world.time.now().as_millis() as u64;
    let is_passing = key_of(slot).as_str() == KEYS[1];
    let of_key = || history.iter().filter(|(other, _)| other.object() == slot.object());
    let Some(old) = old.and_then(|old| old.state.as_ref()) else {
        if is_passing && new.state.as_ref().is_some_and(|it| it.is_marker) {
            let mut live = of_key().filter_map(|(_, it)| it.latest()?.state.as_ref());
            let covered = live.next_back().expect("a rule deletes only what is there");
            let is_due = now >= covered.stored_unix_ms + u64::from(EXPIRY_DAYS) * DAY_MS;
            assert!(
                world.is_recovering() || (is_due && !covered.is_marker),
                "{covered:?} has expired at {now}"
            );
            world.note("key expired", slot);
        }
        return;
    };
    let condemned = vault.condemned.lock().get(slot).copied();
    let binding = old.lock.retention.filter(|it| it.until_unix_ms > now);
    if let Some(new) = &new.state {
        let is_kept = |it| new.lock.retention.is_some_and(|new| new.covers(it));
        return assert!(binding.is_none_or(is_kept), "{old:?} has become {new:?} at {now}");
    }
    let is_bypassed = |mode| mode == Mode::Governance && condemned == Some(true);
    assert!(
        !old.lock.has_hold && binding.is_none_or(|it| is_bypassed(it.mode)),
        "the locked {old:?} has gone at {now}"
    );
    if condemned.is_none() && !(is_passing && old.is_marker) {
        let newer = || of_key().filter(|(other, _)| *other > slot).map(|(_, it)| it);
        let covered =
            newer().filter_map(|it| Some(it.committed[0].state.as_ref()?.stored_unix_ms)).min();
        let is_due = covered.is_some_and(|time| now >= time + u64::from(COVERED_DAYS) * DAY_MS);
        assert!(
            is_due && newer().count() >= if is_passing { 1 } else { 2 },
            "{old:?} has expired at {now}"
        );
        world.note("version expired", slot);
    }
}

/// The rules have done all that they ever will.
pub fn converged(world: &World) -> Result<(), String> {
    let Some(vault) = &world.vault else { return Ok(()) };
    let all = vault.list(world);
    for (place, (slot, head)) in all.iter().enumerate() {
        let newer = all[..place].iter().filter(|(other, _)| key_of(other) == key_of(slot)).count();
        let may_stay = match key_of(slot).as_str() == KEYS[0] {
            true => newer < 2,
            false => newer == 0 && head.is_marker && place + 1 < all.len(),
        };
        if !may_stay && !head.lock.has_hold {
            return Err(format!("{slot:?} has yet to expire: {head:?}"));
        }
    }
    Ok(())
}

/// Every version is as its latest change has left it, with its lock.
pub fn check_recovery(world: &World) {
    for (slot, history) in &world.history.lock().slots {
        let then = history.latest().and_then(|it| it.state.clone());
        assert_eq!(
            world.holding(slot).and_then(|it| it.state),
            then,
            "a recovery has changed {slot:?}"
        );
    }
    if let Some(Vault { pool, .. }) = &world.vault {
        assert_eq!(at_once(world.catalog().pool(&pool.name)).protection, pool.protection);
    }
}
