//! Jobs can be paused, limited, watched and cancelled while they run.

use std::time::{Duration, Instant};

use regrow_client::{Health, JobState, RepairOptions, Report};
use regrow_harness::{Cluster, eventually};

use crate::{MIB, setup};

/// A cluster under 4+2 whose node `n1` has come back with an empty disk.
async fn with_an_empty_disk(rebuild_on: &str, objects: usize, length: usize) -> Cluster {
    let mut cluster = setup("4+2").flag("--rebuild-on", rebuild_on).start(6).await;
    cluster.put_many("a", objects, length).await;
    cluster.node("n1").wipe();
    cluster.start_nodes(&["n1"]).await;
    cluster
}

async fn start_repair(cluster: &Cluster) -> Report {
    cluster.client.start_repair(RepairOptions::default()).await.unwrap()
}

async fn watch_until(cluster: &Cluster, id: u64, reached: impl Fn(&Report) -> bool) -> Report {
    let mut watch = cluster.client.watch_job(id);
    eventually("the job gets there", async || {
        let report = watch.next().await.unwrap();
        assert!(reached(&report) || !report.state.is_finished(), "{report:#?}");
        Some(report).filter(&reached)
    })
    .await
}

#[tokio::test]
async fn a_running_repair_keeps_its_limit_stands_still_when_paused_and_can_be_cancelled() {
    const LIMIT: f64 = 500_000.0;
    for rebuild_on in ["coordinator", "target"] {
        // At the limit this would take over a minute, so it is running whenever it is steered.
        let mut cluster = with_an_empty_disk(rebuild_on, 64, MIB).await;
        cluster.run(&["repair", "limit", "500kB/s"]).await.text();
        let started = Instant::now();
        let job = start_repair(&cluster).await;
        let running = watch_until(&cluster, job.id, |report| {
            report.columns_rebuilt > 0 && report.seconds_left.is_some()
        })
        .await;
        assert!(running.helper_payload_bytes as f64 <= LIMIT * started.elapsed().as_secs_f64());
        assert!(running.bytes_per_second > 0.0 && running.remaining_bytes > 0, "{running:#?}");

        cluster.run(&["repair", "pause"]).await.text();
        cluster.run(&["repair", "limit", "none"]).await.text();
        let paused = watch_until(&cluster, job.id, |report| {
            report.state == JobState::Paused && report.bytes_per_second == 0.0
        })
        .await;
        let later =
            watch_until(&cluster, job.id, |report| report.seconds > paused.seconds + 1.0).await;
        assert_eq!(later.helper_payload_bytes, paused.helper_payload_bytes);
        assert!(cluster.status().await.waiting[0].reason.contains("regrow repair resume"));

        let id = job.id.to_string();
        cluster.run(&["repair", "cancel", &id]).await.text();
        cluster.run(&["repair", "show", &id, "--wait"]).await.fails_with(&["was cancelled"]);
        let kept = cluster.client.job(job.id).await.unwrap().columns_rebuilt;
        assert_eq!(cluster.status().await.degraded_segments, 64 - kept);

        // A second job does the rest, once it is let go.
        cluster.run(&["repair", "limit", "1kB/s"]).await.text();
        let job = start_repair(&cluster).await;
        cluster.run(&["repair", "resume"]).await.text();
        watch_until(&cluster, job.id, |report| report.remaining_bytes > 0).await;
        cluster.run(&["repair", "limit", "none"]).await.text();
        let report = cluster.finish(job).await;
        assert_eq!((report.state, report.columns_rebuilt), (JobState::Done, 64 - kept));
        assert_eq!(report.helper_payload_bytes * 2, report.rebuilt_bytes * 5);
        cluster.verify_whole(&["n1"]).await;
    }
}

