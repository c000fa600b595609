//! Object locks, against everything that a key or a token can do.

use bytes::Bytes;
use regrow_client::ErrorKind;
use regrow_harness::{Cluster, data, eventually};

use super::{hold, lifecycle, make_locked_bucket, setup, start, time_in, version, versioning};
use crate::faults::lose_catalog;
use crate::s3::client::S3;

const BYPASS: &str = "x-amz-bypass-governance-retention";

fn retention(mode: &str, until: &str) -> String {
    format!("<Retention><Mode>{mode}</Mode><RetainUntilDate>{until}</RetainUntilDate></Retention>")
}

/// Returns the path of the version.
async fn put_locked(s3: &S3, path: &str, mode: &str, until: &str, bytes: Bytes) -> String {
    let lock = [("x-amz-object-lock-mode", mode), ("x-amz-object-lock-retain-until-date", until)];
    let answer = s3.request("PUT", path).headers(&lock).body(bytes).send().await.ok();
    format!("{path}?versionId={}", version(&answer))
}

/// Every S3 call that changes anything. Those that would harm the version must fail.
async fn attack_through_s3(s3: &S3, locked: &str) {
    let (path, id) = locked.split_once("?versionId=").unwrap();
    let send = async |method, target: &str, body: String| {
        s3.request(method, target).header(BYPASS, true).body(body).send().await
    };
    let of_lock = format!("{locked}&retention");
    for (method, target, body) in [
        ("DELETE", locked, String::new()),
        ("PUT", &of_lock, retention("COMPLIANCE", &time_in(5))),
        ("PUT", &of_lock, retention("GOVERNANCE", &time_in(9_000_000))),
        ("PUT", &of_lock, "<Retention></Retention>".to_owned()),
        ("PUT", locked, "other bytes".to_owned()),
        ("PUT", "/vault?versioning", versioning("Suspended")),
        ("PUT", "/vault?object-lock", "<ObjectLockConfiguration/>".to_owned()),
        ("DELETE", "/vault", String::new()),
    ] {
        let answer = send(method, target, body).await;
        assert!((400..500).contains(&answer.status), "{method} {target}: {answer:?}");
    }
    let list =
        format!("<Delete><Object><Key>ledger</Key><VersionId>{id}</VersionId></Object></Delete>");
    assert_eq!(send("POST", "/vault?delete", list).await.text("Code"), "AccessDenied");

    let upload = s3.begin(path).await;
    s3.complete(&upload, &[s3.put_part(&upload, 1, "part").await]).await.ok();
    s3.request("PUT", path).header("x-amz-copy-source", locked).send().await.ok();
    for (method, target, body) in [
        ("PUT", path.to_owned(), "ransom".to_owned()),
        ("DELETE", path.to_owned(), String::new()),
        ("DELETE", format!("{path}?versionId=null"), String::new()),
        ("PUT", format!("{locked}&legal-hold"), hold("OFF")),
        ("DELETE", format!("{locked}&tagging"), String::new()),
        ("PUT", format!("{locked}&acl"), String::new()),
    ] {
        send(method, &target, body).await.ok();
    }
}

/// The command has all of gRPC.
async fn attack_through_the_command(cluster: &Cluster, id: &str) {
    let in_vault =
        async |arguments: &[&str]| cluster.run(&[arguments, &["--pool", "vault"]].concat()).await;
    in_vault(&["rm", "ledger", "--version", id])
        .await
        .fails_with(&["locked under compliance until"]);
    let refusal = cluster.client.in_pool("vault").remove("ledger", Some(id)).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Precondition);
    in_vault(&["put", "-", "ledger"]).await.text();
    for arguments in
        [&["mv", "ledger", "other"][..], &["cp", "other", "ledger"], &["rm", "-r", "--all", ""]]
    {
        in_vault(arguments).await.text();
    }
    cluster
        .run(&["pool", "set", "vault", "--versioning", "suspended"])
        .await
        .fails_with(&["must stay on"]);
    cluster.run(&["pool", "remove", "vault"]).await.fails_with(&["still holds"]);
    cluster.run(&["strays", "rm", "n1", "--force"]).await.text();
}

