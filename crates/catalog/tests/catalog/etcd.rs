//! What only a store on etcd has to cope with: leases, history, and members that fail in mid-call.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use regrow_catalog::Error;
use regrow_catalog::store::{EtcdConfig, EtcdStore, Store};
use regrow_harness::{Etcd, eventually};
use serde_json::json;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use crate::conformance::{create_and_delete, write, writing};

pub async fn open(address: String) -> EtcdStore {
    EtcdStore::open(&EtcdConfig::new(address)).await.unwrap()
}

#[tokio::test]
async fn a_session_lasts_as_long_as_its_handle() {
    let etcd = Etcd::start(1).await;
    let stays = open(etcd.url()).await;
    let leaves = open(etcd.url()).await;
    // The first lease would run out first, were it not renewed.
    write(&stays, &[("sessions/stays", Some(""))]).await;
    write(&leaves, &[("sessions/leaves", Some("")), ("a/1", Some(""))]).await;
    drop(leaves);
    let ended = async || stays.get(b"sessions/leaves").await.unwrap().is_none().then_some(());
    eventually("the session ends", ended).await;
    assert_eq!(stays.count(b"sessions/").await.unwrap(), 1);
    assert_eq!(stays.count(b"a/").await.unwrap(), 1);
}

#[tokio::test]
async fn a_handle_whose_lease_has_ended_goes_on_with_a_new_one() {
    let etcd = Etcd::start(1).await;
    let store = open(etcd.url()).await;
    let member = &etcd.members[0];
    write(&store, &[("sessions/1", Some(""))]).await;
    let leases = member.call("lease/leases", json!({})).await.unwrap();
    member.call("lease/revoke", json!({ "ID": leases["leases"][0]["ID"] })).await.unwrap();
    write(&store, &[("sessions/2", Some(""))]).await;
    let sessions = store.scan(b"sessions/", None, 9).await.unwrap();
    assert!(sessions.iter().map(|entry| &entry.key).eq([b"sessions/2"]));
}

