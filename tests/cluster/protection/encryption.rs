//! Encryption at rest, and its master keys.

use std::collections::HashSet;
use std::fs;

use regrow_client::{ErrorKind, Health};
use regrow_harness::paced::{Connection, Pace};
use regrow_harness::{Cluster, MASTER_KEY, data, eventually, files_under, flip_bit};

use super::{setup, start, warns};
use crate::MIB;
use crate::faults::proxy::{Behaviour, Proxy};
use crate::faults::{drafts, lose_catalog, swap_disk};
use crate::reload::reload;
use crate::s3::client::{Answer, S3};

const SECOND_KEY: &str =
    "second 5b8fa246c7e9013d8f1c0de3a97b5246e0d19c7f3ab864525fa2b84691e7c30d\n";
const ENCRYPTION: &str = "x-amz-server-side-encryption";

async fn use_keys(cluster: &Cluster, keys: &str) {
    fs::write(cluster.path("encryption.keys"), keys).unwrap();
    reload(&cluster.coordinator).await;
}

/// A large object, small ones, an empty one, one in parts, a copy, and a copy in parts.
async fn fill(cluster: &mut Cluster, s3: &S3) {
    cluster.put("large", MIB + 77).await;
    cluster.put("empty", 0).await;
    cluster.put_many("small", 4, 3000).await;
    let bytes = data(7, 150_000);
    let upload = s3.begin("/default/parts").await;
    let parts = [
        s3.put_part(&upload, 1, bytes.slice(..70_001)).await,
        s3.put_part(&upload, 2, bytes.slice(70_001..)).await,
    ];
    s3.complete(&upload, &parts).await.ok();
    cluster.client.copy("parts", None, "copy").await.unwrap();
    let upload = s3.begin("/default/middle").await;
    let source =
        [("x-amz-copy-source", "default/copy"), ("x-amz-copy-source-range", "bytes=60000-99999")];
    let part =
        s3.request("PUT", &format!("{upload}&partNumber=1")).headers(&source).send().await.ok();
    s3.complete(&upload, &[(1, part.text("ETag"))]).await.ok();
    cluster.objects.insert("middle".to_owned(), bytes.slice(60_000..100_000));
    cluster.objects.extend(["parts", "copy"].map(|key| (key.to_owned(), bytes.clone())));
}

/// Whether any file of the cluster has 16 bytes of an object or of the master key.
fn has_leaked(cluster: &Cluster) -> bool {
    let digits = MASTER_KEY.trim().rsplit(' ').next().unwrap();
    let key = Vec::from_iter(
        (0..64).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()),
    );
    let secrets = cluster.objects.values().map(|it| &it[..]).chain([digits.as_bytes(), &key]);
    // Any 16 bytes hold a word that starts at a multiple of 8 in its file.
    let words: HashSet<&[u8]> = secrets.flat_map(|secret| secret.windows(8)).collect();
    let mut files = files_under(&cluster.path(""));
    files.retain(|path| *path != cluster.path("encryption.keys") && !path.ends_with("reserve"));
    let has_word =
        |bytes: Vec<u8>| bytes.chunks(8).any(|word| word != [0; 8] && words.contains(word));
    files.iter().filter_map(|path| fs::read(path).ok()).any(has_word)
}

