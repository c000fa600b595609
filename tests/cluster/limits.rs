//! The stated limits, and the status that each refusal has.

use std::collections::BTreeMap;

use futures::{StreamExt, stream};
use regrow_harness::{Cluster, data};
use regrow_proto::admin_client::AdminClient;
use regrow_proto::objects_client::ObjectsClient;
use regrow_proto::put_request::{Header, Part, Trailer};
use regrow_proto::{DeleteRequest, GetRequest, PutRequest, StartDrainRequest, StatRequest};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};

use crate::{MIB, setup};

fn channel(cluster: &Cluster) -> Channel {
    Endpoint::from_shared(cluster.coordinator.url()).unwrap().connect_lazy()
}

fn header(key: &str) -> Header {
    Header { key: key.to_owned(), ..Header::default() }
}

fn messages(parts: Vec<Part>) -> impl futures::Stream<Item = PutRequest> {
    stream::iter(parts).map(|part| PutRequest { part: Some(part) })
}

/// A put as a generic gRPC client makes it, with its data in one message.
async fn put(cluster: &Cluster, header: Header, bytes: usize) -> Result<(), Status> {
    let parts =
        vec![Part::Header(header), Part::Data(data(1, bytes)), Part::Trailer(Trailer::default())];
    ObjectsClient::new(channel(cluster)).put(messages(parts)).await.map(drop)
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: Result<T, Status>, code: Code, phrase: &str) {
    let status = outcome.unwrap_err();
    assert!(status.code() == code && status.message().contains(phrase), "{status:?}");
}

#[tokio::test]
async fn keys_are_taken_up_to_1024_bytes_and_never_as_paths() {
    let mut cluster = setup("rs:2+1").start(3).await;
    for key in [&"k".repeat(1024), &"é".repeat(512), "../../escape", "/", "a\0b\n"] {
        cluster.put(key, 10).await;
    }
    let mut objects = ObjectsClient::new(channel(&cluster));
    for key in [String::new(), "k".repeat(1025), "é".repeat(513)] {
        let key = || key.clone();
        for outcome in [
            put(&cluster, header(&key()), 10).await,
            objects.get(GetRequest { key: key(), ..Default::default() }).await.map(drop),
            objects.stat(StatRequest { key: key(), ..Default::default() }).await.map(drop),
            objects.delete(DeleteRequest { key: key(), ..Default::default() }).await.map(drop),
        ] {
            assert_refused(outcome, Code::InvalidArgument, "1 to 1024 bytes");
        }
    }
    cluster.verify().await;
}

#[tokio::test]
async fn attributes_are_taken_up_to_32_and_2048_bytes() {
    let cluster = setup("rs:2+1").start(3).await;
    let key = "k".repeat(1024);
    let attributes = |count: usize, each_bytes: usize| -> BTreeMap<String, String> {
        (0..count).map(|number| (format!("{number:02}"), "v".repeat(each_bytes - 2))).collect()
    };
    let with = |attributes| Header { attributes, ..header(&key) };
    put(&cluster, with(attributes(32, 64)), 10).await.unwrap();
    for too_much in [attributes(33, 2), attributes(1, 2049)] {
        let outcome = put(&cluster, with(too_much), 10).await;
        assert_refused(outcome, Code::InvalidArgument, "at most 32 attributes of 2048 bytes");
    }
    assert_eq!(cluster.client.stat(&key).await.unwrap().object.attributes, attributes(32, 64));
}

#[tokio::test]
async fn messages_are_taken_up_to_4_mib_of_data() {
    let mut cluster = setup("rs:2+1").start(3).await;
    put(&cluster, header("a"), 4 * MIB).await.unwrap();
    cluster.objects.insert("a".to_owned(), data(1, 4 * MIB));
    // The second is refused by its length alone, before it is received.
    for bytes in [4 * MIB + 1, 16 * MIB] {
        assert_refused(put(&cluster, header("a"), bytes).await, Code::ResourceExhausted, "4 MiB");
    }
    let request = StartDrainRequest { node: "n".repeat(64 << 10) };
    let outcome = AdminClient::new(channel(&cluster)).start_drain(request).await;
    assert_refused(outcome, Code::OutOfRange, "65536");
    cluster.verify().await;
}
