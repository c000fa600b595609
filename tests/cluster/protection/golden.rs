//! The golden data of format 3, which has every kind of entry and of setting.
//!
//! Its catalog is there three times: in sled, as an export, and as a dump of PostgreSQL.

use regrow_client::{Health, JobState};
use regrow_harness::Cluster;

use super::{setup, version};
use crate::faults::{column_files, lose_catalog, swap_disk};
use crate::golden::{DIRECTORY, NODES, contents};
use crate::s3::client::S3;
use crate::wide::is_wide;

const CODE: &str = "all-node:2+2";
const KEY: &str = "golden 5e0c7a91d3b84f26c1e8a07b4d92f6350b7e1c48a6d3f9025c8e47b1a90d63f2\n";
const UNTIL: &str = "2999-01-01T00:00:00";

/// Each with its length. The pool `default` had `rs:2+1` as its first code, and `plain` still has it.
const OBJECTS: [(&str, usize); 8] = [
    ("/default/empty", 0),
    ("/default/overwritten", 700),
    ("/default/r%C3%A9paired/%F0%9F%8C%B1", 1001),
    ("/default/wide", 1 << 20),
    ("/plain/long", 140_000),
    // A copy of the last, and two parts that were copied from it.
    ("/plain/copy", 140_000),
    ("/plain/parts", 140_000),
    // The version `null`, which was put while versioning was suspended.
    ("/plain/notes", 30),
];

/// A stopped cluster on the golden directories.
async fn unpack() -> Cluster {
    let setup = setup(CODE).encryption(KEY).variable("REGROW_S3_PUBLIC", "true");
    // Nothing may expire, however old the files are.
    let setup = setup.flag("--upload-expiry", "36500d").flag("--wide-from", "1MiB");
    crate::golden::unpack(setup, "v3").await
}

async fn start(cluster: &mut Cluster) {
    cluster.coordinator.start();
    cluster.start_nodes(&NODES).await;
    cluster.wait_until_healthy().await;
}

async fn verify(cluster: &Cluster) {
    let s3 = S3::at(&cluster.coordinator);
    for (path, length) in OBJECTS {
        assert!(s3.get(path).await.ok().body == contents(length), "{path} differs");
    }
    s3.get("/default/deleted").await.fails(404, "NoSuchKey");
    let long = s3.request("GET", "/plain/long").send_as_it_is().await.ok();
    let headers = ["content-type", "x-amz-meta-colour"].map(|name| long.header(name));
    assert_eq!(headers, ["text/plain", "green"]);
    assert_eq!(s3.get("/plain/long?tagging").await.text("Value"), "changed");
    assert_eq!(s3.request("GET", "/plain/copy").send_as_it_is().await.status, 403);
    assert_eq!(s3.get("/plain/parts?partNumber=2").await.body, contents(140_000)[100_000..]);
    assert_eq!(s3.get("/plain?versions&prefix=notes").await.texts("Size"), ["30", "20"]);
    verify_settings(cluster, &s3).await;
    verify_vault(&s3).await;
}

async fn verify_settings(cluster: &Cluster, s3: &S3) {
    for (target, element, text) in [
        ("/plain?versioning", "Status", "Suspended"),
        ("/plain?tagging", "Value", "bucket"),
        ("/plain?cors", "AllowedOrigin", "https://example.com"),
        ("/vault?versioning", "Status", "Enabled"),
        ("/vault?object-lock", "Days", "30"),
        ("/vault?lifecycle", "NoncurrentDays", "36500"),
        ("/vault?encryption", "SSEAlgorithm", "AES256"),
    ] {
        assert_eq!(s3.get(target).await.ok().text(element), text, "{target}");
    }
    assert_eq!(s3.get("/default?policy").await.body, super::public::POLICY.as_bytes());
    let pools = cluster.client.pools().await.unwrap();
    let pools = Vec::from_iter(pools.iter().map(|it| (&*it.name, &*it.code, it.quota_bytes)));
    let vault = ("vault", CODE, Some(1 << 30));
    assert_eq!(pools, [("default", CODE, None), ("plain", "rs:2+1", None), vault]);
}