#[tokio::test]
async fn a_version_under_compliance_outlasts_every_call_every_rewrite_and_a_recovery() {
    let (mut cluster, admin) = start(setup("rs:2+1").flag("--lifecycle-day", "1s")).await;
    cluster.add_nodes(1).await;
    make_locked_bucket(&admin, "/vault").await;
    let (bytes, until) = (data(1, 100_000), time_in(86_400));
    let locked = put_locked(&admin, "/vault/ledger", "COMPLIANCE", &until, bytes.clone()).await;
    let id = locked.split_once('=').unwrap().1;
    let check = async || {
        let answer = admin.get(&locked).await.ok();
        assert!(answer.body == bytes);
        assert_eq!(
            answer.header("x-amz-object-lock-retain-until-date"),
            until.replace('Z', ".000Z")
        );
        admin
            .request("DELETE", &locked)
            .header(BYPASS, true)
            .send()
            .await
            .fails(403, "AccessDenied");
    };
    attack_through_s3(&admin.with_key("writer"), &locked).await;
    attack_through_s3(&admin, &locked).await;
    attack_through_the_command(&cluster, id).await;
    let all = "<Expiration><Days>1</Days></Expiration>\
               <NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>";
    admin.put("/vault?lifecycle", lifecycle(&[all])).await;
    eventually("the rule has taken all but the version and its marker", async || {
        (admin.get("/vault?versions").await.texts("VersionId").len() == 2).then_some(())
    })
    .await;
    check().await;

    cluster.run(&["compact", "--force", "--wait"]).await.text();
    cluster.run(&["pool", "set", "vault", "--code", "2+2", "--wait"]).await.text();
    check().await;
    lose_catalog(&mut cluster).await;
    cluster.run(&["recover"]).await.text();
    check().await;
    attack_through_s3(&admin, &locked).await;
    check().await;
}

#[tokio::test]
async fn the_strays_of_a_locked_version_cannot_be_removed() {
    let (mut cluster, s3) = start(setup("rs:2+1")).await;
    make_locked_bucket(&s3, "/vault").await;
    let locked = put_locked(&s3, "/vault/a", "COMPLIANCE", &time_in(3600), data(1, 10)).await;
    // The recovery meets only nodes that have never heard of the version.
    let holders = ["n1", "n2", "n3"];
    cluster.stop_nodes(&holders).await;
    cluster.add_nodes(2).await;
    // This gives them the list of all nodes.
    cluster.run(&["compact", "--force"]).await.text();
    lose_catalog(&mut cluster).await;
    cluster.run(&["recover"]).await;
    cluster.run(&["compact", "--force"]).await.fails_with(&["only these nodes know of"]);
    cluster.start_nodes(&holders).await;
    cluster
        .wait_for("the files are listed", |status| {
            status.nodes.iter().filter(|it| it.stray_files > 0).count() == 3
        })
        .await;
    for node in holders {
        cluster
            .run(&["strays", "rm", node, "--force"])
            .await
            .fails_with(&["nothing was given up", "compliance"]);
    }
    cluster.run(&["compact", "--force"]).await.fails_with(&["nothing was given up"]);
    cluster.run(&["recover"]).await.text();
    assert!(s3.get(&locked).await.ok().body == data(1, 10));
}

#[tokio::test]
async fn only_an_admin_bypasses_governance_and_a_lock_ends_in_real_time() {
    let (_cluster, admin) = start(setup("rs:2+1").flag("--lifecycle-day", "1s")).await;
    let (writer, adder) = (admin.with_key("writer"), admin.with_key("adder"));
    let unlockable =
        writer.request("PUT", "/default/a").header("x-amz-object-lock-legal-hold", "ON");
    unlockable.send().await.fails(400, "InvalidRequest");

    make_locked_bucket(&admin, "/vault").await;
    let default = "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled><Rule>\
        <DefaultRetention><Mode>GOVERNANCE</Mode><Days>1</Days></DefaultRetention></Rule></ObjectLockConfiguration>";
    admin.put("/vault?object-lock", default).await;
    let locked = format!("/vault/a?versionId={}", version(&adder.put("/vault/a", "x").await));
    assert!(
        admin.get(&format!("{locked}&retention")).await.text("RetainUntilDate") > time_in(86_000)
    );
    adder.put(&format!("{locked}&retention"), retention("GOVERNANCE", &time_in(90_000))).await;
    adder.put(&format!("{locked}&legal-hold"), hold("ON")).await;
    let bypass = async |s3: &S3| s3.request("DELETE", &locked).header(BYPASS, true).send().await;
    bypass(&admin).await.fails(403, "AccessDenied");
    adder
        .send("PUT", &format!("{locked}&legal-hold"), hold("OFF"))
        .await
        .fails(403, "AccessDenied");
    writer.put(&format!("{locked}&legal-hold"), hold("OFF")).await;
    bypass(&writer).await.fails(403, "AccessDenied");
    admin.send("DELETE", &locked, "").await.fails(403, "AccessDenied");
    bypass(&admin).await.ok();

    let until = time_in(5);
    let brief = put_locked(&writer, "/vault/b", "COMPLIANCE", &until, data(1, 1)).await;
    let delete = async || (writer.send("DELETE", &brief, "").await.status == 204).then_some(());
    eventually("the lock has ended", delete).await;
    assert!(time_in(0) >= until);
}
