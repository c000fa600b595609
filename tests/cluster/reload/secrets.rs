//! Tokens, certificates and the authority change while the cluster serves.

use std::fs;

use regrow_client::{Client, ErrorKind, PutOptions, Status};
use regrow_harness::{Cluster, data, run};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Code;

use super::reload;
use crate::access::{COORDINATOR, IDENTIFY, NODE, Verdict, connect, knock, token};
use crate::http::request;
use crate::{BINARY, MIB, setup};

const NEW_TOKEN: &str = "a-new-token-for-this-role";
const DAEMONS: [&str; 2] = ["coordinator", "node"];

fn read(cluster: &Cluster, name: &str) -> String {
    fs::read_to_string(cluster.path(name)).unwrap()
}

fn write(cluster: &Cluster, name: &str, text: &str) {
    fs::write(cluster.path("secrets").join(name), text).unwrap();
}

async fn make_secrets(cluster: &Cluster, name: &str) {
    let host = cluster.coordinator.address.ip().to_string();
    run(BINARY, ["secrets", cluster.path(name).to_str().unwrap(), "--host", &host]).await.text();
}

/// The warnings that name a file of secrets.
fn faults(status: &Status) -> Vec<String> {
    status.warnings.iter().filter(|warning| warning.contains("/secrets/")).cloned().collect()
}

/// It has a new connection.
fn client(cluster: &Cluster, token: &str) -> Client {
    let builder = Client::builder().coordinator(cluster.coordinator.url()).token(token);
    builder.tls_ca_file(cluster.path("secrets/ca.pem")).build().unwrap()
}

/// Reloads one daemon at a time. After each, a new client must reach every node.
async fn roll_out(cluster: &Cluster) {
    run(BINARY, ["secrets", cluster.path("secrets").to_str().unwrap()]).await.text();
    let nodes: Vec<_> = cluster.nodes.values().collect();
    for daemon in [nodes[0], &cluster.coordinator, nodes[1], nodes[2]] {
        reload(daemon).await;
        let client = client(cluster, &token(cluster, "admin"));
        // At 2+1 a put needs all three nodes.
        client.put_bytes("probe", "text").await.unwrap();
        assert_eq!(client.get("probe").await.unwrap().into_vec().await.unwrap(), b"text");
        assert_eq!(faults(&client.status().await.unwrap()), [""; 0]);
    }
}

#[tokio::test]
async fn the_node_token_and_the_authority_are_replaced_under_running_transfers() {
    let setup = setup("rs:2+1").secure().s3("a a-secret read").flag("--http", "127.0.0.1:0");
    let mut cluster = setup.node_flag("--http", "127.0.0.1:0").start(3).await;
    let stored = cluster.put("download", 24 * MIB).await;
    let download = cluster.client.get("download").await.unwrap();
    let (source, pieces) = tokio::sync::mpsc::channel(1);
    let (uploader, uploaded) = (cluster.client.clone(), data(1, 12 * MIB));
    let upload = tokio::spawn(async move {
        uploader.put("upload", ReceiverStream::new(pieces), PutOptions::default()).await
    });
    for start in (0..10 * MIB).step_by(MIB) {
        source.send(Ok(uploaded.slice(start..start + MIB))).await.unwrap();
    }

    let old_token = token(&cluster, "node");
    let (old_ca, identity) = (read(&cluster, "secrets/ca.pem"), cluster.path("secrets/node"));
    let old_peer = connect(&cluster, cluster.nodes["n1"].address, NODE, Some(&identity));
    let refused = Verdict::Refused(Code::Unauthenticated);
    assert_eq!(knock(&old_peer, IDENTIFY, Some(NEW_TOKEN)).await, refused);
    for tokens in [&[&old_token, NEW_TOKEN][..], &[NEW_TOKEN, &old_token], &[NEW_TOKEN]] {
        write(&cluster, "coordinator/node.token", &tokens.join("\n"));
        roll_out(&cluster).await;
    }
    assert_eq!(knock(&old_peer, IDENTIFY, Some(&old_token)).await, refused);

    make_secrets(&cluster, "new").await;
    let new_ca = read(&cluster, "new/ca.pem");
    let trust = |authorities: &str| {
        for name in ["ca.pem", "coordinator/ca.pem", "node/ca.pem"] {
            write(&cluster, name, authorities);
        }
    };
    trust(&format!("{old_ca}{new_ca}"));
    roll_out(&cluster).await;
    let pairs = DAEMONS.iter().flat_map(|it| [format!("{it}/cert.pem"), format!("{it}/key.pem")]);
    for name in pairs.chain(["ca-key.pem".to_owned()]) {
        write(&cluster, &name, &read(&cluster, &format!("new/{name}")));
    }
    roll_out(&cluster).await;
    assert_eq!(knock(&old_peer, IDENTIFY, Some(NEW_TOKEN)).await, Verdict::Admitted);
    trust(&new_ca);
    roll_out(&cluster).await;
    assert_eq!(knock(&old_peer, IDENTIFY, Some(NEW_TOKEN)).await, refused);

    let ca = cluster.path("new/ca.pem");
    let monitor = format!("authorization: Bearer {}\r\n", token(&cluster, "monitor"));
    for (url, line, name) in [
        (&cluster.coordinator.s3_url, "GET /-/health", COORDINATOR),
        (&cluster.coordinator.web_url, "GET /metrics", COORDINATOR),
        (&cluster.nodes["n1"].web_url, "GET /metrics", NODE),
    ] {
        assert_eq!(request(url, line, &monitor, Some((&ca, name))).await.status, 200);
    }

    source.send(Ok(uploaded.slice(10 * MIB..))).await.unwrap();
    drop(source);
    assert_eq!(upload.await.unwrap().unwrap().columns_missing, 0);
    assert!(download.into_vec().await.unwrap() == stored);
    assert!(cluster.get("upload").await.unwrap() == uploaded);
    for node in cluster.nodes.values() {
        let log = node.log();
        assert!(!log.contains("token") && !log.contains("certificate"), "{log}");
    }
}

