//! A client that has stopped harms no other, and is cut off in the end.

use futures::{StreamExt, stream};
use regrow_client::PutOptions;
use regrow_harness::paced::{Connection, Pace};
use regrow_harness::{Cluster, DEADLINE, eventually};
use tokio::time::timeout;

use super::setup;
use crate::MIB;

/// In a small upload, in a large one, and in a download, in turn.
async fn stall(cluster: &Cluster, count: usize) -> Vec<Connection> {
    regrow_transport::raise_descriptor_limit();
    let mut stalled = Vec::new();
    for number in 0..count {
        let mut connection = Connection::to(&cluster.coordinator).await;
        if let Some(&length) = [100_000, 8 * MIB].get(number % 3) {
            connection.begin("PUT", "stalled", length).await.unwrap();
            connection.send(&[1; 50_000], Pace::unlimited()).await.unwrap();
        } else {
            connection.begin("GET", "source", 0).await.unwrap();
            connection.answer().await.unwrap();
        }
        stalled.push(connection);
    }
    stalled
}

#[tokio::test]
async fn a_thousand_stalled_connections_keep_nobody_out() {
    let mut cluster = setup("rs:2+1").flag("--memory", "16MiB").start(3).await;
    let bytes = cluster.put("source", 8 * MIB).await;
    let stalled = stall(&cluster, 1000).await;
    let others = async {
        let mut connection = Connection::to(&cluster.coordinator).await;
        for (key, bytes) in [("small", bytes.slice(..1000)), ("large", bytes.clone())] {
            connection.put(key, &bytes, Pace::unlimited()).await.unwrap();
            connection.get(key, &bytes, Pace::unlimited()).await.unwrap();
            cluster.objects.insert(key.to_owned(), bytes);
        }
        cluster.put("through gRPC", 3 * MIB).await;
        cluster.verify().await;
    };
    timeout(DEADLINE, others).await.expect("the others are served");
    assert!(
        cluster.coordinator.descriptors().len() > stalled.len(),
        "they were not served by cutting some off"
    );
}

#[tokio::test]
async fn stalled_transfers_are_ended_and_store_nothing() {
    let mut cluster = setup("rs:2+1").flag("--stall-timeout", "5s").start(3).await;
    let bytes = cluster.put("source", 16 * MIB).await;
    let before = cluster.coordinator.descriptors().len();
    let mut stalled = stall(&cluster, 999).await;
    let download = cluster.client.get("source").await.unwrap();
    let start = stream::iter([Ok(bytes.slice(..3 * MIB))]);
    let upload =
        cluster.client.put("stalled", start.chain(stream::pending()), PutOptions::default());
    let error = timeout(DEADLINE, upload).await.expect("the upload is ended").unwrap_err();
    assert!(error.to_string().contains("--stall-timeout"), "{error}");
    let refusal = stalled[0].answer().await.unwrap_err();
    assert!(refusal.to_string().contains("RequestTimeout"), "{refusal}");

    // It has opened a connection to each node for the downloads.
    let are_closed = async || (cluster.coordinator.descriptors().len() <= before + 6).then_some(());
    eventually("the connections are closed", are_closed).await;
    // The downloads no longer keep the version that they were reading.
    cluster.delete("source").await;
    cluster.wait_for_no_garbage().await;
    let error = download.into_vec().await.unwrap_err();
    assert!(error.to_string().contains("--stall-timeout"), "{error}");
    cluster.verify().await;
}

#[tokio::test]
async fn a_stalled_upload_is_ended_also_while_it_cannot_be_spooled() {
    // Only with the catalog elsewhere can a coordinator go on without its directory.
    let Some(postgres) = crate::postgres::database().await else { return };
    let setup = setup("rs:2+1").sharing(&postgres.url(), 1);
    let cluster = setup.flag("--stall-timeout", "8s").start(3).await;
    std::fs::remove_dir_all(&cluster.coordinator.data).unwrap();
    let mut stalled = stall(&cluster, 1).await;
    let refusal = timeout(DEADLINE, stalled[0].answer()).await.unwrap().unwrap_err();
    assert!(refusal.to_string().contains("RequestTimeout"), "{refusal}");
    assert!(cluster.status().await.warnings.concat().contains("slow uploads may be refused"));
}