#[tokio::test]
async fn no_file_has_plain_text_and_upkeep_needs_no_key() {
    let mut cluster = setup("2+2").flag("--log", "debug").start(4).await;
    let s3 = S3::at(&cluster.coordinator);
    cluster.run(&["pool", "set", "default", "--encrypt", "on"]).await.text();
    fill(&mut cluster, &s3).await;
    let range =
        s3.request("GET", "/default/parts").header("range", "bytes=65000-80000").send().await.ok();
    assert!(
        range.body == cluster.objects["parts"][65_000..=80_000]
            && range.header(ENCRYPTION) == "AES256"
    );

    use_keys(&cluster, "").await;
    warns(&cluster, "lacks the master key \"first\"").await;
    cluster
        .run(&["get", "large", "-"])
        .await
        .fails_with(&["master key \"first\"", "Nothing is lost"]);
    s3.get("/default/small0").await.fails(503, "ServiceUnavailable");
    s3.send("PUT", "/default/large", "plain").await.fails(503, "ServiceUnavailable");
    swap_disk(&mut cluster, "n1").await;
    let repair = cluster.repair(None).await;
    assert_eq!(2 * repair.helper_payload_bytes, 3 * repair.rebuilt_bytes);
    cluster.delete("small0").await;
    assert!(cluster.compact().await.compacted_objects >= 3);
    assert_eq!(cluster.status().await.health, Health::Healthy);
    assert!(cluster.client.list_lost("", None).await.unwrap().objects.is_empty());

    use_keys(&cluster, &SECOND_KEY.replace("second", "first")).await;
    cluster.run(&["get", "large", "-"]).await.fails_with(&["key of that name is another one"]);
    use_keys(&cluster, MASTER_KEY).await;
    flip_bit(&cluster.column_file("large", 0).await, 100_000);
    cluster.verify().await;
    cluster.run(&["catalog", "export", cluster.path("export").to_str().unwrap()]).await.text();
    assert!(!has_leaked(&cluster));

    cluster.run(&["pool", "set", "default", "--encrypt", "off"]).await.text();
    cluster.put("plain", 100).await;
    assert!(has_leaked(&cluster), "the search is blind");
    cluster.run(&["pool", "set", "default", "--encrypt", "on"]).await.text();
    warns(&cluster, "is not encrypted. Copy each such object onto itself").await;
    s3.request("PUT", "/default/plain")
        .header("x-amz-copy-source", "default/plain")
        .send()
        .await
        .ok();
    assert!(cluster.client.stat("plain").await.unwrap().object.encrypted);
}

#[tokio::test]
async fn after_a_rekey_the_nodes_alone_need_only_the_new_key() {
    let (mut cluster, s3) = start(setup("rs:2+1")).await;
    cluster.run(&["pool", "set", "default", "--encrypt", "on", "--versioning", "on"]).await.text();
    let older = cluster.client.put_bytes("empty", "older").await.unwrap().object.version;
    fill(&mut cluster, &s3).await;
    let upload = s3.begin("/default/late").await;
    let first = s3.put_part(&upload, 1, data(1, 2000)).await;
    // The rekey moves these uploads and their parts together.
    let mut others = Vec::new();
    for number in 0..10 {
        let upload = s3.begin(&format!("/default/late{number}")).await;
        others.push((s3.put_part(&upload, 1, "part").await, upload));
        cluster.objects.insert(format!("late{number}"), "part".into());
    }

    use_keys(&cluster, SECOND_KEY).await;
    cluster
        .run(&["rekey", "--wait"])
        .await
        .fails_with(&["still under other master keys", "\"first\""]);
    use_keys(&cluster, &[SECOND_KEY, MASTER_KEY].concat()).await;
    warns(&cluster, "`regrow rekey` moves them to \"second\"").await;
    let columns = crate::faults::column_files(&cluster);
    let report = cluster.run(&["--json", "rekey", "--wait"]).await.json();
    assert_eq!(report["kind"], "rekey");
    assert_eq!(crate::faults::column_files(&cluster), columns);
    for path in cluster.nodes.values().flat_map(|node| node.record_files()) {
        assert!(
            !fs::read(&path).unwrap_or_default().windows(5).any(|it| it == b"first"),
            "{path:?}"
        );
    }

    use_keys(&cluster, &[MASTER_KEY, SECOND_KEY].concat()).await;
    assert_eq!(
        cluster.client.put_bytes("a", "b").await.unwrap_err().kind(),
        ErrorKind::Precondition
    );
    use_keys(&cluster, SECOND_KEY).await;
    lose_catalog(&mut cluster).await;
    cluster.run(&["recover"]).await.text();
    s3.complete(&upload, &[first, s3.put_part(&upload, 2, "end").await]).await.ok();
    for (part, upload) in others {
        s3.complete(&upload, &[part]).await.ok();
    }
    cluster.objects.insert("late".to_owned(), [&data(1, 2000)[..], b"end"].concat().into());
    cluster.verify().await;
    assert_eq!(cluster.run(&["get", "empty", "-", "--version", &older]).await.text(), "older");
}

