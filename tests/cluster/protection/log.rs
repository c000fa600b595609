//! The access log.

use std::fs;
use std::path::Path;

use regrow_harness::eventually;
use serde_json::{Value, json};

use super::{setup, start, warns};
use crate::reload::reload;

/// Waits for a line that has all of `fields`.
async fn find(path: &Path, fields: Value) -> Value {
    let fits =
        |line: &Value| fields.as_object().unwrap().iter().all(|(name, value)| line[name] == *value);
    eventually(&format!("the log has {fields}"), async || {
        let text = fs::read_to_string(path).ok()?;
        text.lines().filter_map(|line| serde_json::from_str(line).ok()).find(fits)
    })
    .await
}

#[tokio::test]
async fn each_request_has_a_line_without_secrets_and_a_hangup_opens_the_file_again() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("logs/access");
    fs::create_dir(path.parent().unwrap()).unwrap();
    let (cluster, s3) = start(setup("rs:2+1").flag("--access-log", path.to_str().unwrap())).await;
    let key = "a\n\"\u{9b}é";
    let presigned =
        s3.with_key("writer").request("PUT", "/default/a%0A%22%C2%9B%C3%A9").presigned(60);
    let signature = presigned.target.rsplit('=').next().unwrap().to_owned();
    presigned.body("12345").send_as_it_is().await.ok();
    s3.with_key("reader").send("DELETE", "/default/b", "").await.fails(403, "AccessDenied");
    s3.with_key("admin-secret").get("/default/c").await.fails(403, "InvalidAccessKeyId");
    cluster.get(key).await.unwrap();
    cluster.client.delete("none").await.unwrap_err();

    let put = json!({ "who": "writer", "operation": "PutObject", "pool": "default", "key": key, "status": 200, "received_bytes": 5 });
    assert!(find(&path, put).await["seconds"].as_f64().unwrap() > 0.0);
    find(&path, json!({ "who": "reader", "operation": "DeleteObject", "result": "AccessDenied" }))
        .await;
    find(&path, json!({ "who": null, "key": "c", "result": "InvalidAccessKeyId" })).await;
    let get =
        find(&path, json!({ "protocol": "grpc", "operation": "Get", "key": key, "result": "Ok" }))
            .await;
    assert!(get["sent_bytes"].as_u64().unwrap() > 5);
    find(&path, json!({ "operation": "Delete", "key": "none", "result": "NotFound" })).await;
    let text = fs::read_to_string(&path).unwrap();
    assert!(
        text.is_ascii() && ["secret", &signature, "Heartbeat"].iter().all(|it| !text.contains(it))
    );

    fs::rename(path.parent().unwrap(), directory.path().join("old")).unwrap();
    reload(&cluster.coordinator).await;
    warns(&cluster, "it cannot be opened again").await;
    fs::create_dir(path.parent().unwrap()).unwrap();
    reload(&cluster.coordinator).await;
    s3.get("/").await.ok();
    find(&path, json!({ "operation": "ListBuckets" })).await;
}
