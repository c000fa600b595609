//! The coordinator's metrics. Their names are a contract, listed in `docs/monitoring.md`.

use regrow_catalog::rows::Traffic;
use regrow_cluster::Result;
use regrow_maintenance::totals::{self, ENDINGS, FIGURES, KINDS, Sums, Totals};
use regrow_proto::{ClusterStatus, Health, NodeState, NodeStatus, Pool};
use regrow_segment::ReadTraffic;
use regrow_transport::Metrics;

use super::names::short_name;
use crate::status::Reporter;

/// A metric's name, its meaning, and where its value is.
type Field<T> = (&'static str, &'static str, fn(&T) -> u64);

const NODE_FIELDS: [Field<NodeStatus>; 5] = [
    ("node_columns", "Columns that the catalog places on the node.", |node| node.columns),
    ("node_used_bytes", "What the node's files take.", |node| node.used_bytes),
    ("node_free_bytes", "What puts may still use.", |node| node.free_bytes),
    ("node_capacity_bytes", "The size of its disk, or its --capacity.", |node| node.capacity_bytes),
    ("node_stray_files", "Files on the node that the catalog cannot explain.", |node| {
        node.stray_files
    }),
];

const POOL_FIELDS: [Field<Pool>; 5] = [
    ("pool_objects", "Objects in the pool.", |pool| pool.objects),
    ("pool_bytes", "The sum of the sizes of its versions.", |pool| pool.bytes),
    ("pool_versions", "Its objects, older versions and delete markers.", |pool| pool.versions),
    ("pool_quota_bytes", "Its quota, or 0 for none.", |pool| pool.quota_bytes.unwrap_or(0)),
    ("pool_stored_bytes", "What the pool's columns take on the disks.", |pool| pool.stored_bytes),
];

const HELPER_FIELDS: [Field<(Traffic, u64)>; 5] = [
    ("payload_bytes", "Fragment or column bytes received from the helper.", |sum| {
        sum.0.payload_bytes
    }),
    ("wire_bytes", "Socket bytes to and from the helper.", |sum| sum.0.wire_bytes),
    ("disk_bytes", "Sub-chunk bytes that the helper read.", |sum| sum.0.disk_bytes),
    ("metadata_bytes", "Headers and checksums that the helper read.", |sum| sum.0.metadata_bytes),
    ("disk_requests", "Reads that the helper made of its files.", |sum| sum.1),
];

pub async fn collect(
    reporter: &Reporter,
    totals: &Totals,
    traffic: ReadTraffic,
) -> Result<Metrics> {
    let mut metrics = Metrics::default();
    let status = reporter.status().await?;
    cluster(&mut metrics, &status);
    nodes(&mut metrics, &status.nodes);
    if reporter.cluster.recovery_reason().is_none() {
        pools(&mut metrics, &reporter.pools().await?);
    }
    reads(&mut metrics, traffic);

    let mut remaining = [0; KINDS.len()];
    for (job, _) in reporter.cluster.catalog.queue().await? {
        remaining[totals::kind(&job.task)] += job.remaining_bytes;
    }
    let gauge = metrics
        .gauge("job_remaining_bytes", "Column bytes that jobs have still to restore or move.");
    for (kind, bytes) in KINDS.into_iter().zip(remaining) {
        gauge.sample(&[("kind", kind)], bytes);
    }

    // A counter must be seen at 0, or `rate` misses a job that falls between two scrapes.
    let mut sums = totals.read();
    for node in reporter.cluster.view().roster.nodes().filter(|node| node.state.is_up()) {
        sums.iter_mut().for_each(|sums| _ = sums.helpers.entry(node.name.clone()).or_default());
    }
    jobs(&mut metrics, &sums);
    Ok(metrics)
}

