//! Regrow as other programs see it: Prometheus, a browser, and a client in Python.
//!
//! Each test fails if its program is missing. `.ci/run` installs them.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use regrow_client::{JobState, NodeState, RepairOptions};
use regrow_harness::{Cluster, Outcome, eventually};
use serde_json::Value;
use tokio::process::Command;

use crate::web::with_http;
use crate::{MIB, http, setup};

const HOSTILE_NAME: &str = "<img src=x onerror=document.title=1>\"'\\&amp;\n\u{202e}`";
const HOSTILE_KEY: &str = "</code></ul><script>document.title=1</script><h1>";

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

async fn add_hostile_node(cluster: &mut Cluster) {
    let mut node = cluster.node_daemon(HOSTILE_NAME, "hostile", &["--zone", HOSTILE_NAME]);
    node.start();
    cluster.nodes.insert(HOSTILE_NAME.to_owned(), node);
    cluster.wait_for_nodes(&[HOSTILE_NAME], NodeState::Up).await;
}

async fn promtool(arguments: &[&str], input: Stdio) -> String {
    let mut command = Command::new("promtool");
    command.args(arguments).current_dir(in_repository("deploy/monitoring")).stdin(input);
    Outcome::of(&mut command).await.text()
}

/// The shipped configuration, with this cluster's secrets and addresses and a short interval.
fn prometheus_configuration(cluster: &Cluster) -> String {
    let address = |url: &str| url.trim_start_matches("https://").to_owned();
    let mut text = fs::read_to_string(in_repository("deploy/monitoring/prometheus.yml"))
        .unwrap()
        .replace("/secrets/monitor", cluster.path("secrets/monitor").to_str().unwrap())
        .replace("alerts.yml", in_repository("deploy/monitoring/alerts.yml").to_str().unwrap())
        .replace("_interval: 5s", "_interval: 1s")
        .replace("coordinator:7480", &address(&cluster.coordinator.web_url));
    for (number, node) in (1..=9).zip(cluster.nodes.values().cycle()) {
        text = text.replace(&format!("node{number}:7480"), &address(&node.web_url));
    }
    text
}

#[tokio::test]
#[ignore = "needs prometheus and promtool"]
async fn prometheus_accepts_the_metrics_and_the_rules_and_answers_every_dashboard_query() {
    promtool(&["check", "rules", "--lint-fatal", "alerts.yml"], Stdio::null()).await;
    promtool(&["test", "rules", "alerts.test.yml"], Stdio::null()).await;

    let mut cluster = with_http("2+2").secure().start(3).await;
    add_hostile_node(&mut cluster).await;
    cluster.put_many("a", 3, MIB).await;
    let token = fs::read_to_string(cluster.path("secrets/monitor/monitor.token")).unwrap();
    let header = format!("authorization: Bearer {}\r\n", token.trim());
    let ca = cluster.path("secrets/ca.pem");
    let mut all_metrics = String::new();
    for (daemon, name) in [
        (&cluster.coordinator, "localhost"),
        (&cluster.nodes[HOSTILE_NAME], "node.regrow.internal"),
    ] {
        let text = http::request(&daemon.web_url, "GET /metrics", &header, Some((&ca, name))).await;
        fs::write(cluster.path("metrics"), &text.body).unwrap();
        promtool(&["check", "metrics"], File::open(cluster.path("metrics")).unwrap().into()).await;
        all_metrics += &text.body;
    }
    // A rule with a misspelt metric is valid, and never fires.
    let rules = fs::read_to_string(in_repository("deploy/monitoring/alerts.yml")).unwrap();
    let words = rules.split(|character: char| !character.is_alphanumeric() && character != '_');
    for name in words.filter(|word| word.starts_with("regrow_")) {
        assert!(all_metrics.contains(&format!("# TYPE {name} ")), "there is no metric {name}");
    }

    fs::write(cluster.path("prometheus.yml"), prometheus_configuration(&cluster)).unwrap();
    // The cluster has a loopback address to itself.
    let address = format!("{}:9090", cluster.coordinator.address.ip());
    let mut prometheus = Command::new("prometheus")
        .args(["--config.file=prometheus.yml", "--storage.tsdb.path=series", "--log.level=warn"])
        .args(["--web.listen-address", &address])
        .current_dir(cluster.path(""))
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut answers = async |query: &str| {
        eventually(&format!("{query} has an answer"), async || {
            assert_eq!(prometheus.try_wait().unwrap(), None, "Prometheus has ended");
            let mut command = Command::new("promtool");
            command.args(["query", "instant", "-o", "json", &format!("http://{address}"), query]);
            let series: Vec<Value> =
                serde_json::from_slice(&Outcome::of(&mut command).await.stdout).ok()?;
            series.iter().any(|series| series["value"][1] != "NaN").then_some(())
        })
        .await
    };
    answers("sum(up) == 5").await;
    fs::remove_file(cluster.column_file("a0", 0).await).unwrap();
    cluster.repair(None).await;
    cluster.put("b", MIB).await;
    answers("sum(increase(regrow_job_rebuilt_bytes_total[5m])) > 0").await;

    let dashboard = fs::read(in_repository("deploy/monitoring/grafana/dashboards/regrow.json"));
    let dashboard: Value = serde_json::from_slice(&dashboard.unwrap()).unwrap();
    for panel in dashboard["panels"].as_array().unwrap() {
        for target in panel["targets"].as_array().unwrap() {
            let query = target["expr"].as_str().unwrap();
            answers(&query.replace("$__rate_interval", "5m").replace("$__range", "1h")).await;
        }
    }
}

