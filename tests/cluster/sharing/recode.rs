//! A pool changes its code while it serves.

use regrow_client::{JobKind, JobState};
use regrow_harness::{Cluster, data, eventually};

use super::{copy, put_in_parts, segments, setup};
use crate::MIB;
use crate::faults::{column_files, lose_catalog};
use crate::load::Load;
use crate::s3::client::S3;

async fn fill(cluster: &mut Cluster) {
    cluster.put_many("large", 6, 2 * MIB).await;
    cluster.put_many("small", 40, 2000).await;
    put_in_parts(cluster, "parts", &data(21, MIB), 300_000).await;
    copy(cluster, "large0", "copy").await;
}

async fn await_progress(cluster: &Cluster, job: u64, beyond: u64) -> u64 {
    eventually("the job gets on", async || {
        let report = cluster.client.job(job).await.ok()?;
        assert!(!report.state.is_finished(), "{report:#?}");
        (report.compacted_bytes > beyond).then_some(report.compacted_bytes)
    })
    .await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_pool_changes_its_code_under_load_while_a_node_and_the_coordinator_are_killed() {
    let setup = setup("rs:4+2").flag("--segment-size", "256KiB").automatic("1h");
    let mut cluster = setup.start(9).await;
    fill(&mut cluster).await;
    let old_files = column_files(&cluster);
    let mut load = Load::patient(&cluster);
    load.advance().await;

    // At this rate the job outlasts the test, however busy the machine is, unless the limit is lifted.
    let step = async |cluster: &Cluster, job: u64, beyond: u64| {
        cluster.run(&["repair", "limit", "1MB/s"]).await.text();
        let progress = await_progress(cluster, job, beyond).await;
        cluster.run(&["repair", "limit", "10kB/s"]).await.text();
        progress
    };
    cluster.run(&["repair", "limit", "10kB/s"]).await.text();
    let job = cluster.client.start_recode("default", "all-node:6+2").await.unwrap();
    assert_eq!((job.kind, job.pool.as_deref()), (JobKind::Recode, Some("default")));
    cluster.put("passing", 3 * MIB / 2).await;
    assert_eq!(cluster.client.stat("passing").await.unwrap().code, "all-node:6+2");
    let progress = step(&cluster, job.id, 0).await;
    cluster.node("n3").kill();
    load.advance().await;
    cluster.delete("passing").await;
    let progress = step(&cluster, job.id, progress).await;
    cluster.coordinator.kill();
    cluster.coordinator.start();
    cluster.start_nodes(&["n3"]).await;
    load.advance().await;
    step(&cluster, job.id, progress).await;
    cluster.run(&["repair", "limit", "none"]).await.text();
    let report = cluster.finish(job).await;
    assert_eq!(report.state, JobState::Done, "{report:#?}");
    load.finish(&mut cluster).await;

    assert!(old_files.iter().all(|file| !file.exists()));
    for key in cluster.objects.keys() {
        assert_eq!(cluster.client.stat(key).await.unwrap().code, "all-node:6+2", "{key}");
    }
    assert_eq!(segments(&cluster, "copy").await, segments(&cluster, "large0").await);
    cluster.wait_until_healthy().await;
    let drill = cluster.run(&["repair", "start", "n1", "--drill", "--wait", "--json"]).await.json();
    let bytes = |field: &str| drill[field].as_u64().unwrap();
    assert!(bytes("rebuilt_bytes") > 0);
    assert_eq!(2 * bytes("helper_payload_bytes"), 7 * bytes("rebuilt_bytes"), "{drill}");

    lose_catalog(&mut cluster).await;
    cluster.client.recover().await.unwrap();
    assert_eq!(cluster.client.pools().await.unwrap()[0].code, "all-node:6+2");
    cluster.verify().await;
}

#[tokio::test]
async fn a_change_of_code_waits_for_a_node_that_it_needs() {
    let mut cluster = setup("rs:2+1").start(4).await;
    cluster.put("a", 1000).await;
    cluster.run(&["repair", "pause"]).await.text();
    let job = cluster.client.start_recode("default", "2+2").await.unwrap();
    cluster.stop_nodes(&["n1"]).await;
    cluster.run(&["repair", "resume"]).await.text();
    let says_why = async || cluster.client.job(job.id).await.unwrap().problems.pop();
    assert!(eventually("it waits", says_why).await.contains("until 4 nodes are up"));
    cluster.start_nodes(&["n1"]).await;
    assert_eq!(cluster.finish(job).await.state, JobState::Done);
    cluster.verify().await;
}

#[tokio::test]
async fn with_more_parity_everything_survives_more_losses_and_unfinished_uploads_too() {
    let mut cluster = setup("rs:2+1").start(5).await;
    cluster.put_many("a", 5, 1000).await;
    cluster.put("empty", 0).await;
    let s3 = S3::at(&cluster.coordinator);
    let upload = s3.begin("/default/upload").await;
    let part = s3.put_part(&upload, 1, "part").await;
    cluster.run(&["pool", "set", "default", "--code", "rs:2+3", "--wait"]).await.text();
    assert_eq!(cluster.status().await.failures_survivable, 3);

    s3.complete(&upload, &[part]).await.ok();
    cluster.objects.insert("upload".to_owned(), "part".into());
    ["n1", "n2", "n3"].iter().for_each(|name| cluster.node(name).kill());
    lose_catalog(&mut cluster).await;
    cluster.client.recover().await.unwrap();
    cluster.verify().await;
}

#[tokio::test]
async fn a_change_that_is_cancelled_is_reported_and_one_that_cannot_work_is_refused() {
    let mut cluster = setup("rs:2+1").start(4).await;
    cluster.put("a", 1000).await;
    let set =
        async |pool, code| cluster.run(&["pool", "set", pool, "--code", code, "--json"]).await;
    set("default", "6+2").await.fails_with(&["8 nodes"]);
    set("missing", "2+2").await.fails_with(&["missing"]);
    assert_eq!(cluster.client.pools().await.unwrap()[0].code, "rs:2+1");

    cluster.run(&["repair", "pause"]).await.text();
    let id = set("default", "2+2").await.json()["id"].to_string();
    cluster.run(&["repair", "cancel", &id]).await.text();
    cluster.run(&["repair", "resume"]).await.text();
    let advice = "`regrow pool set default --code all-node:2+2` rewrites it";
    cluster
        .wait_for("it warns", |status| status.warnings.iter().any(|it| it.ends_with(advice)))
        .await;
    cluster.run(&["pool", "set", "default", "--code", "2+2", "--wait"]).await.text();
    assert_eq!(cluster.status().await.warnings, [""; 0]);
    cluster.verify().await;
}

#[tokio::test]
async fn a_mistaken_code_is_written_no_further_once_it_is_corrected() {
    let mut cluster = setup("2+2").flag("--segment-size", "64KiB").start(4).await;
    cluster.put_many("a", 8, MIB).await;
    cluster.run(&["repair", "limit", "100kB/s"]).await.text();
    let mistake = cluster.run(&["pool", "set", "default", "--code", "rs:3+1", "--json"]).await;
    assert!(mistake.stderr.contains("will survive 1 node failure"), "{}", mistake.stderr);
    let id = mistake.json()["id"].as_u64().unwrap();
    await_progress(&cluster, id, 0).await;
    let correction = cluster.client.start_recode("default", "2+2").await.unwrap();
    cluster.run(&["repair", "limit", "none"]).await.text();
    let bytes = cluster.finish(correction).await.compacted_bytes;
    assert!(bytes + cluster.client.job(id).await.unwrap().compacted_bytes < 8 * MIB as u64);
    assert_eq!(cluster.status().await.failures_survivable, 2);
    cluster.verify().await;
}

#[tokio::test]
async fn a_code_that_the_disks_cannot_hold_is_refused() {
    let mut cluster =
        setup("4+2").flag("--segment-size", "1MiB").node_flag("--capacity", "8MiB").start(6).await;
    cluster.put_many("a", 9, 2 * MIB).await;
    let is_half_full = |node: &regrow_client::Node| node.used_bytes > 4 * MIB as u64;
    cluster.wait_for("the nodes say so", |status| status.nodes.iter().all(is_half_full)).await;

    let refusal = cluster.run(&["pool", "set", "default", "--code", "rs:2+4"]).await;
    refusal.fails_with(&["keeps its code", "the nodes lack about"]);
    cluster.run(&["pool", "set", "default", "--code", "rs:4+2", "--wait"]).await.text();
    cluster.verify().await;
}