#[tokio::test]
async fn a_faulty_file_holds_back_only_itself_and_status_names_it() {
    let cluster = setup("rs:2+1").secure().flag("--http", "127.0.0.1:0").start(3).await;
    let [admin, writer, reader, monitor] =
        ["admin", "write", "read", "monitor"].map(|role| token(&cluster, role));
    let may_list = async |token: &str| match client(&cluster, token).list("", None).await {
        Ok(_) => true,
        Err(error) if error.kind() == ErrorKind::Denied => false,
        Err(error) => panic!("{error}"),
    };
    let reload_and_expect = async |phrases: &[&str]| {
        reload(&cluster.coordinator).await;
        let warnings = faults(&client(&cluster, &admin).status().await.unwrap());
        assert_eq!(warnings.len(), phrases.len(), "{warnings:?}");
        for (warning, phrase) in warnings.iter().zip(phrases) {
            assert!(warning.contains(phrase) && !warning.contains("hush"), "{warning}");
            assert!(cluster.coordinator.log().contains(warning));
        }
    };

    let key = read(&cluster, "secrets/coordinator/key.pem");
    write(&cluster, "coordinator/admin.token", "hush hush, two words");
    write(&cluster, "coordinator/key.pem", &read(&cluster, "secrets/node/key.pem"));
    write(&cluster, "coordinator/write.token", NEW_TOKEN);
    write(&cluster, "coordinator/monitor.token", "another-new-token");
    fs::remove_file(cluster.path("secrets/coordinator/read.token")).unwrap();
    reload_and_expect(&["admin.token", "read.token is gone", "key.pem"]).await;
    assert!(may_list(NEW_TOKEN).await && !may_list(&writer).await && !may_list(&reader).await);
    let ca = cluster.path("secrets/ca.pem");
    for (token, status) in [(&*monitor, 401), ("another-new-token", 200)] {
        let header = format!("authorization: Bearer {token}\r\n");
        let tls = Some((ca.as_path(), COORDINATOR));
        let answer = request(&cluster.coordinator.web_url, "GET /metrics", &header, tls).await;
        assert_eq!(answer.status, status);
    }

    // The key fits now, but the certificate is a node's.
    let certificate = read(&cluster, "secrets/coordinator/cert.pem");
    write(&cluster, "coordinator/admin.token", &admin);
    write(&cluster, "coordinator/cert.pem", &read(&cluster, "secrets/node/cert.pem"));
    reload_and_expect(&["would refuse this one's cert.pem"]).await;
    write(&cluster, "coordinator/cert.pem", &certificate);
    write(&cluster, "coordinator/key.pem", &key);

    let (directory, away) = (cluster.path("secrets/coordinator"), cluster.path("away"));
    fs::rename(&directory, &away).unwrap();
    reload_and_expect(&["holds no token file", "ca.pem", "cert.pem", "encryption.keys"]).await;
    assert!(may_list(NEW_TOKEN).await && !may_list(&writer).await);
    fs::rename(&away, &directory).unwrap();
    reload_and_expect(&[]).await;

    let authorities = read(&cluster, "secrets/node/ca.pem");
    write(&cluster, "node/ca.pem", "");
    reload(&cluster.nodes["n2"]).await;
    let names_it =
        |warning: &String| warning.starts_with("node n2: ") && warning.contains("ca.pem");
    cluster.wait_for("status names the file", |status| status.warnings.iter().any(names_it)).await;
    cluster.client.put_bytes("a", "text").await.unwrap();
    write(&cluster, "node/ca.pem", &authorities);
    reload(&cluster.nodes["n2"]).await;
    cluster.wait_for("the warning is gone", |status| faults(status).is_empty()).await;
}
