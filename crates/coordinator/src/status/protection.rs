//! What undermines the protection of a pool, in sentences.

use std::collections::BTreeMap;
use std::time::Duration;

use bytesize::ByteSize;
use regrow_catalog::model::{DAY_MS, Master, Protection};
use regrow_catalog::rows::{Pool, Session, Task, Usage};
use regrow_cluster::{Cluster, Result, some_of};
use regrow_types::{PoolId, Printable};

/// A rule that is this late is not keeping up.
const OVERDUE_MS: u64 = 3600 * 1000;

/// The settings of this coordinator that bear on protection.
pub struct Guards {
    pub lifecycle_day: Duration,
    pub trusts_clock: bool,
    /// `None` without an S3 port.
    pub serves_public: Option<bool>,
    pub is_open_to_all: bool,
}

struct Pools<'a>(Vec<(&'a Pool, Usage)>);

impl Pools<'_> {
    /// Names those that are `affected`, if any is.
    fn naming(&self, affected: impl Fn(Protection, &Usage) -> bool) -> Option<String> {
        let pools = self.0.iter().filter(|(pool, usage)| affected(pool.protection, usage));
        let names = Vec::from_iter(pools.map(|(pool, _)| &pool.name));
        let noun = if names.len() == 1 { "pool" } else { "pools" };
        (!names.is_empty()).then(|| format!("{noun} {}", some_of(names, ", ")))
    }
}

pub async fn about_protection(
    cluster: &Cluster,
    guards: &Guards,
    usage: &BTreeMap<PoolId, Usage>,
) -> Result<Vec<String>> {
    let metadata = cluster.metadata();
    let usage_of = |pool: &Pool| usage.get(&pool.id).cloned().unwrap_or_default();
    let pools = Pools(metadata.pools.iter().map(|(pool, _)| (pool, usage_of(pool))).collect());
    let mut warnings = about_keys(cluster, &pools).await?;
    warnings.extend(about_time(cluster, guards, &pools).await?);

    let plain = pools.naming(|it, usage| it.encrypts && usage.plain_bytes > 0);
    warnings.extend(plain.map(|pools| {
        format!("{pools}: data from before encryption was turned on is not encrypted. Copy each such object onto itself, delete its older versions, and run `regrow compact`")
    }));
    for (pool, usage) in &pools.0 {
        let used = (usage.bytes + usage.staged_bytes).unsigned_abs();
        if let Some(quota) = pool.protection.quota_bytes.filter(|quota| used >= quota - quota / 20)
        {
            let (name, used, quota) = (&pool.name, ByteSize(used), ByteSize(quota));
            warnings.push(format!(
                "pool {name} holds {used} of its quota of {quota}, so puts fail or soon will"
            ));
        }
    }
    let closed = pools.naming(|it, _| it.is_public && guards.serves_public == Some(false));
    warnings.extend(closed.map(|pools| {
        format!(
            "{pools}: public access is set, and this coordinator serves none without --s3-public"
        )
    }));
    let exposed = pools.naming(|it, _| {
        guards.is_open_to_all && (it.encrypts || it.versioning != Default::default())
    });
    warnings.extend(exposed.map(|pools| {
        format!("{pools}: with --insecure, anyone who reaches the gRPC port can read the data and destroy versions")
    }));
    const MOST_WARNINGS: usize = 20;
    warnings.truncate(MOST_WARNINGS);
    Ok(warnings)
}

