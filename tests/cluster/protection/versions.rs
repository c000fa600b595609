//! Versions and delete markers, through S3 and the command.

use serde_json::{Value, json};

use super::{setup, start, version, versioning, warns};
use crate::faults::lose_catalog;

#[tokio::test]
async fn the_command_finds_restores_and_destroys_versions_also_after_a_recovery() {
    let (mut cluster, s3) = start(setup("rs:2+1")).await;
    cluster.client.put_bytes("a/x", "before").await.unwrap();
    let pool =
        cluster.run(&["--json", "pool", "set", "default", "--versioning", "on"]).await.json();
    assert_eq!(pool["versioning"], "on");
    let second = version(&s3.put("/default/a/x", "second").await);
    cluster.run(&["rm", "-r", "a"]).await.text();
    cluster.run(&["pool", "remove", "default"]).await.fails_with(&["old versions"]);
    cluster.compact().await;
    lose_catalog(&mut cluster).await;
    cluster.run(&["recover"]).await.text();

    cluster.run(&["get", "a/x", "-"]).await.fails_with(&["has been deleted", "ls --versions"]);
    let listed = cluster.run(&["--json", "ls", "--versions"]).await.json();
    let column = |name| {
        Value::from_iter(listed["objects"].as_array().unwrap().iter().map(|it| it[name].clone()))
    };
    let marker = listed["objects"][0]["version"].as_str().unwrap();
    assert_eq!(column("version"), json!([marker, second, "null"]));
    assert_eq!(column("latest"), json!([true, false, false]));
    assert_eq!(column("delete_marker"), json!([true, false, false]));
    assert_eq!(cluster.run(&["get", "a/x", "-", "--version", "null"]).await.text(), "before");
    cluster.run(&["stat", "a/x", "--version", marker]).await.fails_with(&["is a delete marker"]);
    cluster.run(&["rm", "a/x", "--version", ""]).await.fails_with(&["Is a variable unset?"]);

    cluster.run(&["rm", "a/x", "--version", marker]).await.text();
    assert_eq!(cluster.get("a/x").await.unwrap(), b"second");
    assert_eq!(
        cluster.run(&["--json", "stat", "a/x", "--version", "null"]).await.json()["latest"],
        false
    );
    for id in [&second, "null"] {
        cluster.run(&["rm", "a/x", "--version", id]).await.text();
    }
    crate::packs::wait_until_empty(&cluster).await;
}

#[tokio::test]
async fn every_version_can_still_be_edited_and_compacted_after_an_import() {
    let (mut cluster, s3) = start(setup("rs:2+1")).await;
    s3.put("/default?versioning", versioning("Enabled")).await;
    let first = version(&s3.put("/default/a", "first").await);
    let second = version(&s3.put("/default/b", "second").await);
    s3.put("/default?versioning", versioning("Suspended")).await;
    s3.put("/default/a", "null").await;
    let [file, imported] =
        ["export", "imported"].map(|name| cluster.path(name).display().to_string());
    cluster.coordinator.terminate().await;
    let old = cluster.coordinator.data.display().to_string();
    cluster.run(&["catalog", "export", &file, "--data", &old]).await.text();
    cluster.run(&["catalog", "import", &file, "--data", &imported]).await.text();
    cluster.coordinator.data = imported.into();
    cluster.coordinator.start();

    let tags = "<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>";
    for (key, id) in [("a", &*first), ("a", "null"), ("b", &second)] {
        let target = format!("/default/{key}?tagging&versionId={id}");
        s3.put(&target, tags).await;
        assert_eq!(s3.get(&target).await.text("Value"), "v");
    }
    assert_eq!(cluster.compact().await.compacted_objects, 3);
}

#[tokio::test]
async fn pages_of_versions_have_each_once_around_null_versions_and_folders() {
    let (_cluster, s3) = start(setup("rs:2+1")).await;
    let keys = ["a", "a%00", "b/1", "b/2", "c"];
    let mut expected = vec![Vec::new(); keys.len()];
    s3.put("/default/plain", "").await;
    for status in ["Enabled", "Suspended", "Enabled"] {
        s3.put("/default?versioning", versioning(status)).await;
        for (key, ids) in keys.iter().zip(&mut expected) {
            let id = version(&s3.put(&format!("/default/{key}"), status).await);
            ids.insert(0, if id.is_empty() { "null".to_owned() } else { id });
        }
    }
    for (delimiter, wanted) in [("", &[0, 1, 2, 3, 4][..]), ("%2F", &[0, 1, 4])] {
        let (mut found, mut after) = (Vec::new(), String::new());
        loop {
            let query =
                format!("versions&max-keys=2&encoding-type=url&delimiter={delimiter}{after}");
            let page = s3.get(&format!("/default?{query}")).await.ok();
            found.extend(page.texts("VersionId"));
            if page.text("IsTruncated") == "false" {
                break;
            }
            let (key, id) =
                (page.text("NextKeyMarker").replace('/', "%2F"), page.text("NextVersionIdMarker"));
            after = format!("&key-marker={key}&version-id-marker={id}");
        }
        let ids = wanted.iter().flat_map(|&key| expected[key].clone());
        assert_eq!(found, Vec::from_iter(ids.chain(["null".to_owned()])));
    }
}

#[tokio::test]
async fn an_append_key_adds_versions_and_markers_and_destroys_nothing() {
    let (cluster, s3) = start(setup("rs:2+1")).await;
    let adder = s3.with_key("adder");
    s3.put("/default/a", "first").await;
    warns(&cluster, "have the role append, and can write nowhere").await;
    for status in [None, Some("Suspended")] {
        if let Some(status) = status {
            s3.put("/default?versioning", versioning(status)).await;
        }
        for method in ["PUT", "DELETE"] {
            adder.send(method, "/default/a", "").await.fails(403, "AccessDenied");
        }
    }
    s3.put("/default?versioning", versioning("Enabled")).await;
    let second = version(&adder.put("/default/a", "second").await);
    let marker = version(&adder.send("DELETE", "/default/a", "").await.ok());
    for id in ["null", &second, &marker] {
        adder
            .send("DELETE", &format!("/default/a?versionId={id}"), "")
            .await
            .fails(403, "AccessDenied");
        let list =
            format!("<Delete><Object><Key>a</Key><VersionId>{id}</VersionId></Object></Delete>");
        assert_eq!(adder.send("POST", "/default?delete", list).await.text("Code"), "AccessDenied");
    }
    // Tags can make a lifecycle rule fit.
    let untag = adder.send("DELETE", "/default/a?tagging&versionId=null", "").await;
    untag.fails(403, "AccessDenied");
    for key in [adder, s3.with_key("writer")] {
        key.send("PUT", "/default?versioning", versioning("Suspended"))
            .await
            .fails(403, "AccessDenied");
    }
    assert_eq!(s3.get("/default/a?versionId=null").await.body, b"first");
    assert_eq!(s3.get("/default?versions").await.texts("VersionId"), [&marker, &second, "null"]);
}
