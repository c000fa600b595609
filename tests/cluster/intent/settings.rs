//! Flags and variables as people type them, and as files of variables leave them.

use std::collections::BTreeSet;

use regrow_harness::{Daemon, eventually};

use super::{assert_warns, shell};
use crate::{BINARY, setup};

fn variables(pairs: &[(&str, &str)]) -> Vec<(String, String)> {
    pairs.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
}

#[tokio::test]
async fn a_doubtful_value_is_refused_with_its_meanings() {
    let cluster = setup("rs:2+1").start(0).await;
    let coordinator = "coordinator --data spare --listen 127.0.0.1:0 --exit-with-stdin";
    let node = "node --name n --data spare --listen 127.0.0.1:0 --exit-with-stdin";
    for (command, value, meanings) in [
        ("repair limit", "400Mb/s", ["MB/s", "Mbit/s"]),
        ("repair limit", "50", ["50MB/s", "50Mbit/s"]),
        (coordinator, "--dead-after 10M", ["minutes", "months"]),
        (coordinator, "--delete-grace '1h 5M'", ["minutes", "months"]),
        (coordinator, "--memory 512", ["512 bytes", "512MiB"]),
        (coordinator, "--log verbose", ["verbose", "debug"]),
        (node, "--capacity 500", ["500 bytes", "500GiB"]),
        (node, "--scrub-rate 20Mb", ["MB/s", "Mbit/s"]),
    ] {
        shell(&cluster, &format!("regrow {command} {value}")).await.fails_with(&meanings);
    }
    assert!(!cluster.path("spare").exists());
    assert_eq!(cluster.status().await.steering.limit_bytes_per_second, 0);

    for (value, doubt) in [("--memory 0", "no room"), ("--segment-size 64", "64MiB")] {
        assert_warns(&shell(&cluster, &format!("regrow {coordinator} {value}")).await, doubt);
    }
    assert_warns(&shell(&cluster, "regrow repair limit 50mb/s").await, "taken as bytes");
    assert_eq!(cluster.status().await.steering.limit_bytes_per_second, 50_000_000);
}

#[tokio::test]
async fn the_level_warning_logs_warnings() {
    let mut cluster = setup("rs:2+1").start(0).await;
    cluster.coordinator.terminate().await;
    let mut node = cluster.node_daemon("n1", "n1", &["--log", "warning"]);
    node.start();
    eventually("it warns", async || node.log().contains("WARN").then_some(())).await;
    assert!(!node.log().contains("INFO"));
}

#[tokio::test]
async fn what_surrounds_a_zone_or_a_name_is_no_part_of_it() {
    let cluster = setup("rs:2+1").start(0).await;
    let mut nodes = Vec::new();
    for (number, form) in ["{}", "{}\r", " {} ", "\"{}\"\r"].into_iter().enumerate() {
        let name = form.replace("{}", &format!("n{number}"));
        let zone = form.replace("{}", "rack1");
        let mut node = cluster.node_daemon(&name, &format!("n{number}"), &[]);
        match number % 2 {
            0 => node.set_flag("--zone", &zone),
            _ => node.environment = variables(&[("REGROW_ZONE", &zone)]),
        }
        node.start();
        nodes.push(node);
    }
    let status = cluster.wait_for("all have joined", |status| status.nodes.len() == 4).await;
    let found: BTreeSet<_> =
        status.nodes.iter().map(|node| format!("{} in {}", node.name, node.zone)).collect();
    assert_eq!(found, (0..4).map(|number| format!("n{number} in rack1")).collect());
}

#[tokio::test]
async fn a_pool_is_found_by_its_tidy_name_unless_one_has_the_untidy_name() {
    let cluster = setup("rs:2+1").start(3).await;
    cluster.client.create_pool("old\r", "rs:2+1").await.unwrap();
    shell(&cluster, "regrow pool create '\"new\"\r' rs:2+1").await.text();
    shell(&cluster, "regrow pool create 'old\r' rs:2+1").await.fails_with(&["exists"]);
    shell(&cluster, "regrow pool create old rs:2+1").await.text();
    for (typed, meant) in [("old\r", "old\r"), ("new\r", "new"), ("\r", "default")] {
        shell(&cluster, &format!("echo | REGROW_POOL='{typed}' regrow put - a")).await.text();
        cluster.client.in_pool(meant).stat("a").await.unwrap();
    }
}

#[tokio::test]
async fn empty_variables_are_unset_and_addresses_may_be_short_or_untidy() {
    let cluster = setup("rs:2+1").start(0).await;
    // The harness has this address to itself, so the default port is free on it.
    let host = cluster.coordinator.address.ip();
    let arguments = vec!["coordinator".to_owned()];
    let mut second =
        Daemon::new(BINARY.as_ref(), arguments, cluster.path("second"), (host, 7400).into());
    second.environment = variables(&[
        ("REGROW_HTTP", ""),
        ("REGROW_SECRETS", "\r"),
        ("REGROW_CATALOG", "\"\""),
        ("REGROW_ETCD_USER", ""),
        ("REGROW_INSECURE", ""),
        ("REGROW_LOG", ""),
        ("REGROW_CODE", "'rs:3+1'\r"),
        ("REGROW_REPAIR", "Manual\r"),
    ]);
    second.start();
    for coordinator in [format!("{host}"), format!("{host}:7400,"), format!("\"{host}, {host}\"\r")]
    {
        for setting in ["REGROW_COORDINATOR='{}' regrow", "regrow --coordinator '{}'"] {
            let regrow = setting.replace("{}", &coordinator);
            let script = format!("REGROW_TOKEN_FILE= REGROW_TLS_CA= {regrow} pool list --json");
            assert_eq!(shell(&cluster, &script).await.json()["pools"][0]["code"], "rs:3+1");
        }
    }
    shell(&cluster, &format!("regrow health coordinator --listen {host}")).await.text();
}

#[tokio::test]
async fn a_certificate_gets_every_host_of_an_untidy_list() {
    let mut cluster = setup("rs:2+1").secure().start(0).await;
    let host = cluster.coordinator.address.ip();
    for (hosts, is_named) in
        [("a.test".to_owned(), false), (format!("a.test, {host},[::2],"), true)]
    {
        shell(&cluster, &format!("regrow secrets secrets --host '{hosts}'")).await.text();
        cluster.coordinator.terminate().await;
        cluster.coordinator.start();
        assert_eq!(cluster.run(&["status"]).await.code == Some(0), is_named);
    }
}
