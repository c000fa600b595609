//! Quotas of pools.

use futures::StreamExt;
use futures::future::join_all;
use regrow_client::ErrorKind;
use regrow_harness::{DEADLINE, data};
use tokio::time::timeout;

use super::{setup, start, version, warns};

#[tokio::test]
async fn a_quota_counts_versions_copies_and_parts_and_racing_puts_cannot_pass_it() {
    let (cluster, s3) = start(setup("rs:2+1")).await;
    cluster.run(&["pool", "create", "small", "rs:2+1", "--quota", "10000"]).await.text();
    let client = cluster.client.in_pool("small");
    let puts =
        (0..30).map(async |number| client.put_bytes(&number.to_string(), data(1, 1000)).await);
    let (stored, refused): (Vec<_>, Vec<_>) =
        join_all(puts).await.into_iter().partition(Result::is_ok);
    assert_eq!(stored.len(), 10);
    assert!(refused.into_iter().all(|it| it.unwrap_err().kind() == ErrorKind::Exhausted));
    warns(&cluster, "of its quota").await;
    let endless = futures::stream::repeat(data(1, 1000)).map(Ok);
    let put = timeout(DEADLINE, client.put("endless", endless, Default::default()));
    assert!(put.await.unwrap().unwrap_err().to_string().contains("quota"));
    let key = &stored[0].as_ref().unwrap().object.key;
    client.put_bytes(key, data(2, 1000)).await.unwrap();
    assert_eq!(client.copy(key, None, "copy").await.unwrap_err().kind(), ErrorKind::Exhausted);
    client.rename(key, None, "renamed").await.unwrap();

    cluster.run(&["pool", "set", "small", "--quota", "13000", "--versioning", "on"]).await.text();
    let upload = s3.begin("/small/parts").await;
    let part = s3.put_part(&upload, 1, data(3, 2000)).await;
    s3.send("PUT", &format!("{upload}&partNumber=2"), data(4, 1001))
        .await
        .fails(403, "QuotaExceeded");
    s3.complete(&upload, &[part]).await.ok();
    let last = version(&s3.put("/small/parts", data(5, 1000)).await);
    s3.send("DELETE", "/small/parts", "").await.ok();
    s3.send("PUT", "/small/more", "x").await.fails(403, "QuotaExceeded");
    client.remove("parts", Some(&last)).await.unwrap();
    s3.put("/small/more", "x").await;
    let pool = cluster.run(&["--json", "pool", "set", "small", "--quota", "off"]).await.json();
    assert!(pool["quota_bytes"].is_null() && pool["bytes"] == 12_001, "{pool}");
}
