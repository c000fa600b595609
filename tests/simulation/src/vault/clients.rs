//! The clients of the vault.

use std::sync::Arc;
use std::time::Duration;

use regrow_catalog::Error::Forbidden;
use regrow_catalog::Right;
use regrow_catalog::model::{Lock, Mode, Retention, Slot, VersionName};
use regrow_cluster::{Error, Result};
use regrow_coordinator::Parts;
use regrow_objects::{Model, Target};

use super::rules::{KEYS, Vault, versions};
use crate::clients::{Client, body, contents, expect_passing, labels};
use crate::history::Change;
use crate::schedule::Schedule;
use crate::time::ms;

/// A few at once, each of which may be given up.
pub fn send_requests(schedule: &Schedule, host: usize) {
    let world = &schedule.world;
    for _ in 0..world.vault.as_ref().map_or(0, |_| world.time.pick(&[0, 1, 1, 3])) {
        let patience =
            if world.time.below(6) == 0 { ms(world.time.below(200)) } else { Duration::MAX };
        schedule.send(host, |parts| {
            let client = Client { world: world.clone(), objects: parts.objects.clone() };
            async move {
                if let Ok(Err(error)) = tokio::time::timeout(patience, request(&client)).await {
                    expect_passing(&error);
                }
            }
        });
    }
}

async fn request(client: &Client) -> Result<()> {
    let Client { world, objects } = client;
    let (time, vault) = (&world.time, world.vault.as_ref().unwrap());
    let target = |key: &str| Target::new(vault.pool.name.clone(), key.parse().unwrap());
    let slot_of = |key: &str, name: Option<VersionName>| {
        Slot::of_version(vault.pool.id, key.parse().unwrap(), name.unwrap())
    };
    let all = versions(world);
    match time.below(if all.is_empty() { 4 } else { 10 }) {
        0..3 => {
            let (key, seed, size) = (time.pick(&KEYS), time.below(u64::MAX), client.draw_size());
            let lock = if time.below(2) == 0 { draw_lock(client) } else { Lock::default() };
            let model = Model { attributes: labels("seed", seed), lock, ..Model::default() };
            let target = Target { right: time.pick(&[Right::Append, Right::Write]), ..target(key) };
            let receipt =
                objects.clone().put(target, model, None, body(contents(seed, size))).await?;
            acknowledge(client, "version acknowledged", &slot_of(key, receipt.name), |_| true);
        }
        3 => {
            let marker = objects.clone().delete(target(KEYS[0])).await?;
            acknowledge(client, "marker acknowledged", &slot_of(KEYS[0], marker.name), |_| true);
        }
        4 => get_latest(client, vault, time.below(2) as usize).await?,
        5 | 6 => {
            let (slot, lock) = (time.pick(&all), draw_lock(client));
            let (_, key, name) = slot.version().unwrap();
            let object = objects.open(&vault.pool.name, key.clone(), Some(name)).await?;
            let is_new = object.version.lock != lock;
            objects.clone().edit(object, Right::Write, move |it| it.lock = lock).await?;
            if is_new {
                acknowledge(client, "lock acknowledged", &slot, |it| {
                    it.state.as_ref().is_some_and(|it| it.lock == lock)
                });
            }
        }
        _ => destroy(client, vault, time.pick(&all)).await?,
    }
    Ok(())
}

fn draw_lock(client: &Client) -> Lock {
    let time = &client.world.time;
    let mode = time.pick(&[Mode::Governance, Mode::Compliance]);
    let until_unix_ms = time.now().as_millis() as u64 + time.below(8000);
    Lock { retention: Some(Retention { mode, until_unix_ms }), has_hold: time.below(6) == 0 }
}

/// It is the first change of the slot that `fits`.
fn acknowledge(client: &Client, event: &'static str, slot: &Slot, fits: impl Fn(&Change) -> bool) {
    let change = client.world.history.lock().of(slot).committed.iter().find(|it| fits(it)).cloned();
    client.acknowledge_slot(event, slot, &change.expect("it was committed"));
}

async fn destroy(client: &Client, vault: &Vault, slot: Slot) -> Result<()> {
    let right = client.world.time.pick(&[
        Right::Append,
        Right::Write,
        Right::Write,
        Right::BypassGovernance,
    ]);
    if right != Right::Append {
        *vault.condemned.lock().entry(slot.clone()).or_default() |=
            right == Right::BypassGovernance;
    }
    let (_, key, name) = slot.version().unwrap();
    let target = Target { right, ..Target::new(vault.pool.name.clone(), key.clone()) };
    match client.objects.clone().delete_version(target, name).await {
        Err(Error::Catalog(Forbidden(_))) if right != Right::Append => {
            client.world.note("delete refused by a lock", slot)
        }
        outcome => {
            outcome.map(|_| acknowledge(client, "version destroyed", &slot, Change::is_delete))?
        }
    }
    Ok(())
}

/// What it finds must have been the latest version during the request.
async fn get_latest(client: &Client, vault: &Vault, number: usize) -> Result<()> {
    let first = vault.latest.lock()[number].len() - 1;
    let key = || KEYS[number].parse().unwrap();
    let outcome = client.objects.open(&vault.pool.name, key(), None).await;
    let name = match &outcome {
        Ok(object) => object.name(),
        Err(Error::Deleted { marker, .. }) => Some(*marker),
        Err(Error::NoSuchObject { .. }) => None,
        Err(_) => return outcome.map(drop),
    };
    let found = name.map(|name| Slot::of_version(vault.pool.id, key(), name));
    let candidates = vault.latest.lock()[number][first..].to_vec();
    assert!(candidates.contains(&found), "{found:?} is read in place of one of {candidates:?}");
    client.check_contents(&outcome?).await
}

/// Reads every version. It tries again while a coordinator has yet to hear of the nodes.
pub fn read_all(schedule: &mut Schedule) {
    let world = schedule.world.clone();
    let Some(vault) = &world.vault else { return };
    let deadline = world.time.now() + ms(30_000);
    for (slot, _) in vault.list(&world).into_iter().filter(|(_, head)| !head.is_marker) {
        let read = |parts: Arc<Parts>| {
            let (world, pool, slot) = (world.clone(), vault.pool.name.clone(), slot.clone());
            async move {
                let (_, key, name) = slot.version().unwrap();
                let object = parts.objects.open(&pool, key.clone(), Some(name)).await?;
                assert!(object.version.cipher.is_some(), "{slot:?} is not encrypted");
                Client { world, objects: parts.objects.clone() }.check_contents(&object).await
            }
        };
        while let Err(error) = schedule.call(read) {
            assert!(world.time.now() < deadline, "{slot:?}: {error}");
            schedule.run_for(ms(500));
        }
    }
}
