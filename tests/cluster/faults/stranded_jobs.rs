//! Every kind of job ends, and says why it failed, when the nodes that it needs are gone.

use futures::future::join_all;
use regrow_client::NodeState;
use regrow_harness::{Daemon, eventually};

use super::KIB;
use crate::setup;

const JOBS: [&str; 8] = [
    "repair start",
    "repair start n1 --method decode --pool default",
    "repair start n2 --drill",
    "scrub",
    "drain n3",
    "rebalance",
    "compact",
    "compact --force",
];

/// Which one a job gives depends on how far it had got.
const CAUSES: [&str; 9] = [
    "too few other columns",
    "too few nodes",
    "a drill needs whole ones",
    "could not be read",
    "is away",
    "cut short",
    "not all files were looked for",
    "nodes kept failing",
    "Start one more node",
];

#[derive(Clone, Copy, PartialEq)]
enum When {
    Before,
    During,
}

async fn every_job_fails(rebuild_on: &str, mode: &str, harm: fn(&mut Daemon), when: When) {
    let setup = setup("rs:2+1").flag("--rebuild-on", rebuild_on).flag("--repair", mode);
    let mut cluster = setup.flag("--compact", mode).start(3).await;
    // At this rate no job gets anything done.
    cluster.client.set_limit(1).await.unwrap();
    cluster.put_many("a", 12, 64 * KIB).await;
    cluster.add_nodes(1).await;
    let mut nodes = std::mem::take(&mut cluster.nodes);
    let names: Vec<_> = nodes.keys().cloned().collect();
    match when {
        When::Before => {
            nodes.values_mut().for_each(harm);
            cluster.wait_for_nodes(&names, NodeState::Suspect).await;
        }
        // This gives the repairs work.
        When::During => nodes.get_mut("n1").unwrap().terminate().await,
    }

    let cluster = &cluster;
    let commands = join_all(JOBS.map(|command| async move {
        let arguments: Vec<_> = command.split(' ').chain(["--wait"]).collect();
        let outcome = cluster.run(&arguments).await;
        outcome.fails_with(&["is incomplete"]);
        let said = String::from_utf8_lossy(&outcome.stdout) + &outcome.stderr[..];
        let names_a_cause = CAUSES.iter().any(|cause| said.contains(cause));
        assert!(names_a_cause, "{command}: {said}");
    }));
    let meanwhile = async {
        eventually("the jobs are queued", async || {
            let jobs = cluster.client.jobs().await.ok()?;
            (jobs.iter().filter(|job| !job.automatic).count() == JOBS.len()).then_some(())
        })
        .await;
        if when == When::During {
            nodes.values_mut().skip(1).for_each(harm);
        }
        cluster.client.set_limit(0).await.unwrap();
    };
    tokio::join!(commands, meanwhile);
}

#[tokio::test]
async fn every_job_fails_and_says_why_when_all_nodes_are_gone() {
    let kill: fn(&mut Daemon) = |node| node.kill();
    let freeze: fn(&mut Daemon) = |node| node.freeze();
    let cases = [
        ("target", "manual", kill, When::Before),
        ("target", "auto", freeze, When::During),
        ("coordinator", "auto", kill, When::During),
        ("coordinator", "auto", freeze, When::Before),
        ("coordinator", "manual", freeze, When::During),
    ];
    join_all(cases.map(|(who, mode, harm, when)| every_job_fails(who, mode, harm, when))).await;
}
