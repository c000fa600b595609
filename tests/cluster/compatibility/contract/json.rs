//! The fields and types of what each command prints with `--json`, and its exit code.

use std::fs;

use regrow_client::NodeState;
use regrow_harness::{Cluster, data, eventually};
use serde_json::Value;

use super::listing::Listing;
use crate::faults::{stored_files, wait_for_distrust};

/// Has the files of a deleted object return to a node, as from a backup, and removes them again.
pub async fn survey_strays(listing: &mut Listing, cluster: &mut Cluster) {
    cluster.put("kept", 1000).await;
    let kept = stored_files(cluster);
    cluster.put("stray", 1000).await;
    // The metrics of n1 are surveyed, and a restart would reset them.
    let mut others = cluster.nodes.iter().filter(|(name, _)| *name != "n1");
    let (name, node) = others
        .find(|(_, node)| node.record_files().iter().any(|file| !kept.contains(file)))
        .unwrap();
    let name = name.clone();
    let files = [node.record_files(), node.column_files()].concat().into_iter();
    let backup = Vec::from_iter(files.map(|file| (fs::read(&file).unwrap(), file)));
    cluster.delete("stray").await;
    let is_gone = async || stored_files(cluster).is_subset(&kept).then_some(());
    eventually("the tombstone is gone too", is_gone).await;

    cluster.stop_nodes(&[&name]).await;
    backup.into_iter().for_each(|(bytes, file)| fs::write(file, bytes).unwrap());
    cluster.start_nodes(&[&name]).await;
    eventually("the stray is found", async || {
        cluster.client.strays().await.unwrap().pop().filter(|strays| !strays.objects.is_empty())
    })
    .await;
    run(listing, cluster, "strays", "").await;
    run(listing, cluster, "strays rm", &name).await;
    let is_gone = async || cluster.client.strays().await.unwrap().is_empty().then_some(());
    eventually("the stray is gone", is_gone).await;
}

/// Runs every command that prints JSON, on a sound cluster. It removes the node n5.
pub async fn survey_work(listing: &mut Listing, cluster: &mut Cluster) {
    // Placement is random, and the drain of an empty node reports no helpers.
    while cluster.nodes["n5"].column_files().is_empty() {
        let key = format!("filler/{}", cluster.objects.len());
        cluster.put(&key, 10_000).await;
    }
    fs::create_dir(cluster.path("tree")).unwrap();
    fs::write(cluster.path("tree/file"), data(1, 10_000)).unwrap();
    for (name, arguments) in [
        ("pool create", "spare rs:2+1"),
        ("pool list", ""),
        ("pool remove", "spare"),
        ("put", "./tree/file key --attribute name=value"),
        ("put -r", "./tree tree"),
        ("get", "key ./copy"),
        ("get -r", "tree ./copies"),
        ("ls", ""),
        ("stat", "key"),
        ("rm -r --dry-run", "tree"),
        ("rm", "tree/file"),
        ("put -r", "./tree tree"),
        ("rm -r", "tree"),
        ("status", ""),
        ("repair pause", ""),
        ("rebalance", ""),
        ("repair cancel", "1"),
        ("repair resume", ""),
        ("repair limit", "none"),
        ("drain", "n5 --wait"),
        ("repair start", "n1 --drill --wait"),
        ("repair show", "3"),
        ("repair list", ""),
        ("catalog export", "./export"),
        ("catalog import", "./export --data ./imported"),
        ("bench", "--size 10kB --objects 1"),
        ("demo", "./tree/file --code 2+2"),
        ("secrets", "./secrets"),
        ("code show", "long:4+2 --matrices"),
        ("code compare", "5+2"),
    ] {
        run(listing, cluster, name, arguments).await;
    }
    cluster.stop_nodes(&["n5"]).await;
    run(listing, cluster, "forget", "n5").await;
    run(listing, cluster, "compact", "--wait").await;
}

/// Fills the lists that are empty while all is well. It leaves the cluster in ruins.
pub async fn survey_losses(listing: &mut Listing, cluster: &mut Cluster) {
    cluster.stop_nodes(&["n4"]).await;
    cluster.wait_for("a repair waits", |status| !status.waiting.is_empty()).await;
    run(listing, cluster, "status", "").await;
    cluster.start_nodes(&["n4"]).await;
    cluster.wait_for_nodes(&["n4"], NodeState::Up).await;

    for index in 0..3 {
        fs::remove_file(cluster.column_file("key", index).await).unwrap();
    }
    run(listing, cluster, "scrub", "--wait").await;
    run(listing, cluster, "ls --lost", "").await;

    cluster.coordinator.wipe();
    cluster.coordinator.start();
    wait_for_distrust(cluster, 4).await;
    run(listing, cluster, "status", "").await;
    run(listing, cluster, "recover", "").await;
    run(listing, cluster, "recover --strays", "").await;
}

/// An argument that starts with `./` is a path in the cluster's directory.
async fn run(listing: &mut Listing, cluster: &Cluster, name: &str, arguments: &str) {
    let line = format!("--json {name} {arguments}");
    let resolve = |word: &str| match word.strip_prefix("./") {
        Some(path) => cluster.path(path).display().to_string(),
        None => word.to_owned(),
    };
    let words: Vec<String> = line.split_whitespace().map(resolve).collect();
    let outcome = cluster.run(&words.iter().map(String::as_str).collect::<Vec<_>>()).await;
    let document = serde_json::from_slice(&outcome.stdout)
        .unwrap_or_else(|error| panic!("`regrow {line}` prints no JSON: {error}\n{outcome:?}"));
    let subject = format!("json {name}");
    listing.add(&subject, [format!("(exit={})", outcome.code.unwrap())]);
    describe(listing, &subject, "", &document);
}

/// Each object is a subject, and `path` leads from the nearest one to `value`.
fn describe(listing: &mut Listing, subject: &str, path: &str, value: &Value) {
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "float",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(items) => {
            items.iter().for_each(|item| describe(listing, subject, &format!("{path}[]"), item));
            "array"
        }
        Value::Object(fields) => {
            let inner = format!("{subject} {path}");
            for (name, field) in fields {
                describe(listing, inner.trim_end(), name, field);
            }
            return;
        }
    };
    listing.add(subject, [format!("{path}={kind}")]);
}