/// The document as Chromium has parsed it. Pictures of it go to `target/tmp`.
async fn browse(cluster: &Cluster, picture: &str, flags: &[&str]) -> String {
    let picture = Path::new(env!("CARGO_TARGET_TMPDIR")).join(picture);
    let mut command = Command::new("chromium");
    command
        .args(["--headless", "--no-sandbox", "--disable-gpu", "--hide-scrollbars", "--dump-dom"])
        .args(["--disable-background-networking", "--disable-component-update", "--no-first-run"])
        .args(["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"])
        .arg("--enable-logging=stderr")
        .arg(format!("--user-data-dir={}", cluster.path("browser").display()))
        .arg(format!("--screenshot={}", picture.display()))
        .args(flags)
        .arg(format!("{}/?still", cluster.coordinator.web_url))
        .kill_on_drop(true);
    let outcome = Outcome::of(&mut command).await;
    // Whatever the content policy blocks is reported on the console.
    assert!(!outcome.stderr.contains(":CONSOLE"), "{}", outcome.stderr);
    let document = outcome.text();
    let elements = ["<script", "<img", "<h1"].map(|tag| document.matches(tag).count());
    assert_eq!(elements, [0, 1, 1], "{document}");
    document
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn a_browser_shows_a_running_repair_and_hostile_names_as_text() {
    let mut cluster = with_http("4+2").start(5).await;
    add_hostile_node(&mut cluster).await;
    cluster.put_many("a", 12, MIB).await;
    cluster.put(HOSTILE_KEY, 1000).await;
    for index in 0..3 {
        fs::remove_file(cluster.column_file(HOSTILE_KEY, index).await).unwrap();
    }
    cluster.node("n1").wipe();
    cluster.start_nodes(&["n1"]).await;
    cluster.client.set_limit(500_000).await.unwrap();
    let job = cluster.client.start_repair(RepairOptions::default()).await.unwrap();
    eventually("a column is rebuilt", async || {
        (cluster.client.job(job.id).await.unwrap().columns_rebuilt > 0).then_some(())
    })
    .await;
    // However long the browser takes to start, the repair is still running then.
    cluster.client.set_limit(1000).await.unwrap();

    let document = browse(&cluster, "page-running.png", &["--window-size=1100,1100"]).await;
    let name = r#"&lt;img src=x onerror=document.title=1&gt;"'\&amp;amp;\n\u{202e}`"#;
    assert_eq!(document.matches(name).count(), 3, "as a helper, a zone and a node: {document}");
    for phrase in ["state running", " to go", "Reed-Solomon", "<title>Regrow: unavailable"] {
        assert!(document.contains(phrase), "{phrase} is not in {document}");
    }
    assert!(http::get(&cluster.coordinator.web_url, "/").await.contains("http-equiv=\"refresh\""));

    cluster.client.set_limit(0).await.unwrap();
    assert_eq!(cluster.finish(job).await.state, JobState::Failed);
    let narrow_and_dark = ["--window-size=390,1700", "--blink-settings=preferredColorScheme=0"];
    let document = browse(&cluster, "page-failed.png", &narrow_and_dark).await;
    assert!(
        document.contains(&HOSTILE_KEY.replace('<', "&lt;").replace('>', "&gt;")),
        "{document}"
    );
}

#[tokio::test]
#[ignore = "needs python3 with the packages of examples/requirements.txt"]
async fn a_python_client_that_knows_only_reflection_starts_a_repair_and_reads_its_report() {
    let mut cluster = setup("4+2").secure().start(6).await;
    cluster.put_many("a", 2, MIB).await;
    cluster.node("n1").wipe();
    cluster.start_nodes(&["n1"]).await;
    let mut command = Command::new("python3");
    command.arg(in_repository("examples/repair.py")).args(&cluster.client_flags).arg("n1");
    let printed = Outcome::of(&mut command).await.json();
    let report = cluster.client.job(1).await.unwrap();
    assert_eq!((&printed["state"], report.columns_rebuilt), (&"JOB_STATE_DONE".into(), 2));
    // Protobuf's JSON has 64-bit numbers as strings.
    assert_eq!(printed["helper_payload_bytes"], report.helper_payload_bytes.to_string());
}
