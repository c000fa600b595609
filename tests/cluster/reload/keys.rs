//! The file of S3 keys, with the mistakes that people make in it.

use std::fs;

use regrow_harness::{Cluster, eventually};

use super::reload;
use crate::s3::client::S3;
use crate::setup;

const ADMIN: &str = "admin admin-secret admin\n";

async fn warnings(cluster: &Cluster) -> String {
    let mut warnings = cluster.status().await.warnings;
    warnings.retain(|warning| warning.contains("s3.keys"));
    warnings.join("\n")
}

async fn save(cluster: &Cluster, keys: &str) -> String {
    fs::write(cluster.path("s3.keys"), keys).unwrap();
    reload(&cluster.coordinator).await;
    warnings(cluster).await
}

#[tokio::test]
async fn a_faulty_line_harms_only_its_own_key_and_status_names_it() {
    let keys = format!("{ADMIN}leaked leaked-secret write\ntypo typo-secret read\n");
    let mut cluster = setup("rs:2+1").s3(&keys).start(3).await;
    let s3 = S3::at(&cluster.coordinator);
    s3.with_key("leaked").get("/").await.ok();

    save(&cluster, &format!("{ADMIN}typo typo-secret raed\nnew new-secret read\n")).await;
    for restart in [false, true] {
        if restart {
            cluster.coordinator.terminate().await;
            cluster.coordinator.start();
        }
        let said = warnings(&cluster).await;
        assert!(said.contains("line 2 has a role") && !said.contains("typo"), "{said}");
        s3.with_key("new").get("/").await.ok();
        for key in ["leaked", "typo"] {
            s3.with_key(key).get("/").await.fails(403, "InvalidAccessKeyId");
        }
    }

    assert_eq!(save(&cluster, ADMIN).await, "");
    fs::remove_file(cluster.path("s3.keys")).unwrap();
    reload(&cluster.coordinator).await;
    assert!(warnings(&cluster).await.contains("the old S3 keys stay in force"));
    s3.get("/").await.ok();
    assert!(save(&cluster, "").await.contains("holds no key"));
    s3.get("/").await.fails(403, "InvalidAccessKeyId");
    assert!(!cluster.coordinator.log().contains("-secret"));
}

#[tokio::test]
async fn a_pool_with_a_star_is_a_pattern_and_one_that_matches_nothing_is_named() {
    let keys = format!("{ADMIN}logger logger-secret write logs-*\n");
    let cluster = setup("rs:2+1").s3(&keys).start(3).await;
    assert!(warnings(&cluster).await.contains("do not exist: pool 1 of line 2"));
    let admin = S3::at(&cluster.coordinator);
    admin.put("/logs-web", "").await;
    eventually("the warning is gone", async || warnings(&cluster).await.is_empty().then_some(()))
        .await;
    let logger = admin.with_key("logger");
    logger.put("/logs-web/a", "a").await;
    logger.send("PUT", "/default/a", "a").await.fails(403, "AccessDenied");
    assert_eq!(logger.get("/").await.ok().texts("Name"), ["logs-web"]);
}
