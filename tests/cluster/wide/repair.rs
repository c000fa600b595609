//! Wide columns are rebuilt exactly, at the bound, and from a few long reads.

use regrow_client::{JobState, Method, RepairOptions};

use super::{setup, with_object};
use crate::MIB;
use crate::faults::proxy::{Behaviour, Proxy};
use crate::faults::swap_disk;

/// No multiple of a stripe, so that bands end in the middle of sub-chunks.
const LENGTH: usize = 31 * MIB + 12_345;

#[tokio::test]
async fn every_column_is_rebuilt_at_the_bound_with_a_request_for_each_run_of_bands() {
    // Each with the most runs that a helper reads in the order of the Gray code.
    for (code, rebuilder, runs) in [("6+2", "coordinator", 3), ("10+4", "target", 16)] {
        let setup = setup(code).flag("--rebuild-on", rebuilder).flag("--http", "127.0.0.1:0");
        let mut cluster = with_object(setup, code, LENGTH).await;
        let holders = cluster.holders("a").await;
        let helpers = holders.len() as u64 - 1;
        let parity: u64 = code.rsplit('+').next().unwrap().parse().unwrap();
        let mut requests = 0;
        for (index, node) in holders.iter().enumerate() {
            std::fs::remove_file(cluster.column_file("a", index).await).unwrap();
            let report = cluster.repair(Some(node)).await;
            assert_eq!(report.helper_payload_bytes, report.rebuilt_bytes / parity * helpers);
            assert!(report.problems.is_empty() && report.columns_rebuilt == 1, "{report:#?}");
            // Opening the file takes up to four.
            let each = report.helpers.iter().map(|helper| helper.helper_disk_requests);
            assert!(each.clone().all(|count| (4..=4 + runs).contains(&count)), "{report:#?}");
            assert_eq!(each.sum::<u64>(), report.helper_disk_requests);
            requests += report.helper_disk_requests;
        }
        let metrics = crate::http::get(&cluster.coordinator.web_url, "/metrics").await;
        let counted = crate::web::sum(&metrics, "job_helper_disk_requests_total", &["\"repair\""]);
        assert_eq!(counted, requests);
        cluster.verify_whole(&[""]).await;
    }
}

#[tokio::test]
async fn any_number_of_lost_columns_is_rebuilt_with_others_absent() {
    let mut cluster = with_object(setup("6+4"), "6+4", LENGTH / 2).await;
    let mut holders = cluster.holders("a").await;
    let mut random = fastrand::Rng::with_seed(4);
    for (lost, absent, method) in [
        (1, 1, Method::Auto),
        (2, 0, Method::Auto),
        (1, 2, Method::Auto),
        (3, 1, Method::Auto),
        (4, 0, Method::Auto),
        (1, 0, Method::Decode),
    ] {
        random.shuffle(&mut holders);
        cluster.stop_nodes(&holders[lost..lost + absent]).await;
        for node in &holders[..lost] {
            swap_disk(&mut cluster, node).await;
        }
        let mut options = RepairOptions::default();
        (options.node, options.method) = (Some(holders[0].clone()), method);
        let report = cluster.finish(cluster.client.start_repair(options).await.unwrap()).await;
        assert_eq!((report.state, report.columns_rebuilt), (JobState::Done, lost as u64));
        cluster.start_nodes(&holders[lost..lost + absent]).await;
    }
    cluster.verify_whole(&[""]).await;
}

#[tokio::test]
async fn a_helper_that_lies_or_is_damaged_is_named_and_repaired() {
    let mut cluster = with_object(setup("4+2"), "4+2", 9 * MIB).await;
    let holders = cluster.holders("a").await;
    let proxy = Proxy::before_node(&mut cluster, &holders[1]).await;
    // Its helpers select for the first column, and add up for the last.
    for (lost, is_lie) in [(0, true), (5, true), (5, false)] {
        swap_disk(&mut cluster, &holders[lost]).await;
        if is_lie {
            proxy.set(Behaviour::LyingOnce);
        } else {
            regrow_harness::flip_bit(&cluster.column_file("a", 1).await, MIB as i64);
        }
        let report = cluster.repair(Some(&holders[lost])).await;
        let [problem] = &report.problems[..] else { panic!("{report:#?}") };
        assert!(problem.starts_with(&format!("node {}:", holders[1])), "{problem}");
        assert_eq!(report.columns_rebuilt, 2, "{report:#?}");
    }
    cluster.verify_whole(&[&holders[1], &holders[5]]).await;
}
