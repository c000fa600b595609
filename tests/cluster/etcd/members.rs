//! Members of etcd that fail.

use regrow_client::{ErrorKind, Health};
use regrow_harness::{Cluster, Etcd, eventually};

use super::{KIB, NODES, start};
use crate::faults::{swap_disk, wait_for_distrust};
use crate::load::Load;

fn etcd(cluster: &mut Cluster) -> &mut Etcd {
    cluster.etcd.as_mut().unwrap()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_request_fails_when_one_member_is_killed_or_frozen() {
    let mut cluster = start(3).await;
    cluster.put_many("old", 4, 10 * KIB).await;
    // The worst to lose is the one that the coordinators use and that leads etcd.
    etcd(&mut cluster).elect(0).await;
    let mut load = Load::start(&cluster);
    load.advance().await;
    etcd(&mut cluster).members[0].process.kill();
    load.advance().await;

    etcd(&mut cluster).start_all().await;
    etcd(&mut cluster).elect(2).await;
    etcd(&mut cluster).members[1].process.freeze();
    load.advance().await;
    load.finish(&mut cluster).await;
    swap_disk(&mut cluster, "n1").await;
    assert!(cluster.repair(Some("n1")).await.columns_rebuilt >= 4);
    cluster.verify_whole(&["n1"]).await;
}

#[tokio::test]
async fn without_a_quorum_requests_fail_with_the_cause_and_service_returns_by_itself() {
    let mut cluster = start(3).await;
    cluster.put("a", 10 * KIB).await;
    etcd(&mut cluster).members[..2].iter_mut().for_each(|member| member.process.kill());

    let refusal = cluster.client.put_bytes("a", "refused").await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Unavailable);
    for command in [&["status"][..], &["get", "a", "-"], &["rm", "a"], &["repair", "start"]] {
        cluster.run(command).await.fails_with(&["etcd does not answer", "most of its members"]);
    }

    etcd(&mut cluster).members[0].start();
    cluster.wait_for("service is back", |status| status.health == Health::Healthy).await;
    for client in [0, 1].map(|number| cluster.client_of(number)) {
        eventually("each serves", async || client.stat("a").await.ok()).await;
    }
    cluster.put("b", 10 * KIB).await;
    assert_eq!(cluster.repair(None).await.columns_rebuilt, 0);
    cluster.verify().await;
}

#[tokio::test]
async fn an_etcd_that_has_lost_its_data_is_filled_again_from_the_nodes() {
    let mut cluster = start(1).await;
    cluster.put_many("a", 5, 10 * KIB).await;
    cluster.delete("a0").await;
    let member = &mut etcd(&mut cluster).members[0];
    member.process.kill();
    std::fs::remove_dir_all(&member.data).unwrap();
    member.start();
    for coordinator in cluster.coordinators() {
        assert!(!coordinator.exit().await.success());
        assert!(coordinator.log().contains("etcd was emptied or restored"));
    }

    cluster.coordinators().into_iter().for_each(|coordinator| coordinator.start());
    cluster.client = cluster.client_of(1);
    wait_for_distrust(&cluster, NODES.len()).await;
    assert_eq!(cluster.client.recover().await.unwrap().objects, 4);
    for number in [1, 0] {
        cluster.client = cluster.client_of(number);
        cluster.wait_for("it serves", |status| status.health == Health::Healthy).await;
        cluster.put("a1", 20 * KIB).await;
        cluster.verify().await;
    }
}
