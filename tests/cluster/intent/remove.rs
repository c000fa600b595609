//! `rm -r`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use futures::stream::BoxStream;
use regrow_harness::{Outcome, run};
use regrow_proto as wire;
use regrow_proto::objects_server::{Objects, ObjectsServer};
use serde_json::{Value, json};
use tokio::sync::watch;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

use super::shell;
use crate::{BINARY, setup};

#[tokio::test]
async fn a_folder_is_previewed_and_deleted_and_its_neighbours_stay() {
    let mut cluster = setup("rs:2+1").start(3).await;
    cluster.put_many("logs/", 40, 100).await;
    for key in ["logs/deep/\"\n\u{1b}", "logs/", "logs", "logs2/a", "/logs/a"] {
        cluster.put(key, 100).await;
    }
    let doomed: Vec<String> =
        cluster.objects.keys().filter(|key| key.starts_with("logs/")).cloned().collect();
    let preview = cluster.run(&["rm", "-r", "logs", "--dry-run", "--json"]).await.json();
    assert_eq!(preview, json!({ "keys": doomed, "objects": 42, "bytes": 4200, "failed": 0 }));
    let preview = cluster.run(&["rm", "-r", "logs/", "--dry-run"]).await.text();
    assert_eq!(preview.lines().count(), 43);
    assert!(
        preview.ends_with("deep/\"\\n\\u{1b}\nwould delete 42 objects (4.1 KiB)\n"),
        "{preview}"
    );
    cluster.verify().await;

    let totals = cluster.run(&["rm", "-r", "logs", "--json"]).await.json();
    assert_eq!(totals, json!({ "objects": 42, "bytes": 4200, "failed": 0 }));
    cluster.objects.retain(|key, _| !doomed.contains(key));
    cluster.verify().await;
    cluster.wait_for_no_garbage().await;
}

#[tokio::test]
async fn the_whole_pool_goes_only_when_that_is_asked_for() {
    let mut cluster = setup("rs:2+1").start(3).await;
    for key in ["a/b", "/c", "d"] {
        cluster.put(key, 100).await;
    }
    for (arguments, cause) in [
        ("-r \"$UNSET\"", "Is a variable unset?"),
        ("-r \"$UNSET/\"", "Is a variable unset?"),
        ("-r \"$UNSET/$UNSET/\"", "Is a variable unset?"),
        ("-r a --pool \"$UNSET\"", "Is a variable unset?"),
        ("-r $UNSET", "required"),
        ("-r d", "no key starts with \"d/\""),
        ("a", "`regrow rm -r`"),
        ("d --dry-run", "--recursive"),
        ("d --all", "--recursive"),
    ] {
        shell(&cluster, &format!("regrow rm {arguments}")).await.fails_with(&[cause]);
    }
    cluster.verify().await;

    assert_eq!(
        shell(&cluster, "regrow rm -r --all ''").await.text(),
        "deleted 3 objects (300 B)\n"
    );
    cluster.objects.clear();
    cluster.verify().await;
}

/// Stands in for a coordinator, so that a key's name can decide how its delete ends.
struct Scripted {
    keys: Mutex<BTreeSet<String>>,
    tries: Mutex<BTreeMap<String, usize>>,
    arrivals: watch::Sender<usize>,
}

