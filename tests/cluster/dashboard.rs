//! The dashboard's panels for S3 and for room show what a real cluster does.

use std::fs;

use regrow_harness::{Outcome, eventually};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::s3::KEYS;
use crate::s3::client::S3;
use crate::web::with_http;

const DASHBOARD: &str = include_str!("../../deploy/monitoring/grafana/dashboards/regrow.json");

#[tokio::test]
#[ignore = "needs prometheus and promtool"]
async fn the_panels_for_s3_and_for_room_show_more_than_zero() {
    let mut cluster = with_http("rs:2+1").s3(KEYS).start(3).await;
    let target = cluster.coordinator.web_url.trim_start_matches("http://");
    let configuration = json!({
        "global": { "scrape_interval": "1s" },
        "scrape_configs": [{ "job_name": "regrow", "static_configs": [{ "targets": [target] }] }],
    });
    fs::write(cluster.path("prometheus.yml"), configuration.to_string()).unwrap();
    // The cluster has a loopback address to itself.
    let address = format!("{}:9090", cluster.coordinator.address.ip());
    let _prometheus = Command::new("prometheus")
        .args(["--config.file=prometheus.yml", "--storage.tsdb.path=series", "--log.level=warn"])
        .args(["--web.listen-address", &address])
        .current_dir(cluster.path(""))
        .kill_on_drop(true)
        .spawn()
        .unwrap();

    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries = targets.map(|target| target["expr"].as_str().unwrap());
    let (server_errors, others): (Vec<_>, Vec<_>) = queries
        .filter(|query| query.contains("regrow_s3_") || query.contains("regrow_usable_bytes"))
        .partition(|query| query.contains("5.."));
    assert!(!server_errors.is_empty() && !others.is_empty());
    let s3 = S3::at(&cluster.coordinator);
    let rises = async |query: &str| {
        let query = query.replace("$__rate_interval", "5m");
        eventually(&query, async || {
            s3.send("PUT", "/default/a", "data").await;
            s3.send("GET", "/default/a", "").await;
            s3.send("GET", "/default/absent", "").await;
            let mut command = Command::new("promtool");
            command.args(["query", "instant", "-o", "json", &format!("http://{address}"), &query]);
            let series: Vec<Value> =
                serde_json::from_slice(&Outcome::of(&mut command).await.stdout).ok()?;
            let value = |series: &Value| series["value"][1].as_str()?.parse::<f64>().ok();
            series.iter().filter_map(value).find(|&value| value > 0.0)
        })
        .await;
    };
    for query in others {
        rises(query).await;
    }
    cluster.stop_nodes(&["n1"]).await;
    for query in server_errors {
        rises(query).await;
    }
}