fn cluster(metrics: &mut Metrics, status: &ClusterStatus) {
    let gauge = metrics.gauge("health", "1 for the state that the cluster is in.");
    for state in [Health::Healthy, Health::Degraded, Health::Unavailable] {
        let name = short_name(state.as_str_name());
        gauge.sample(&[("state", &name)], u8::from(status.health() == state));
    }
    metrics
        .gauge("failures_survivable", "How many more nodes the worst segment can lose.")
        .value(status.failures_survivable);
    // Without the pool there is nothing to say, and 0 would raise an alert.
    if let Some(writes) = &status.writes {
        let help = "How many more nodes can fail before puts to the pool default do.";
        metrics.gauge("write_failures_survivable", help).value(writes.failures_survivable);
        let help = "About how much more can be put into the pool default.";
        metrics.gauge("usable_bytes", help).value(status.usable_bytes);
        let help = "About what a rebalance would add to the usable bytes.";
        metrics.gauge("rebalance_gain_bytes", help).value(status.rebalance_gain_bytes);
    }
    let steering = status.steering.unwrap_or_default();
    for (name, help, value) in [
        ("leader", "1 if this coordinator runs the jobs.", status.leader.into()),
        ("coordinators", "Coordinators that share the catalog.", status.coordinators.into()),
        ("objects", "Objects in all pools.", status.objects),
        ("segments", "Segments in all pools.", status.segments),
        ("degraded_segments", "Segments that lack a column.", status.degraded_segments),
        ("unavailable_segments", "Segments that cannot be read.", status.unavailable_segments),
        (
            "reclaimable_bytes",
            "About what a compaction would free on the nodes.",
            status.reclaimable_bytes,
        ),
        ("warnings", "Warnings that `regrow status` shows.", status.warnings.len() as u64),
        ("jobs_paused", "1 while jobs are paused.", steering.paused.into()),
        (
            "jobs_limit_bytes_per_second",
            "The limit on helper payload, or 0 for none.",
            steering.limit_bytes_per_second,
        ),
    ] {
        metrics.gauge(name, help).value(value);
    }
}

fn nodes(metrics: &mut Metrics, nodes: &[NodeStatus]) {
    use NodeState::{Dead, Drained, Draining, Failing, Suspect, Up};
    let gauge = metrics.gauge("node_state", "1 for the state that the node is in.");
    for node in nodes {
        for state in [Up, Failing, Suspect, Dead, Draining, Drained] {
            let name = short_name(state.as_str_name());
            let labels = [("node", &node.name[..]), ("zone", &node.zone), ("state", &name)];
            gauge.sample(&labels, u8::from(node.state() == state));
        }
    }
    for (name, help, field) in NODE_FIELDS {
        let gauge = metrics.gauge(name, help);
        for node in nodes {
            gauge.sample(&[("node", &node.name), ("zone", &node.zone)], field(node));
        }
    }
}

fn pools(metrics: &mut Metrics, pools: &[Pool]) {
    for (name, help, field) in POOL_FIELDS {
        let gauge = metrics.gauge(name, help);
        pools.iter().for_each(|pool| gauge.sample(&[("pool", &pool.name)], field(pool)));
    }
}

fn reads(metrics: &mut Metrics, traffic: ReadTraffic) {
    let kinds = [("direct", traffic.direct), ("degraded", traffic.degraded)];
    let counter = metrics.counter("read_served_bytes", "Object bytes that gets have read.");
    for (kind, bytes) in kinds {
        counter.sample(&[("kind", kind)], bytes.served_bytes);
    }
    let counter = metrics.counter("read_payload_bytes", "Column bytes that nodes sent for gets.");
    for (kind, bytes) in kinds {
        counter.sample(&[("kind", kind)], bytes.payload_bytes);
    }
}

fn jobs(metrics: &mut Metrics, sums: &[Sums]) {
    let kinds = || KINDS.into_iter().zip(sums);
    let counter = metrics.counter("jobs_finished", "Jobs that have ended.");
    for (kind, sums) in kinds() {
        for ((_, state), count) in ENDINGS.into_iter().zip(sums.endings) {
            counter.sample(&[("kind", kind), ("state", state)], count);
        }
    }
    for (index, (name, help, _)) in FIGURES.into_iter().enumerate() {
        let counter = metrics.counter(&format!("job_{name}"), help);
        kinds().for_each(|(kind, sums)| counter.sample(&[("kind", kind)], sums.figures[index]));
    }
    for (name, help, field) in HELPER_FIELDS {
        let counter = metrics.counter(&format!("job_helper_{name}"), help);
        for (kind, sums) in kinds() {
            for (helper, traffic) in &sums.helpers {
                counter.sample(&[("kind", kind), ("helper", helper.as_str())], field(traffic));
            }
        }
    }
}
