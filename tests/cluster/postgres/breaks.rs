//! Failovers and restores of the database. Nothing that was acknowledged may be lost by them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use regrow_client::{Client, ErrorKind, NodeState};
use regrow_harness::{Cluster, Postgres, data, eventually};
use tokio::task::JoinSet;

use super::{CODE, KIB, database};
use crate::faults::column_files;
use crate::protection::make_locked_bucket;
use crate::s3::client::S3;
use crate::setup;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Way {
    Promotion,
    /// The old primary goes on running, and nobody tells it.
    Deposal,
    Restart,
    LaggingStandby,
    Backup,
    Dump,
}

const WAYS: [Way; 6] =
    [Way::Promotion, Way::LaggingStandby, Way::Restart, Way::Backup, Way::Deposal, Way::Dump];

/// Whether each number's object must be there or must be gone. One that is in doubt is left out.
type Acknowledged = Arc<Mutex<BTreeMap<u64, bool>>>;

/// Puts new objects, and deletes every other one.
async fn load(client: Client, first: u64, acknowledged: Acknowledged) {
    for number in first.. {
        let key = number.to_string();
        let is_kept = number % 2 == 0;
        let is_put = client.put_bytes(&key, data(number, KIB)).await.is_ok();
        if is_put && (is_kept || client.delete(&key).await.is_ok()) {
            acknowledged.lock().unwrap().insert(number, is_kept);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// There are four clients, so one of these changes has begun after the call.
async fn await_more(acknowledged: &Acknowledged) {
    let count = || acknowledged.lock().unwrap().len();
    let before = count();
    eventually("changes are made", async || (count() >= before + 5).then_some(())).await;
}

async fn go(way: Way, postgres: &mut Postgres, acknowledged: &Acknowledged) {
    let dump = postgres.path("dump");
    match way {
        Way::Promotion | Way::Deposal => postgres.add_standby(true).await,
        Way::LaggingStandby => {
            postgres.add_standby(false).await;
            postgres.other.shut_down();
        }
        Way::Backup => postgres.back_up(false).await,
        Way::Dump => drop(postgres.primary.run("pg_dump", &["-Fc", "-f", &dump]).await),
        Way::Restart => {}
    }
    await_more(acknowledged).await;
    if way != Way::Deposal && way != Way::Dump {
        postgres.primary.crash();
    }
    match way {
        Way::Promotion | Way::Deposal => postgres.promote().await,
        Way::LaggingStandby => {
            postgres.other.start().await;
            postgres.promote().await;
        }
        Way::Backup => {
            std::mem::swap(&mut postgres.primary, &mut postgres.other);
            postgres.primary.start().await;
        }
        Way::Dump => {
            // A restore can deadlock with a coordinator, so it runs while none can connect.
            let primary = &postgres.primary;
            primary.sql("ALTER USER regrow NOLOGIN").await;
            primary.sql("SELECT pg_terminate_backend(pid, 9000) FROM pg_stat_activity WHERE usename = 'regrow'").await;
            primary.run("pg_restore", &["-1c", "-d", "regrow", &dump]).await;
            primary.sql("ALTER USER regrow LOGIN").await;
        }
        Way::Restart => postgres.primary.start().await,
    }
}

/// Returns whether the catalog had to be recovered.
async fn await_service(cluster: &Cluster) -> bool {
    let mut is_recovered = false;
    for client in [0, 1].map(|number| cluster.client_of(number)) {
        let serves = async || match client.put_bytes("probe", "x").await {
            Ok(_) => Some(()),
            Err(error) if error.to_string().contains("regrow recover") && !is_recovered => {
                let all_wait = format!("{} nodes wait", cluster.nodes.len());
                let status = client.status().await.ok()?;
                if status.warnings.concat().contains(&all_wait) {
                    is_recovered = client.recover().await.is_ok();
                }
                None
            }
            Err(_) => None,
        };
        eventually("a coordinator serves", serves).await;
    }
    is_recovered
}

async fn verify(cluster: &Cluster, acknowledged: BTreeMap<u64, bool>) {
    for (number, is_kept) in acknowledged {
        match cluster.get(&number.to_string()).await {
            Ok(bytes) => {
                assert!(is_kept && bytes == data(number, KIB), "{number} is wrong or back")
            }
            Err(error) => {
                assert!(!is_kept && error.kind() == ErrorKind::NotFound, "{number}: {error}")
            }
        }
    }
}

async fn drill(rounds: usize) {
    let Some(mut postgres) = database().await else { return };
    let setup = setup(CODE).batching().sharing(&postgres.url_of_both(), 2);
    let cluster = setup.start(5).await;
    let acknowledged = Acknowledged::default();
    let mut verified = BTreeMap::new();
    for (round, way) in (0..rounds as u64).zip(WAYS.into_iter().cycle()) {
        let mut clients = JoinSet::new();
        for number in 0..4 {
            let first = (4 * round + number) << 20;
            clients.spawn(load(
                cluster.client_of(number as usize % 2),
                first,
                acknowledged.clone(),
            ));
        }
        go(way, &mut postgres, &acknowledged).await;
        let started = Instant::now();
        let is_recovered = await_service(&cluster).await;
        println!("{way:?}: both coordinators serve after {:.2} s", started.elapsed().as_secs_f64());
        assert_eq!(
            is_recovered,
            matches!(way, Way::LaggingStandby | Way::Backup | Way::Dump),
            "{way:?}"
        );
        await_more(&acknowledged).await;
        clients.shutdown().await;
        let new = std::mem::take(&mut *acknowledged.lock().unwrap());
        verify(&cluster, new.clone()).await;
        verified.extend(new);
    }
    println!("{} changes were acknowledged", verified.len());
    verify(&cluster, verified).await;
}

#[tokio::test]
async fn failovers_and_restores_under_load_lose_nothing() {
    drill(WAYS.len()).await;
}

#[tokio::test]
#[ignore = "takes up to an hour"]
async fn failovers_and_restores_at_full_size() {
    drill(200).await;
}

#[tokio::test]
async fn no_file_is_deleted_while_the_unheard_nodes_could_hide_a_record() {
    let Some(mut postgres) = database().await else { return };
    let mut cluster = setup(CODE).sharing(&postgres.url(), 1).start(4).await;
    cluster.put("old", KIB).await;
    let first = cluster.running();
    let later = cluster.add_nodes(3).await;
    cluster.put("other", KIB).await;
    cluster.stop_nodes(&later).await;
    let before = column_files(&cluster);
    postgres.primary.shut_down();
    postgres.primary.start().await;

    let names = "has lost changes: n";
    cluster.wait_for("it warns", |status| status.warnings.concat().contains(names)).await;
    cluster.wait_for_nodes(&first, NodeState::Up).await;
    cluster.delete("old").await;
    let is_held =
        async || cluster.coordinator.log().contains("nothing is deleted until").then_some(());
    eventually("the gate holds the files back", is_held).await;
    assert_eq!(column_files(&cluster), before);

    cluster.start_nodes(&later[..1]).await;
    cluster.wait_for_no_garbage().await;
    assert!(!cluster.status().await.warnings.concat().contains(names));
    cluster.verify().await;
}

#[tokio::test]
async fn no_version_is_changed_or_destroyed_while_the_unheard_nodes_could_hide_its_lock() {
    let Some(mut postgres) = database().await else { return };
    let mut cluster = setup(CODE)
        .s3(crate::s3::KEYS)
        .encryption(regrow_harness::MASTER_KEY)
        .sharing(&postgres.url(), 1)
        .start(7)
        .await;
    make_locked_bucket(&S3::at(&cluster.coordinator), "/vault").await;
    let vault = cluster.client.in_pool("vault");
    let version = vault.put_bytes("a", "b").await.unwrap().object.version;
    cluster.stop_nodes(&["n5", "n6", "n7"]).await;
    postgres.primary.shut_down();
    postgres.primary.start().await;
    cluster.wait_for("it warns", |it| it.warnings.concat().contains("has lost changes: n")).await;
    cluster.wait_for_nodes(&["n1", "n2", "n3", "n4"], NodeState::Up).await;
    let refusal = vault.remove("a", Some(&version)).await.unwrap_err();
    assert!(refusal.to_string().contains("may know of a lock"), "{refusal}");
    let untag = S3::at(&cluster.coordinator).send("DELETE", "/vault/a?tagging", "").await;
    untag.fails(503, "ServiceUnavailable");
    cluster.run(&["rekey", "--wait"]).await.fails_with(&["nodes that are away may know"]);
    cluster.start_nodes(&["n5"]).await;
    eventually("it is destroyed", async || vault.remove("a", Some(&version)).await.ok()).await;
}