async fn about_keys(cluster: &Cluster, pools: &Pools<'_>) -> Result<Vec<String>> {
    let mut in_use = BTreeMap::<&Master, i64>::new();
    for (master, count) in pools.0.iter().flat_map(|(_, usage)| &usage.wrapped) {
        *in_use.entry(master).or_default() += count;
    }
    let encrypting = pools.naming(|it, _| it.encrypts);
    let mut warnings = Vec::new();
    if in_use.is_empty() && encrypting.is_none() {
        return Ok(warnings);
    }
    let mut coordinators = cluster.coordinators().await?;
    coordinators.retain(|session| !session.name.is_empty());
    let retired = cluster.catalog.retired_masters().await?;
    for Session { name, masters, first_master, .. } in &coordinators {
        let name = Printable(name);
        for (master, count) in in_use.iter().filter(|(it, _)| !masters.iter().any(|own| own.is(it)))
        {
            let has_namesake = masters.iter().any(|own| own.name == master.name);
            let other = if has_namesake { ", and has another key of that name" } else { "" };
            warnings.push(format!("the coordinator {name} lacks the master key {master}{other}. It cannot read {count} versions, which are not lost. Add the key to its --encryption-keys, and reload"));
        }
        match (first_master, &encrypting) {
            (None, Some(pools)) => warnings.push(format!("the coordinator {name} has no master key to encrypt with, so it takes no puts to {pools}")),
            (Some(first), _) if retired.iter().any(|it| it.is(first)) => warnings.push(format!("the coordinator {name} takes no encrypted puts, since a rekey has put its first master key {first} out of use. If that key is meant to encrypt, run `regrow rekey` again")),
            _ => {}
        }
    }
    let mut firsts = coordinators.iter().filter_map(|session| session.first_master.as_ref());
    let Some(first) = firsts.next() else { return Ok(warnings) };
    let others = Vec::from_iter(in_use.keys().filter(|master| !master.is(first)));
    let is_rekeying = cluster.catalog.queue().await?.iter().any(|(job, _)| job.task == Task::Rekey);
    if firsts.any(|other| !other.is(first)) {
        warnings.push("the coordinators encrypt with different master keys. Give all the same --encryption-keys, and reload".to_owned());
    } else if !others.is_empty() && !is_rekeying && warnings.is_empty() {
        warnings.push(format!("versions are still under older master keys, which must be kept: {}. `regrow rekey` moves them to {first}", some_of(others, ", ")));
    }
    Ok(warnings)
}

async fn about_time(cluster: &Cluster, guards: &Guards, pools: &Pools<'_>) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    let (clock, now) = (cluster.unix_ms(), cluster.now());
    let show = |ms: u64| humantime::format_duration(Duration::from_secs(ms.div_ceil(60_000) * 60));
    if clock > now.earliest_unix_ms + 1000 {
        warnings.push(format!("this coordinator's clock has jumped ahead by {}, or the cluster was stopped that long. Locks end and rules apply that much later, until as much time has passed. If the clock is right, --trust-clock ends the wait", show(clock - now.earliest_unix_ms)));
    } else if now.latest_unix_ms > clock + 60_000 {
        warnings.push(format!("this coordinator's clock is {} behind the time that the cluster has seen. New versions get that later time", show(now.latest_unix_ms - clock)));
    }
    let timed = pools.naming(|it, _| guards.trusts_clock && it.depends_on_time());
    warnings.extend(timed.map(|pools| format!("{pools}: with --trust-clock, a clock that jumps ahead ends locks and makes objects expire")));

    let Some(ruled) = pools.naming(|it, _| it.rules_edition.is_some()) else { return Ok(warnings) };
    if guards.lifecycle_day != Duration::from_millis(DAY_MS) {
        let day = humantime::format_duration(guards.lifecycle_day);
        warnings.push(format!(
            "{ruled}: a day in lifecycle rules lasts {day}, since --lifecycle-day is set"
        ));
    }
    if cluster.catalog.hidden_copies().await? > cluster.metadata().least_parity() {
        warnings.push(format!("{ruled}: lifecycle rules may be on hold, since a recovery has not read enough nodes. Start every missing node and run `regrow recover`, or `regrow forget` it"));
        return Ok(warnings);
    }
    let long_ago = now.earliest_unix_ms.saturating_sub(OVERDUE_MS);
    for (pool, _) in pools.0.iter().filter(|(pool, _)| pool.protection.rules_edition.is_some()) {
        if cluster.catalog.has_overdue(pool.id, long_ago).await? {
            warnings.push(format!(
                "the lifecycle rules of pool {} are over an hour late; see the leader's log",
                pool.name
            ));
        }
    }
    Ok(warnings)
}