#[tokio::test]
async fn turning_encryption_on_neither_stores_plain_text_nor_undoes_a_put() {
    let (mut cluster, s3) = start(setup("rs:2+1")).await;
    let mut proxies = Vec::new();
    for name in ["n1", "n2", "n3"] {
        proxies.push(Proxy::before_node(&mut cluster, name).await);
    }
    cluster.wait_until_healthy().await;
    cluster.put("old", 3 * MIB).await;
    let mut slow = Connection::to(&cluster.coordinator).await;
    slow.begin("PUT", "slow", 9 * MIB).await.unwrap();
    slow.send(&data(1, 9 * MIB - 1), Pace::unlimited()).await.unwrap();
    eventually("it is written", async || drafts(&cluster.nodes["n1"]).pop()).await;
    cluster.run(&["pool", "set", "default", "--encrypt", "on"]).await.text();
    slow.send(b"x", Pace::unlimited()).await.unwrap();
    assert!(slow.answer().await.unwrap_err().to_string().contains("has begun to encrypt"));

    let carried_bytes = || proxies.iter().map(Proxy::carried_bytes).sum::<usize>();
    let before = carried_bytes();
    proxies.iter().for_each(|proxy| proxy.set(Behaviour::Crawling));
    let copy = s3.request("PUT", "/default/old").header("x-amz-copy-source", "default/old");
    let copy = copy.signed().open().await.ok();
    eventually("the copy reads", async || (carried_bytes() > before + 100_000).then_some(())).await;
    cluster.put("old", 10).await;
    proxies.iter().for_each(|proxy| proxy.set(Behaviour::Faithful));
    Answer::read(copy).await;
    cluster.verify().await;
}

#[tokio::test]
async fn encryption_that_cannot_be_given_is_refused() {
    let (cluster, s3) = start(setup("rs:2+1").encryption("# No key.\n")).await;
    cluster
        .run(&["pool", "create", "a", "rs:2+1", "--encrypt", "on"])
        .await
        .fails_with(&["no master key"]);
    cluster.run(&["rekey"]).await.fails_with(&["no master key"]);
    let put = |method: &str| s3.request("PUT", "/default/a").header(ENCRYPTION, method).send();
    put("AES256").await.fails(503, "ServiceUnavailable");
    use_keys(&cluster, &format!("new 12345\n{MASTER_KEY}")).await;
    warns(&cluster, "line 1 has a key that is not 64 hexadecimal digits").await;
    put("AES256").await.fails(503, "ServiceUnavailable");
    use_keys(&cluster, MASTER_KEY).await;
    put("aws:kms").await.fails(501, "NotImplemented");
    assert_eq!(put("AES256").await.ok().header(ENCRYPTION), "AES256");
    let part = format!("{}&partNumber=1", s3.begin("/default/plain").await);
    let copy = s3.request("PUT", &part).header("x-amz-copy-source", "default/a");
    assert!(copy.send().await.text("Message").contains("the source is encrypted"));
    cluster.run(&["pool", "set", "default", "--encrypt", "on"]).await.text();
    let late = s3.request("PUT", &part).body("secret").send().await;
    assert!(late.text("Message").contains("begun before"));
    fs::remove_file(cluster.path("encryption.keys")).unwrap();
    reload(&cluster.coordinator).await;
    warns(&cluster, "stay in force, but only until a restart").await;
    assert_eq!(cluster.get("a").await.unwrap(), b"");
}

#[cfg(feature = "etcd")]
#[tokio::test]
async fn on_etcd_any_coordinator_names_the_one_that_lacks_a_key() {
    let (cluster, s3) = start(setup("rs:2+1").on_etcd(1, 2)).await;
    use_keys(&cluster, &[SECOND_KEY, MASTER_KEY].concat()).await;
    s3.request("PUT", "/default/a").header(ENCRYPTION, "AES256").send().await.ok();
    let other = cluster.others[0].address;
    warns(&cluster, &format!("the coordinator {other} lacks the master key \"second\"")).await;
    cluster.run(&["rekey", "--wait"]).await.fails_with(&[&format!("{other} does not have")]);
}