#[tokio::test]
async fn catalogs_of_different_names_share_nothing() {
    let etcd = Etcd::start(1).await;
    let short = open(etcd.url() + "/a").await;
    let long = open(etcd.url() + "/ab").await;
    write(&long, &[("a/1", Some("x"))]).await;
    long.advance_past(5000).await.unwrap();
    assert_eq!(short.scan(b"", None, 9).await.unwrap(), []);
    assert!(short.revision().await.unwrap() < 5000);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn old_revisions_are_dropped_but_not_under_a_snapshot() {
    let etcd = Etcd::start(1).await;
    let history = Duration::from_millis(20);
    let config = EtcdConfig { history, ..EtcdConfig::new(etcd.url()) };
    let store = Arc::new(EtcdStore::open(&config).await.unwrap());
    let first = write(&*store, &[("a/1", Some("x"))]).await;
    let is_kept = async |revision: u64| {
        let read = json!({ "key": "AA==", "revision": revision });
        etcd.members[0].call("kv/range", read).await.is_some()
    };

    let (resume, resumed) = std::sync::mpsc::channel::<()>();
    let (begin, mut begun) = tokio::sync::mpsc::unbounded_channel();
    let mut visit = move |_| {
        begin.send(()).unwrap();
        tokio::task::block_in_place(|| resumed.recv().ok());
        Ok(())
    };
    let reader = store.clone();
    let snapshot = tokio::spawn(async move { reader.snapshot(&mut visit).await });
    begun.recv().await;
    for _ in 0..25 {
        write(&*store, &[("a/1", Some("y"))]).await;
        tokio::time::sleep(history).await;
    }
    assert!(is_kept(first).await);
    drop(resume);
    assert_eq!(snapshot.await.unwrap().unwrap(), first);
    eventually("the history is gone", async || (!is_kept(first).await).then_some(())).await;

    let saved = store.snapshot(&mut |_| Ok(())).await.unwrap();
    assert_eq!(store.revision().await.unwrap(), saved, "taking a snapshot has made it old");
}

#[tokio::test]
async fn an_etcd_that_has_gone_back_is_never_used_again() {
    let mut etcd = Etcd::start(1).await;
    let store = open(etcd.url()).await;
    write(&store, &[("a/1", Some("x"))]).await;
    etcd.members[0].process.kill();
    std::fs::remove_dir_all(&etcd.members[0].data).unwrap();
    etcd.start_all().await;
    assert!(matches!(store.get(b"a/1").await, Err(Error::Failed(_))));
    open(etcd.url()).await.commit(writing(&[("a/2", Some("x"))])).await.unwrap();
    assert!(matches!(store.get(b"a/1").await, Err(Error::Failed(_))));
}

#[tokio::test]
async fn a_restored_etcd_is_never_used_again_though_its_revision_is_higher() {
    let mut etcd = Etcd::start(1).await;
    let reader = open(etcd.url()).await;
    let writer = open(etcd.url()).await;
    write(&writer, &[("a/1", Some("x"))]).await;
    etcd.save();
    write(&open(etcd.url()).await, &[("a/1", Some("y"))]).await;
    assert_eq!(reader.revision().await.unwrap(), writer.revision().await.unwrap());
    etcd.restore().await;
    assert!(matches!(reader.revision().await, Err(Error::Failed(_))));
    assert!(matches!(writer.commit(writing(&[("a/1", Some("z"))])).await, Err(Error::Failed(_))));
    assert_eq!(open(etcd.url()).await.get(b"a/1").await.unwrap().unwrap().value, b"x");
}

#[tokio::test]
async fn only_changes_raise_the_revision_except_after_an_earlier_release() {
    let etcd = Etcd::start(1).await;
    let store = open(etcd.url()).await;
    let changed = write(&store, &[("a/1", Some("x"))]).await;
    write(&store, &[("sessions/1", Some("")), ("meta/leader", Some(""))]).await;
    let call = async |method, key| -> u64 {
        let answer = etcd.members[0].call(method, json!({ "key": key })).await.unwrap();
        answer["header"]["revision"].as_str().unwrap().parse().unwrap()
    };
    call("kv/put", "eA==").await;
    assert_eq!(store.revision().await.unwrap(), changed);

    // Base64 for `/regrow/receipts/1` and `/regrow/rows/meta/leader`.
    let receipt = "L3JlZ3Jvdy9yZWNlaXB0cy8x";
    let leader = "L3JlZ3Jvdy9yb3dzL21ldGEvbGVhZGVy";
    for (method, key, has_ended) in
        [("kv/put", receipt, false), ("kv/deleterange", receipt, true), ("kv/put", leader, true)]
    {
        let told = call(method, key).await;
        for _ in 0..2 {
            assert!(store.revision().await.unwrap() >= told);
        }
        assert_eq!(store.counts_only_changes(), has_ended);
    }
}

#[tokio::test]
async fn an_etcd_at_its_quota_refuses_changes_and_can_still_be_read() {
    let mut etcd = Etcd::start(1).await;
    etcd.restart_with("--quota-backend-bytes=500000").await;
    let store = open(etcd.url()).await;
    let value = "x".repeat(100_000);
    let fill = async || store.commit(writing(&[("a/1", Some(&value))])).await.err();
    let refusal = eventually("it is full", fill).await.to_string();
    assert!(refusal.contains("space exceeded") && refusal.contains("quota"), "{refusal}");

    assert!(store.get(b"a/1").await.unwrap().unwrap().value == value.as_bytes());
    let mut entries = 0;
    let mut count = |_| {
        entries += 1;
        Ok(())
    };
    store.snapshot(&mut count).await.unwrap();
    assert_eq!(entries, 1);
}

#[derive(Clone, Copy, PartialEq)]
enum Hold {
    Nothing,
    /// The request that contains `MARK`.
    Request,
    /// Everything from etcd, once that request has passed.
    Answer,
}

const MARK: &str = "the value under test";

/// Passes one connection on to `member`, which stays open even if the client hangs up. Ends once a
/// request that was held has been answered.
async fn relay(listener: TcpListener, member: SocketAddr, hold: watch::Receiver<Hold>) {
    async fn pass(
        from: &mut (impl AsyncRead + Unpin),
        to: &mut (impl AsyncWrite + Unpin),
    ) -> Vec<u8> {
        loop {
            let mut bytes = Vec::with_capacity(1 << 16);
            assert!(from.read_buf(&mut bytes).await.unwrap() > 0);
            if bytes.windows(MARK.len()).any(|window| window == MARK.as_bytes()) {
                return bytes;
            }
            to.write_all(&bytes).await.unwrap();
        }
    }
    let (mut from_client, mut to_client) = listener.accept().await.unwrap().0.into_split();
    let (mut from_etcd, mut to_etcd) = TcpStream::connect(member).await.unwrap().into_split();
    drop(listener);
    let request = tokio::select! {
        request = pass(&mut from_client, &mut to_etcd) => request,
        _ = pass(&mut from_etcd, &mut to_client) => unreachable!(),
    };
    hold.clone().wait_for(|hold| *hold != Hold::Request).await.unwrap();
    to_etcd.write_all(&request).await.unwrap();
    // The answer to a commit shows where the jumps are kept.
    let mut answer = Vec::new();
    while !answer.windows(7).any(|window| window == b"/jumps/") {
        assert!(from_etcd.read_buf(&mut answer).await.unwrap() > 0);
    }
    hold.clone().wait_for(|hold| *hold == Hold::Nothing).await.unwrap();
}

#[tokio::test]
async fn a_commit_happens_once_whether_its_answer_is_lost_or_its_request_is_late() {
    let etcd = Etcd::start(1).await;
    let member = etcd.members[0].address;
    let direct = open(etcd.url()).await;
    direct.advance_past(1000).await.unwrap();
    for held in [Hold::Answer, Hold::Request] {
        let listener = TcpListener::bind((member.ip(), 0)).await.unwrap();
        let address = format!("etcd://{},{member}", listener.local_addr().unwrap());
        let hold = watch::Sender::new(held);
        let relay = tokio::spawn(relay(listener, member, hold.subscribe()));
        let store = open(address).await;

        // The guard then holds again, so only the receipt can stop the late request.
        create_and_delete(&store, &direct, MARK).await;
        hold.send_replace(Hold::Nothing);
        relay.await.unwrap();
        assert_eq!(direct.get(b"a/1").await.unwrap(), None);
    }
}
