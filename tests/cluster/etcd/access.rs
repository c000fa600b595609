//! TLS and passwords between a coordinator and etcd.

use std::fs;

use regrow_harness::{Cluster, Daemon, Etcd, EtcdMember, eventually, run};
use serde_json::json;

use super::{CODE, KIB, NODES, start_coordinator};
use crate::{BINARY, setup};

const PASSWORD: &str = "correct horse";

#[tokio::test]
async fn etcd_is_reached_with_tls_and_a_user_and_each_mistake_is_named() {
    let directory = tempfile::tempdir().unwrap();
    let at = |name: &str| directory.path().join(name).display().to_string();
    for secrets in ["ours", "theirs"] {
        run(BINARY, ["secrets", &at(secrets)]).await.text();
    }
    let (etcd, address) = Etcd::with_tls(at("ours/coordinator").as_ref()).await;
    etcd.members[0].add_users(PASSWORD).await;
    etcd.members[0].call("auth/enable", json!({})).await.unwrap();
    fs::write(at("password"), format!("\u{feff}{PASSWORD}\r\n")).unwrap();
    fs::write(at("guess"), "battery staple").unwrap();

    let right = [
        ("--catalog", format!("etcd://{address}")),
        ("--etcd-ca", at("ours/ca.pem")),
        ("--etcd-cert", at("ours/coordinator/cert.pem")),
        ("--etcd-key", at("ours/coordinator/key.pem")),
        ("--etcd-user", "regrow".to_owned()),
        ("--etcd-password-file", at("password")),
    ];
    let flags = |changed: &str, wrong: &str| -> Vec<String> {
        let pick = |(flag, value): &(&str, String)| {
            [flag.to_string(), if *flag == changed { wrong.to_owned() } else { value.clone() }]
        };
        right.iter().flat_map(pick).collect()
    };
    let arguments = [vec!["coordinator".to_owned()], flags("", "")].concat();
    let listen = ([127, 0, 0, 1], 0).into();
    let mut coordinator = Daemon::new(BINARY.as_ref(), arguments, at("data").into(), listen);
    coordinator.start();
    let status =
        run(BINARY, ["status", "--json", "--coordinator", &coordinator.url()]).await.json();
    assert_eq!((&status["leader"], &status["coordinators"]), (&true.into(), &1.into()));

    let export = async |flags: Vec<String>| {
        run(BINARY, [vec!["catalog".into(), "export".into(), at("export")], flags].concat()).await
    };
    let mistakes = [
        ("--etcd-password-file", at("guess"), "authentication failed"),
        ("--catalog", format!("etcd://{address}/other"), "permission denied"),
        ("--catalog", format!("etcd://regrow:{PASSWORD}@{address}"), "--etcd-user"),
        ("--etcd-ca", at("theirs/ca.pem"), "certificate"),
        ("--etcd-ca", at("guess"), "not a PEM file"),
        ("--etcd-key", at("theirs/coordinator/key.pem"), "--etcd-key"),
    ];
    futures::future::join_all(mistakes.iter().map(async |(flag, wrong, cause)| {
        let outcome = export(flags(flag, wrong)).await;
        outcome.fails_with(&[cause]);
        assert!(!outcome.stderr.contains(PASSWORD));
    }))
    .await;
    assert!(!fs::exists(at("export")).unwrap());
    export(flags("", "")).await.text();
    assert!(!coordinator.log().contains(PASSWORD) && !coordinator.log().contains("WARN"));
}

/// A cluster whose coordinator has the manual's user, on an etcd that does not ask for one yet.
async fn start_with_user(jwt: bool) -> Cluster {
    let mut cluster = setup(CODE).on_etcd(1, 1).start(NODES.len()).await;
    cluster.coordinator.terminate().await;
    let password = cluster.path("password");
    fs::write(&password, PASSWORD).unwrap();
    let etcd = cluster.etcd.as_mut().unwrap();
    if jwt {
        let key = password.display();
        etcd.restart_with(&format!("--auth-token=jwt,priv-key={key},sign-method=HS256")).await;
    }
    etcd.members[0].add_users(PASSWORD).await;
    cluster.coordinator.set_flag("--etcd-user", "regrow");
    cluster.coordinator.set_flag("--etcd-password-file", password.to_str().unwrap());
    cluster
}

fn member(cluster: &Cluster) -> &EtcdMember {
    &cluster.etcd.as_ref().unwrap().members[0]
}

#[tokio::test]
async fn a_change_of_users_that_ends_every_jwt_fails_no_request() {
    let mut cluster = start_with_user(true).await;
    member(&cluster).call("auth/enable", json!({})).await.unwrap();
    start_coordinator(&mut cluster).await;
    for role in ["a", "b", "c"] {
        member(&cluster).call_as_root("auth/role/add", json!({ "name": role })).await;
        cluster.put_many(role, 8, KIB).await;
    }
    cluster.verify().await;

    let change = json!({ "name": "regrow", "password": "another" });
    member(&cluster).call_as_root("auth/user/changepw", change).await;
    cluster.run(&["ls"]).await.fails_with(&["authentication failed", "--etcd-user"]);
}

#[tokio::test]
async fn a_user_works_before_authentication_is_on_and_after_it_is_off() {
    let mut cluster = start_with_user(false).await;
    start_coordinator(&mut cluster).await;
    cluster.put("before", KIB).await;
    let names_the_cure = |warning: &String| warning.contains("etcdctl auth enable");
    cluster.wait_for("status warns", |status| status.warnings.iter().any(names_the_cure)).await;

    member(&cluster).call("auth/enable", json!({})).await.unwrap();
    cluster.put("during", KIB).await;
    member(&cluster).call_as_root("auth/disable", json!({})).await;
    cluster.put("after", KIB).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_quota_that_is_near_is_seen_through_tls() {
    let directory = tempfile::tempdir().unwrap();
    let at = |name: &str| directory.path().join(name).display().to_string();
    run(BINARY, ["secrets", &at("")]).await.text();
    let (mut etcd, address) = Etcd::with_tls(at("coordinator").as_ref()).await;
    etcd.nearly_fill().await;

    let listen = ([127, 0, 0, 1], 0).into();
    let arguments = vec!["coordinator".to_owned()];
    let mut coordinator = Daemon::new(BINARY.as_ref(), arguments, at("data").into(), listen);
    coordinator.set_flag("--catalog", &format!("etcd://{address}"));
    coordinator.set_flag("--etcd-ca", &at("ca.pem"));
    coordinator.set_flag("--etcd-cert", &at("coordinator/cert.pem"));
    coordinator.set_flag("--etcd-key", &at("coordinator/key.pem"));
    coordinator.start();
    let warned = async || coordinator.log().contains("of its quota of").then_some(());
    eventually("the coordinator warns", warned).await;
}

#[tokio::test]
async fn status_warns_of_a_quota_that_is_near_while_puts_still_work() {
    let mut cluster = setup(CODE).on_etcd(1, 1).start(NODES.len()).await;
    cluster.coordinator.terminate().await;
    cluster.etcd.as_mut().unwrap().nearly_fill().await;

    start_coordinator(&mut cluster).await;
    let names_the_cure = |warning: &String| warning.contains("--quota-backend-bytes");
    cluster.wait_for("status warns", |status| status.warnings.iter().any(names_the_cure)).await;
    cluster.put("a", KIB).await;
}
