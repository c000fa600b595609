//! The command line: its JSON, its messages, and what it does with other people's text.

use std::fs;

use regrow_harness::{data, files_under, run};
use serde_json::json;

use crate::{BINARY, setup};

#[tokio::test]
async fn the_json_has_the_promised_fields() {
    let cluster = setup("long:2+2").start(4).await;
    let input = cluster.path("in");
    let output = cluster.path("out");
    fs::write(&input, data(1, 5000)).unwrap();
    assert_eq!(
        cluster.run(&["put", input.to_str().unwrap(), "a/b", "--json"]).await.json()["size"],
        5000
    );
    cluster
        .run(&["get", "a/b", output.to_str().unwrap(), "--offset", "1KiB", "--length", "2 kB"])
        .await
        .text();
    assert_eq!(fs::read(output).unwrap(), data(1, 5000)[1024..3024]);

    let stat = cluster.run(&["stat", "a/b", "--json"]).await.json();
    assert_eq!(json!([stat["key"], stat["size"], stat["code"]]), json!(["a/b", 5000, "long:2+2"]));
    let column = &stat["segments"][0]["columns"][3];
    assert_eq!(
        json!([
            column["index"],
            column["bytes"],
            cluster.nodes.contains_key(column["node"].as_str().unwrap())
        ]),
        json!([3, 2500, true])
    );
    let status = cluster.run(&["--json", "status"]).await.json();
    assert_eq!(
        json!([status["health"], status["objects"], status["degraded_segments"]]),
        json!(["healthy", 1, 0])
    );
    assert_eq!(
        json!([
            status["nodes"][0]["name"],
            status["nodes"][0]["state"],
            status["nodes"][0]["columns"]
        ]),
        json!(["n1", "up", 1])
    );
}

#[tokio::test]
async fn common_mistakes_say_what_to_do() {
    let mut cluster = setup("4+2").start(5).await;
    let spare = cluster.path("spare").display().to_string();
    let address = cluster.coordinator.address.to_string();
    run(BINARY, ["coordinator", "--data", &spare, "--code", "lung:6+2"])
        .await
        .fails_with(&["lung", "long", "all-node"]);
    run(BINARY, ["coordinator", "--data", &spare, "--listen", &address])
        .await
        .fails_with(&["already in use", "--listen"]);
    cluster
        .run(&["put", BINARY, "a"])
        .await
        .fails_with(&["needs 6 nodes, and the cluster has 5", "Start 1 more"]);
    cluster
        .run(&["put", &format!("{spare}/absent"), "a"])
        .await
        .fails_with(&["cannot read", "absent"]);
    for command in [&["get", "missing", "-"][..], &["stat", "missing"], &["rm", "missing"]] {
        cluster.run(command).await.fails_with(&["no object \"missing\"", "regrow ls"]);
    }
    cluster.run(&["ls", "--pool", "nope"]).await.fails_with(&["no pool nope", "regrow pool list"]);
    cluster.run(&["repair", "start", "n9"]).await.fails_with(&["no node n9", "n1, n2"]);
    cluster.run(&["repair", "show", "7"]).await.fails_with(&["no job 7", "regrow repair list"]);

    cluster.add_nodes(1).await;
    cluster.stop_nodes(&["n1", "n2"]).await;
    cluster
        .run(&["put", BINARY, "a"])
        .await
        .fails_with(&["needs at least 5 nodes up", "node n1 is away"]);
    cluster.coordinator.kill();
    cluster.run(&["status"]).await.fails_with(&[
        "cannot reach a coordinator",
        &address,
        "--coordinator",
    ]);
}

#[tokio::test]
async fn keys_and_names_stay_text() {
    let mut cluster = setup("rs:2+1").start(2).await;
    let hostile = "../../x\n\u{1b}[2J\u{9b}\"<b>";
    let mut node = cluster.node_daemon(hostile, "hostile", &["--zone", hostile]);
    node.start();
    cluster
        .wait_for("it has joined", |status| status.nodes.len() == 3 && status.warnings.is_empty())
        .await;
    cluster.put(hostile, 100).await;
    cluster.put(&"é".repeat(512), 100).await;
    cluster.put("nul\0byte", 100).await;
    cluster.verify().await;

    let mut shown = vec![
        cluster.run(&["rm", &format!("{hostile}?")]).await.stderr,
        cluster.coordinator.log(),
        node.log(),
    ];
    for command in [&["ls"][..], &["stat", hostile], &["status"]] {
        shown.push(cluster.run(command).await.text());
    }
    for text in shown {
        assert!(
            text.contains(r"x\n\u{1b}[2J") && !text.contains(['\u{1b}', '\u{9b}', '\0']),
            "{text}"
        );
    }
    assert_eq!(cluster.run(&["stat", hostile, "--json"]).await.json()["key"], hostile);
}

#[tokio::test]
async fn a_tree_comes_back_and_no_key_leads_out_of_it() {
    let mut cluster = setup("2+2").start(4).await;
    let source = cluster.path("source");
    let target = cluster.path("deep/target");
    let outside = cluster.path("outside");
    let files = [("empty", 0), ("a b/größe.txt", 3000), ("a b/c/d", 2_500_000)];
    for (name, length) in files {
        fs::create_dir_all(source.join(name).parent().unwrap()).unwrap();
        fs::write(source.join(name), data(3, length)).unwrap();
    }
    let stored =
        cluster.run(&["put", "-r", source.to_str().unwrap(), "tree", "--json"]).await.json();
    assert_eq!(stored, json!({ "objects": 3, "bytes": 2_503_000, "failed": 0 }));

    for directory in [&target, &outside] {
        fs::create_dir_all(directory).unwrap();
    }
    std::os::unix::fs::symlink(&outside, target.join("link")).unwrap();
    std::os::unix::fs::symlink(outside.join("empty"), target.join("empty")).unwrap();
    for key in [
        "tree/../escape",
        "tree/x/../../escape",
        &format!("tree/{}/absolute", outside.display()),
        "tree/link/through",
        "treetop",
    ] {
        cluster.put(key, 10).await;
    }
    cluster.run(&["get", "-r", "tree", target.to_str().unwrap()]).await.fails_with(&[
        "4 files could not be fetched",
        "not a plain path",
        "a link",
    ]);
    for (name, length) in files {
        assert_eq!(fs::read(target.join(name)).unwrap(), data(3, length));
    }
    assert_eq!(
        (files_under(&outside).len(), files_under(&cluster.path("deep")).len()),
        (0, files.len() + 1)
    );
}