/// It is encrypted. Its one key has a marker, a version of two parts under a hold, and a retained one.
async fn verify_vault(s3: &S3) {
    s3.get("/vault/ledger").await.fails(404, "NoSuchKey");
    let ids = s3.get("/vault?versions").await.texts("VersionId");
    assert_eq!(ids.len(), 3);
    let mut locks = Vec::new();
    for id in ids {
        let target = format!("/vault/ledger?versionId={id}");
        let got = s3.get(&target).await;
        if got.header("x-amz-delete-marker") != "true" {
            assert!(got.body == contents(got.body.len()) && version(&got) == id, "{got:?}");
            assert_eq!(got.header("x-amz-server-side-encryption"), "AES256");
            let lock = |name| got.header(&format!("x-amz-object-lock-{name}")).to_owned();
            let is_retained = lock("retain-until-date").starts_with(UNTIL);
            locks.push((got.body.len(), lock("mode"), is_retained, lock("legal-hold") == "ON"));
            s3.send("DELETE", &target, "").await.fails(403, "AccessDenied");
        }
    }
    let [held, retained] = ["GOVERNANCE", "COMPLIANCE"].map(String::from);
    assert_eq!(locks, [(3000, held, false, true), (33_000, retained, true, false)]);
}

/// The unfinished upload can be finished, and every node's files can be made again.
async fn verify_and_use(cluster: &mut Cluster) {
    verify(cluster).await;
    let scrub = cluster.finish(cluster.client.start_scrub().await.unwrap()).await;
    assert_eq!((scrub.state, scrub.columns_rebuilt, scrub.problems), (JobState::Done, 0, vec![]));
    for name in NODES {
        swap_disk(cluster, name).await;
        assert_eq!(cluster.repair(Some(name)).await.state, JobState::Done);
    }
    assert_eq!(column_files(cluster).iter().filter(|path| is_wide(path)).count(), NODES.len());
    cluster.compact().await;
    verify(cluster).await;

    let s3 = S3::at(&cluster.coordinator);
    let id = s3.get("/vault?uploads").await.text("UploadId");
    let upload = format!("/vault/unfinished?uploadId={id}");
    let part = (1, s3.get(&upload).await.text("ETag"));
    s3.complete(&upload, &[part]).await.ok();
    assert_eq!(s3.get("/vault/unfinished").await.body, contents(40));
}

#[tokio::test]
async fn it_opens_and_is_repaired() {
    let mut cluster = unpack().await;
    start(&mut cluster).await;
    verify_and_use(&mut cluster).await;
}

#[tokio::test]
async fn its_nodes_alone_bring_the_catalog_back() {
    let mut cluster = unpack().await;
    start(&mut cluster).await;
    lose_catalog(&mut cluster).await;
    cluster.run(&["recover"]).await.text();
    cluster.wait_for("it is healthy", |status| status.health == Health::Healthy).await;
    verify_and_use(&mut cluster).await;
}

#[tokio::test]
async fn its_export_is_imported() {
    let mut cluster = unpack().await;
    cluster.coordinator.wipe();
    let data = cluster.coordinator.data.to_str().unwrap();
    let export = format!("{DIRECTORY}/v3.export");
    cluster.run(&["catalog", "import", &export, "--data", data]).await.text();
    start(&mut cluster).await;
    verify(&cluster).await;
}

#[tokio::test]
async fn its_tables_in_postgres_are_read_and_changed() {
    let Some(postgres) = crate::postgres::database().await else { return };
    let dump = postgres.path("dump");
    std::fs::copy(format!("{DIRECTORY}/v3.sql"), &dump).unwrap();
    postgres.primary.run("psql", &["-Xq", "-v", "ON_ERROR_STOP=1", "-f", &dump]).await;
    let mut cluster = unpack().await;
    cluster.coordinator.wipe();
    cluster.coordinator.set_flag("--catalog", &postgres.url());
    start(&mut cluster).await;
    verify_and_use(&mut cluster).await;
}
