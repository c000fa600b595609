//! TLS and passwords between a coordinator and etcd.

use std::fs;

use regrow_harness::{Daemon, Etcd, run};
use serde_json::json;

use crate::BINARY;

const PASSWORD: &str = "correct horse";

#[tokio::test]
async fn etcd_is_reached_with_tls_and_a_user_and_each_mistake_is_named() {
    let directory = tempfile::tempdir().unwrap();
    let at = |name: &str| directory.path().join(name).display().to_string();
    for secrets in ["ours", "theirs"] {
        run(BINARY, ["secrets", &at(secrets)]).await.text();
    }
    let (etcd, address) = Etcd::with_tls(at("ours/coordinator").as_ref()).await;
    // The keys are base64 for `/regrow/` and `/regrow0`.
    let rights =
        json!({ "permType": "READWRITE", "key": "L3JlZ3Jvdy8=", "range_end": "L3JlZ3JvdzA=" });
    for (method, request) in [
        ("auth/user/add", json!({ "name": "root", "password": "unused" })),
        ("auth/user/grant", json!({ "user": "root", "role": "root" })),
        ("auth/user/add", json!({ "name": "regrow", "password": PASSWORD })),
        ("auth/role/add", json!({ "name": "regrow" })),
        ("auth/role/grant", json!({ "name": "regrow", "perm": rights })),
        ("auth/user/grant", json!({ "user": "regrow", "role": "regrow" })),
        ("auth/enable", json!({})),
    ] {
        etcd.members[0].call(method, request).await.expect(method);
    }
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
