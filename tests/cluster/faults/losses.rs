//! Nodes that are lost for good: one after another, several at once, and one too many.

use regrow_client::{Health, JobState, NodeState};

use super::{
    KIB, LONG_GRACE, NOBODY, SHORT_GRACE, column_bytes, let_duties_run, lose_catalog, swap_disk,
};
use crate::setup;

#[tokio::test]
async fn a_repair_that_reports_success_leaves_columns_and_records_whole() {
    let mut cluster = setup("4+2").flag("--segment-size", "256KiB").start(6).await;
    for size in [0, 1, 100 * KIB, 256 * KIB, 700 * KIB] {
        cluster.put(&format!("{size} bytes"), size).await;
    }
    // In the end every file is the work of a repair.
    for name in cluster.running() {
        swap_disk(&mut cluster, &name).await;
        let report = cluster.run(&["repair", "start", &name, "--wait", "--json"]).await.json();
        assert_eq!(report["columns_rebuilt"], 6);
        assert_eq!(cluster.status().await.health, Health::Healthy);
    }
    cluster.verify_whole(NOBODY).await;

    lose_catalog(&mut cluster).await;
    cluster.client.recover().await.unwrap();
    cluster.verify().await;
}

#[tokio::test]
async fn after_r_losses_at_once_the_worst_segments_are_rebuilt_first_each_from_one_read() {
    const UNDER_WAY: usize = 16;
    let mut cluster = setup("4+2").automatic(SHORT_GRACE).start(8).await;
    cluster.put_many("a", 64, 64 * KIB).await;
    let bytes = column_bytes(&cluster, "a0").await;
    let mut damage = Vec::new();
    for key in cluster.objects.keys() {
        let holders = cluster.holders(key).await;
        let lost: Vec<usize> =
            (0..6).filter(|&index| ["n1", "n2"].contains(&&holders[index][..])).collect();
        damage.extend(lost.first().map(|&index| (key.clone(), index, lost.len())));
    }
    let count = |lost| damage.iter().filter(|segment| segment.2 == lost).count() as u64;
    let singles = count(1);
    let doubles = count(2);

    // This limit holds a job to `UNDER_WAY` segments at a time.
    cluster.client.set_limit(30 << 20).await.unwrap();
    ["n1", "n2"].iter().for_each(|name| cluster.node(name).kill());
    cluster.verify().await;
    cluster.wait_for_nodes(&["n1", "n2"], NodeState::Dead).await;
    cluster.wait_until_healthy().await;

    let jobs = cluster.client.jobs().await.unwrap();
    assert_eq!(jobs.len(), 1, "{jobs:#?}");
    assert_eq!(
        (jobs[0].columns_rebuilt, jobs[0].helper_payload_bytes),
        (singles + 2 * doubles, singles * bytes * 5 / 2 + doubles * bytes * 4)
    );
    let mut order = Vec::new();
    for (key, index, lost) in &damage {
        let file = cluster.column_file(key, *index).await;
        order.push((file.metadata().unwrap().modified().unwrap(), *lost == 1));
    }
    order.sort();
    let first_single = order.iter().position(|(_, single)| *single).unwrap();
    assert!(first_single + UNDER_WAY >= doubles as usize, "{order:#?}");
    cluster.verify_whole(NOBODY).await;
}

#[tokio::test]
async fn a_segment_beyond_repair_is_named_holds_up_nothing_and_returns_with_a_node() {
    let mut cluster = setup("4+2").automatic(LONG_GRACE).start(6).await;
    cluster.put_many("sound", 10, 10 * KIB).await;
    cluster.put("doomed", 10 * KIB).await;
    cluster.add_nodes(1).await;
    let away = cluster.holders("doomed").await.remove(0);
    cluster.stop_nodes(&[&away]).await;
    for index in [1, 2] {
        std::fs::remove_file(cluster.column_file("doomed", index).await).unwrap();
    }

    let outcome = cluster.run(&["repair", "start", "--wait"]).await;
    outcome.fails_with(&["3 columns were left undone", "lost: \"doomed\" in pool default"]);
    let_duties_run(&mut cluster).await;
    let jobs = cluster.client.jobs().await.unwrap();
    assert_eq!(jobs.len(), 1, "it loops: {jobs:#?}");
    let report = cluster.client.job(jobs[0].id).await.unwrap();
    assert_eq!(
        (report.state, report.columns_rebuilt, report.columns_failed, report.lost_objects.len()),
        (JobState::Failed, 10, 3, 1)
    );
    let status = cluster.status().await;
    assert_eq!(
        (status.health, status.degraded_segments, status.unavailable_segments),
        (Health::Unavailable, 1, 1)
    );
    assert!(cluster.get("doomed").await.is_err());

    cluster.start_nodes(&[&away]).await;
    cluster.wait_until_healthy().await;
    let rebuilt = cluster.holders("doomed").await;
    cluster.verify_whole(&rebuilt[1..3]).await;
}