type Answer<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl Objects for Scripted {
    async fn list(&self, request: Request<wire::ListRequest>) -> Answer<wire::ListResponse> {
        let keys = self.keys.lock().unwrap();
        let mut rest = keys.iter().filter(|key| **key > request.get_ref().start_after);
        let describe =
            |key: &String| wire::Object { key: key.clone(), size: 1, ..Default::default() };
        let objects = rest.by_ref().take(2).map(describe).collect();
        Ok(Response::new(wire::ListResponse { objects, more: rest.next().is_some() }))
    }

    async fn list_lost(&self, _: Request<wire::ListRequest>) -> Answer<wire::ListResponse> {
        Err(Status::unimplemented(""))
    }

    async fn delete(&self, request: Request<wire::DeleteRequest>) -> Answer<wire::DeleteResponse> {
        // A client that sends one delete at a time gets no answer.
        self.arrivals.send_modify(|count| *count += 1);
        self.arrivals.subscribe().wait_for(|&count| count >= 3).await.unwrap();

        let key = request.into_inner().key;
        let mut tries = self.tries.lock().unwrap();
        let tries = tries.entry(key.clone()).or_default();
        *tries += 1;
        let lacks_room = key.contains("full") || (key.contains("tight") && *tries <= 2);
        if lacks_room {
            return Err(Status::resource_exhausted("no room for the record"));
        }
        if key.contains("broken") {
            return Err(Status::internal("its row is damaged"));
        }
        if key.contains("denied") {
            return Err(Status::permission_denied("it needs the write token"));
        }
        self.keys.lock().unwrap().remove(&key);
        if key.contains("gone") {
            return Err(Status::not_found("another client was first"));
        }
        Ok(Response::new(wire::DeleteResponse::default()))
    }

    async fn put(&self, _: Request<Streaming<wire::PutRequest>>) -> Answer<wire::PutResponse> {
        panic!("rm stores nothing")
    }

    async fn get(
        &self,
        _: Request<wire::GetRequest>,
    ) -> Answer<BoxStream<'static, Result<wire::GetResponse, Status>>> {
        panic!("rm fetches nothing")
    }

    async fn stat(&self, _: Request<wire::StatRequest>) -> Answer<wire::StatResponse> {
        panic!("rm describes nothing")
    }
}

/// Runs `rm -r` on keys with these names. Returns its outcome, and the keys that are left.
async fn remove_scripted(names: &[&str]) -> (Outcome, Vec<String>) {
    let scripted = Arc::new(Scripted {
        keys: Mutex::new(names.iter().map(|name| format!("a/{name}")).collect()),
        tries: Mutex::default(),
        arrivals: watch::Sender::new(0),
    });
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = incoming.local_addr().unwrap().to_string();
    let server = Server::builder()
        .add_service(tonic_health::server::health_reporter().1)
        .add_service(ObjectsServer::from_arc(scripted.clone()));
    tokio::spawn(server.serve_with_incoming(incoming));
    let outcome = run(BINARY, ["rm", "-r", "a", "--json", "--coordinator", &address]).await;
    let left = scripted.keys.lock().unwrap().iter().cloned().collect();
    (outcome, left)
}

#[tokio::test]
async fn it_goes_on_past_failures_and_returns_to_deletes_that_found_no_room() {
    let (outcome, left) = remove_scripted(&["1-tight", "2-broken", "3", "4-gone", "5-tight"]).await;
    outcome.fails_with(&[
        "2 deletes found no room",
        "a/2-broken: its row is damaged",
        "1 object could not be deleted",
    ]);
    let totals: Value = serde_json::from_slice(&outcome.stdout).unwrap();
    assert_eq!(totals, json!({ "objects": 4, "bytes": 4, "failed": 1 }));
    assert_eq!(left, ["a/2-broken"]);
}

#[tokio::test]
async fn it_waits_for_room_although_no_delete_has_succeeded_yet() {
    let (outcome, left) = remove_scripted(&["1-tight", "2-tight", "3-tight"]).await;
    assert_eq!(outcome.json(), json!({ "objects": 3, "bytes": 3, "failed": 0 }));
    assert!(left.is_empty());
}

#[tokio::test]
async fn it_ends_when_going_on_cannot_help() {
    let (outcome, left) = remove_scripted(&["1-full", "2-full", "3-full"]).await;
    outcome.fails_with(&["a/3-full: no room for the record", "3 objects could not be deleted"]);
    assert_eq!(left.len(), 3);

    let (outcome, _) = remove_scripted(&["1-denied", "2-denied", "3-denied"]).await;
    outcome.fails_with(&["deleted 0 objects", "stopped", "--token-file"]);
    assert_eq!(outcome.stderr.lines().count(), 1);
}
