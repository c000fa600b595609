//! The metrics and the page say what the reports say, and only to those who may know.

use std::collections::BTreeSet;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use regrow_client::NodeState;
use regrow_harness::{Setup, eventually, flip_bit, run};

use crate::http::{get, request};
use crate::{BINARY, MIB, setup};

pub fn with_http(code: &str) -> Setup {
    setup(code).flag("--http", "127.0.0.1:0").node_flag("--http", "127.0.0.1:0")
}

/// The sum of the samples of `regrow_NAME` that have all of `labels`. There must be some.
pub fn sum(metrics: &str, name: &str, labels: &[&str]) -> u64 {
    let values = metrics.lines().filter_map(|line| {
        let rest = line.strip_prefix("regrow_")?.strip_prefix(name)?;
        (rest.starts_with(['{', ' ']) && labels.iter().all(|label| rest.contains(label)))
            .then(|| rest.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
    });
    values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no {name} {labels:?} in\n{metrics}"))
}

/// The first exact size that the page gives after `label`.
fn size_after(page: &str, label: &str) -> u64 {
    let rest = page.split_once(label).unwrap_or_else(|| panic!("no {label} in\n{page}")).1;
    rest.split_once("<data value=\"").unwrap().1.split('"').next().unwrap().parse().unwrap()
}

#[tokio::test]
async fn metrics_reports_and_the_page_agree() {
    let mut cluster = with_http("4+2").zones(&["a", "b", "c"]).flag("--zone", "a").start(6).await;
    let url = cluster.coordinator.web_url.clone();
    cluster.put_many("a", 4, MIB).await;
    cluster.stop_nodes(&["n1"]).await;
    cluster.wait_for_nodes(&["n1"], NodeState::Suspect).await;
    let metrics = get(&url, "/metrics").await;
    for (name, labels, value) in [
        ("health", &[r#"state="degraded""#][..], 1),
        ("degraded_segments", &[], 4),
        ("failures_survivable", &[], 1),
        ("node_state", &[r#"node="n1",zone="a",state="suspect""#], 1),
        ("node_columns", &[], 24),
        ("request_duration_seconds_count", &[r#"method="Objects/Put",code="Ok""#], 4),
        ("job_helper_payload_bytes_total", &[r#"helper="n2""#], 0),
    ] {
        assert_eq!(sum(&metrics, name, labels), value, "{name}");
    }
    let page = get(&url, "/").await;
    for phrase in ["<h1>Degraded", "survives 1 more failure.", "4 segments waiting"] {
        assert!(page.contains(phrase), "{page}");
    }

    cluster.node("n1").wipe();
    cluster.start_nodes(&["n1"]).await;
    let repair = cluster.repair(None).await;
    flip_bit(&cluster.column_file("a0", 0).await, 0);
    let damaged = cluster.holders("a0").await.remove(0);
    let scrub = cluster.finish(cluster.client.start_scrub().await.unwrap()).await;
    assert_eq!((repair.columns_rebuilt, scrub.columns_rebuilt), (4, 1));
    let metrics = eventually("both jobs are counted", async || {
        Some(get(&url, "/metrics").await).filter(|text| sum(text, "jobs_finished_total", &[]) == 2)
    })
    .await;

    for report in [&repair, &scrub] {
        let kind = format!("kind=\"{}\"", report.kind);
        let fields = serde_json::to_value(report).unwrap();
        for (field, value) in fields.as_object().unwrap() {
            if (field.ends_with("_bytes") || field.starts_with("columns_"))
                && !["remaining_bytes", "columns_moved"].contains(&&field[..])
            {
                assert_eq!(
                    *value,
                    sum(&metrics, &format!("job_{field}_total"), &[&kind]),
                    "{field}"
                );
            }
        }
        let page = get(&url, &format!("/?job={}", report.id)).await;
        for (label, bytes) in [
            (">Measured<", report.helper_payload_bytes),
            (">The bound<", sum(&metrics, "job_bound_bytes_total", &[&kind])),
            (">The bound<", report.rebuilt_bytes * 5 / 2),
            (">Reed-Solomon<", report.rs_baseline_bytes),
            (">Helper sockets<", report.helper_wire_bytes),
            (">Helper disks<", report.helper_disk_bytes),
            (">Within a zone<", report.same_zone_bytes),
            (">Across zones<", report.cross_zone_bytes),
        ] {
            assert_eq!(size_after(&page, label), bytes, "{label}");
        }
        assert_eq!(report.helpers.len(), 5);
        for helper in &report.helpers {
            let labels = [&kind[..], &format!("helper=\"{}\"", helper.node)];
            let counted = sum(&metrics, "job_helper_payload_bytes_total", &labels);
            let shown = size_after(&page, &format!("<li><span><bdi>{}<", helper.node));
            assert_eq!([counted, shown], [helper.helper_payload_bytes; 2]);
        }
    }

    let of_node = get(&cluster.nodes[&damaged].web_url, "/metrics").await;
    assert_eq!(sum(&of_node, "disk_lost_files_total", &[]), 1);
    assert!(sum(&of_node, "disk_scrubbed_bytes_total", &[]) >= 3 * MIB as u64 / 4);

    let manual = include_str!("../../docs/monitoring.md");
    let both = metrics + &of_node;
    let names: BTreeSet<_> = both
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE regrow_")?.split(' ').next())
        .collect();
    let missing: Vec<_> =
        names.iter().filter(|name| !manual.contains(&format!("`{name}`"))).collect();
    assert!(missing.is_empty(), "the manual lacks {missing:?}");
}

#[tokio::test]
async fn http_needs_tls_and_the_monitor_token_and_changes_nothing() {
    let cluster = with_http("rs:2+1").secure().start(1).await;
    let ca = cluster.path("secrets/monitor/ca.pem");
    let token = |role: &str| {
        let path = cluster.path(&format!("secrets/coordinator/{role}.token"));
        std::fs::read_to_string(path).unwrap().trim().to_owned()
    };
    let bearer = |token: &str| format!("authorization: Bearer {token}\r\n");
    let basic = |pair: &str| format!("authorization: Basic {}\r\n", STANDARD.encode(pair));
    let monitor = bearer(&token("monitor"));

    // Each with what a coordinator and a node answer. Nodes know none of the clients' other tokens.
    let cases = [
        (String::new(), [401, 401]),
        (bearer(""), [401, 401]),
        (bearer(&token("monitor")[..31]), [401, 401]),
        (basic(&token("monitor")), [401, 401]),
        ("authorization: Basic ???\r\n".to_owned(), [401, 401]),
        (bearer(&token("node")), [403, 403]),
        (bearer(&token("write")), [403, 401]),
        (bearer(&token("admin")), [200, 401]),
        (basic(&format!("anyone:{}", token("monitor"))), [200, 200]),
        (monitor.clone(), [200, 200]),
    ];
    for (index, (url, name, paths)) in [
        (&cluster.coordinator.web_url, "localhost", &["/", "/style.css", "/metrics"][..]),
        (&cluster.nodes["n1"].web_url, "node.regrow.internal", &["/metrics"]),
    ]
    .into_iter()
    .enumerate()
    {
        let tls = Some((ca.as_path(), name));
        for path in paths {
            for (header, statuses) in &cases {
                let answer = request(url, &format!("GET {path}"), header, tls).await;
                assert_eq!(answer.status, statuses[index], "{url}{path} with {header}");
                assert_eq!(
                    answer.headers.contains("www-authenticate: Basic"),
                    answer.status == 401
                );
                assert!(answer.headers.contains("content-security-policy: default-src 'none'"));
            }
        }
        assert_eq!(request(url, "POST /metrics", &monitor, tls).await.status, 405);
        assert_eq!(request(url, "GET /nothing", &monitor, tls).await.status, 404);
        assert_eq!(request(url, "GET /metrics", &monitor, None).await.status, 0);
    }
}

#[tokio::test]
async fn http_is_refused_beyond_loopback_without_tokens_and_where_nobody_could_log_in() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name).display().to_string();
    run(BINARY, ["secrets", &path("secrets")]).await.text();
    std::fs::remove_file(path("secrets/node/monitor.token")).unwrap();
    let data = path("data");
    let secrets = path("secrets/node");
    let coordinator = setup("rs:2+1").start(0).await;
    let url = coordinator.coordinator.url();
    for (flags, cause) in [
        (&["coordinator", "--http", "0.0.0.0:0"][..], "without tokens"),
        (&["node", "--name", "n", "--http", "0.0.0.0:0"], "without tokens"),
        (&["node", "--name", "n", "--http", "127.0.0.1:0", "--secrets", &secrets], "monitor.token"),
    ] {
        let common = ["--listen", "127.0.0.1:0", "--data", &data, "--coordinator", &url];
        run(BINARY, [flags, &common].concat()).await.fails_with(&[cause]);
    }
}
