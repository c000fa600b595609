//! Episodes of faults. Each harms at most r nodes, and ends once the cluster is whole again.

use std::fs;
use std::time::Duration;

use fastrand::Rng;
use regrow_client::{JobState, NodeState};
use regrow_harness::{Cluster, Daemon, eventually};

use super::PARITY;
use super::workload::Workload;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Harm {
    Kill,
    Freeze,
    LoseIndex,
    Wipe,
    DamageFiles,
}

pub async fn episode(cluster: &mut Cluster, workload: &Workload, random: &mut Rng) {
    use Harm::*;
    let mut names: Vec<String> = cluster.nodes.keys().cloned().collect();
    random.shuffle(&mut names);
    names.truncate(random.usize(1..=PARITY));
    let victims: Vec<(String, Harm)> = names
        .into_iter()
        .map(|name| (name, random.choice([Kill, Freeze, LoseIndex, Wipe, DamageFiles]).unwrap()))
        .collect();
    let coordinator = random.choice([None, None, Some(Kill), Some(Freeze)]).unwrap();
    // Some of these outlast the time after which a node is dead.
    let pauses = [(); 3].map(|()| Duration::from_millis(random.u64(..2000)));
    let mut details = random.fork();
    let which = random.usize(..cluster.coordinators().len());
    let member = cluster.etcd.as_ref().and_then(|etcd| {
        let harm = random.choice([None, Some(Kill), Some(Freeze)]).unwrap();
        harm.map(|harm| (random.usize(..etcd.members.len()), harm))
    });
    // With a second coordinator, some absences must outlast the lease.
    let absence = pauses[1] * if cluster.others.is_empty() { 1 } else { 3 };
    eprintln!("{victims:?}, coordinator {which}: {coordinator:?}, etcd: {member:?}, {pauses:?}");

    // A put that is under way may get only k + 1 columns, and so can spare only one.
    let destroyed = victims.iter().filter(|(_, harm)| matches!(harm, Wipe | DamageFiles)).count();
    let mut closed = None;
    if destroyed > 1 || victims.iter().any(|(_, harm)| *harm == DamageFiles) {
        closed = Some(workload.gate.write().await);
        cluster.wait_until_healthy().await;
    }
    for (name, harm) in &victims {
        workload.count(inflict(cluster.node(name), *harm, &mut details));
    }
    drop(closed);
    if details.u8(..4) == 0 && cluster.client.start_rebalance().await.is_ok() {
        workload.count("rebalances");
    }

    tokio::time::sleep(pauses[0]).await;
    if let Some(((number, harm), etcd)) = member.zip(cluster.etcd.as_mut()) {
        let process = &mut etcd.members[number].process;
        if harm == Kill {
            process.kill()
        } else {
            process.freeze()
        }
        workload.count("members of etcd lost");
    }
    let (alone, daemon) = (cluster.others.is_empty(), cluster.coordinators().swap_remove(which));
    match coordinator {
        Some(Kill) => {
            daemon.kill();
            tokio::time::sleep(if alone { absence / 4 } else { absence }).await;
            daemon.start();
            workload.count("coordinators killed");
        }
        Some(_) => {
            daemon.freeze();
            tokio::time::sleep(absence * 2).await;
            daemon.thaw();
            workload.count("coordinators frozen");
        }
        None => tokio::time::sleep(pauses[1]).await,
    }
    tokio::time::sleep(pauses[2]).await;

    if let Some(((number, harm), etcd)) = member.zip(cluster.etcd.as_mut()) {
        if harm == Freeze {
            etcd.members[number].process.thaw();
        }
        etcd.start_all().await;
    }
    for (name, harm) in &victims {
        match harm {
            Kill | LoseIndex | Wipe => cluster.start_nodes(&[name]).await,
            Freeze => cluster.node(name).thaw(),
            DamageFiles => {}
        }
    }
    heal(cluster, victims.iter().any(|(_, harm)| *harm == DamageFiles)).await;
    workload.count("episodes");
}

fn inflict(node: &mut Daemon, harm: Harm, random: &mut Rng) -> &'static str {
    match harm {
        Harm::Kill => {
            node.kill();
            "nodes killed"
        }
        Harm::Freeze => {
            node.freeze();
            "nodes frozen"
        }
        Harm::LoseIndex => {
            node.kill();
            fs::remove_dir_all(node.data.join("index")).unwrap();
            "indexes lost"
        }
        Harm::Wipe => {
            node.wipe();
            "disks wiped"
        }
        Harm::DamageFiles => {
            let files = [node.column_files(), node.record_files()].concat();
            for path in random.choose_multiple(files, 12) {
                // The node may be deleting it at this very moment.
                damage(&path, random).ok();
            }
            "disks with damaged files"
        }
    }
}

fn damage(path: &std::path::Path, random: &mut Rng) -> std::io::Result<()> {
    use std::os::unix::fs::FileExt;
    let file = fs::File::options().read(true).write(true).open(path)?;
    let (offset, mut byte) = (random.u64(..file.metadata()?.len()), [0]);
    match random.u8(..4) {
        0 => fs::remove_file(path),
        1 => file.set_len(offset),
        _ => {
            file.read_exact_at(&mut byte, offset)?;
            file.write_all_at(&[byte[0] ^ 1 << random.u8(..8)], offset)
        }
    }
}

/// Waits for the cluster to mend itself. Only damage that nobody has read needs a scrub.
pub async fn heal(cluster: &Cluster, scrub: bool) {
    let names: Vec<&String> = cluster.nodes.keys().collect();
    cluster.wait_for_nodes(&names, NodeState::Up).await;
    if scrub {
        eventually("a scrub succeeds", async || {
            let job = cluster.client.start_scrub().await.ok()?;
            (cluster.finish(job).await.state == JobState::Done).then_some(())
        })
        .await;
    }
    cluster.wait_until_healthy().await;
}