#[tokio::test]
async fn steering_and_a_paused_job_outlast_a_restart_of_the_coordinator() {
    let mut cluster = with_an_empty_disk("coordinator", 3, 100_000).await;
    cluster.client.set_paused(true).await.unwrap();
    let steering = cluster.client.set_limit(70_000_000).await.unwrap();
    let job = start_repair(&cluster).await;
    watch_until(&cluster, job.id, |report| report.remaining_bytes > 0).await;
    cluster.coordinator.terminate().await;
    cluster.coordinator.start();
    let status = cluster.status().await;
    assert_eq!((status.steering, status.health), (steering, Health::Degraded));
    cluster.client.set_paused(false).await.unwrap();
    let report = cluster.finish(job).await;
    assert_eq!((report.state, report.columns_rebuilt), (JobState::Done, 3));
}

#[tokio::test]
async fn only_the_latest_hundred_reports_are_kept() {
    let cluster = setup("rs:2+1").start(3).await;
    for _ in 0..103 {
        cluster.finish(cluster.client.start_rebalance().await.unwrap()).await;
    }
    eventually("the oldest reports are gone", async || {
        let jobs = cluster.client.jobs().await.unwrap();
        jobs.iter().map(|job| job.id).eq((4..=103).rev()).then_some(())
    })
    .await;
    cluster.run(&["repair", "show", "3"]).await.fails_with(&["there is no job 3"]);
}

/// The payload a second between two reports, on the coordinator's clock.
async fn rate_over(cluster: &Cluster, id: u64, window: Duration) -> f64 {
    let first = cluster.client.job(id).await.unwrap();
    tokio::time::sleep(window).await;
    let last = cluster.client.job(id).await.unwrap();
    assert_eq!(last.state, JobState::Running);
    (last.helper_payload_bytes - first.helper_payload_bytes) as f64 / (last.seconds - first.seconds)
}

/// The median and the 99th percentile, in milliseconds, of gets that are made while `go_on`.
async fn time_gets(cluster: &Cluster, mut go_on: impl AsyncFnMut(usize) -> bool) -> String {
    let mut times = Vec::new();
    while go_on(times.len()).await {
        let started = Instant::now();
        cluster.get("probe").await.unwrap();
        times.push(started.elapsed());
    }
    times.sort();
    let [median, tail] = [50, 99].map(|percent| times[times.len() * percent / 100]);
    format!("{} gets, median {median:.1?}, 99th percentile {tail:.1?}", times.len())
}

/// Prints the figures of `docs/performance.md`. They depend on the machine, so none is asserted.
#[tokio::test]
#[ignore = "a measurement, which runs only with MEASURE=1"]
async fn measure_the_limit_and_gets_during_a_repair() {
    if std::env::var_os("MEASURE").is_none() {
        return;
    }
    for rebuild_on in ["coordinator", "target"] {
        let mut cluster = with_an_empty_disk(rebuild_on, 16, 64 * MIB).await;
        cluster.put("probe", MIB).await;
        println!("on the {rebuild_on}; idle: {}", time_gets(&cluster, async |n| n < 200).await);
        cluster.client.set_limit(1).await.unwrap();
        let id = start_repair(&cluster).await.id;
        for limit in [10_000_000, 40_000_000, 5_000_000] {
            cluster.client.set_limit(limit).await.unwrap();
            tokio::time::sleep(Duration::from_secs(1)).await;
            let soon = rate_over(&cluster, id, Duration::from_secs(1)).await / limit as f64;
            let steady = rate_over(&cluster, id, Duration::from_secs(6)).await / limit as f64;
            println!("limit {limit}: {soon:.3} of it in second 2, {steady:.3} in seconds 3 to 8");
        }
        cluster.client.set_limit(20_000_000).await.unwrap();
        println!("at 20 MB/s: {}", time_gets(&cluster, async |n| n < 200).await);
        cluster.client.set_limit(0).await.unwrap();
        let running = async |_| !cluster.client.job(id).await.unwrap().state.is_finished();
        println!("with no limit: {}", time_gets(&cluster, running).await);
    }
}
