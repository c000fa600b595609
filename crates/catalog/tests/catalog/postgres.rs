//! What only a store on PostgreSQL has to cope with: leases, standbys, and going back in time.

use std::net::SocketAddr;
use std::sync::Arc;

use regrow_catalog::Catalog;
use regrow_catalog::store::{PostgresConfig, PostgresStore, Store};
use regrow_harness::{Postgres, eventually};
use regrow_types::SessionId;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;

use crate::conformance::{create_and_delete, write, writing};

const WAITERS: &str = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'";

pub async fn start() -> Option<Postgres> {
    if Postgres::is_installed() { Some(Postgres::start().await) } else { None }
}

pub async fn open(address: String) -> PostgresStore {
    PostgresStore::open(&PostgresConfig::new(address)).await.unwrap()
}

#[tokio::test]
async fn a_session_lasts_as_long_as_its_handle_and_a_lease_that_ends_is_replaced() {
    let Some(postgres) = start().await else { return };
    let (stays, leaves) = tokio::join!(open(postgres.url()), open(postgres.url()));
    write(&stays, &[("sessions/stays", Some(""))]).await;
    write(&leaves, &[("sessions/leaves", Some("")), ("a/1", Some(""))]).await;
    let watcher = open(postgres.url()).await;
    drop(leaves);
    let ended = async || watcher.get(b"sessions/leaves").await.unwrap().is_none().then_some(());
    eventually("the session ends", ended).await;
    assert_eq!(stays.count(b"sessions/").await.unwrap(), 1);
    assert_eq!(stays.count(b"a/").await.unwrap(), 1);

    postgres.primary.sql("SELECT regrow_drop_leases(ARRAY(SELECT id FROM regrow_leases), 1)").await;
    write(&stays, &[("sessions/new", Some(""))]).await;
    let sessions = stays.scan(b"sessions/", None, 9).await.unwrap();
    assert!(sessions.iter().map(|entry| &entry.key).eq([b"sessions/new"]));
}

#[tokio::test]
async fn every_way_back_in_time_ends_the_term_and_leaves_a_gap() {
    let Some(mut postgres) = start().await else { return };
    let stores = [(); 2].map(|()| open(postgres.url_of_both()));
    let stores = futures::future::join_all(stores).await.into_iter();
    let catalogs = Vec::from_iter(stores.map(|store| Catalog::new(Arc::new(store))));
    let dump = postgres.path("dump");
    let ways = ["crash", "restart", "standby", "backup", "dump", "data", "memory"];
    for (earlier, way) in ways.into_iter().enumerate() {
        let session = SessionId::random();
        catalogs[0].open_session(session).await.unwrap();
        let term = catalogs[0].contend(session).await.unwrap();
        let saved = catalogs[0].revision().await.unwrap();
        match way {
            "standby" => {
                postgres.add_standby(false).await;
                postgres.other.shut_down();
            }
            "backup" => postgres.back_up(false).await,
            "dump" | "data" => drop(postgres.primary.run("pg_dump", &["-Fc", "-f", &dump]).await),
            _ => {}
        }
        catalogs[0].steer(Some(true), None).await.unwrap();
        let latest = catalogs[1].revision().await.unwrap();
        let primary = &mut postgres.primary;
        match way {
            "crash" | "standby" | "backup" => primary.crash(),
            "restart" => primary.shut_down(),
            "dump" => drop(primary.run("pg_restore", &["-1c", "-d", "regrow", &dump]).await),
            "data" => {
                primary.sql("TRUNCATE regrow_state, regrow_marker, regrow_leases, regrow_counts, regrow_rows").await;
                primary.run("pg_restore", &["-1a", "-d", "regrow", &dump]).await;
            }
            _ => drop(primary.sql(&format!("UPDATE regrow_state SET revision = {saved}")).await),
        }
        match way {
            "crash" | "restart" => postgres.primary.start().await,
            "standby" => {
                postgres.other.start().await;
                postgres.promote().await;
            }
            "backup" => {
                std::mem::swap(&mut postgres.primary, &mut postgres.other);
                postgres.primary.start().await;
            }
            _ => {}
        }

        // The second handle must notice it too, though the first has dealt with it.
        for catalog in &catalogs {
            let is_noticed = async || {
                assert!(catalog.revision().await.is_err(), "{way}");
                catalog.has_broken().then_some(())
            };
            eventually("the break is noticed", is_noticed).await;
            assert!(catalog.steer(Some(false), None).await.is_err(), "{way}");
            catalog.resume().await.unwrap();
        }
        let gaps = catalogs[1].gaps().await.unwrap();
        let kept = if ["crash", "restart"].contains(&way) { latest } else { saved };
        assert_eq!(gaps.len(), earlier + 1, "{way}");
        assert_eq!(
            (gaps[earlier].last.epoch, gaps[earlier].last.revision),
            (term.epoch, kept),
            "{way}"
        );
        assert!(catalogs[1].revision().await.unwrap() > latest + 1000, "{way}");
        assert!(catalogs[1].epoch().await.unwrap() > term.epoch + 100, "{way}");
        assert_eq!(catalogs[1].count_sessions().await.unwrap(), 0, "{way}");
        assert!(catalogs[1].check_current().await.is_err(), "{way}");
        catalogs[1].set_heard().await.unwrap();
    }
}

#[tokio::test]
async fn a_commit_counts_only_once_the_standby_has_it() {
    let Some(mut postgres) = start().await else { return };
    postgres.add_standby(true).await;
    postgres.primary.set("synchronous_commit", "off").await;
    let store = open(postgres.url_of_both()).await;
    write(&store, &[("a/1", Some("x"))]).await;
    postgres.other.shut_down();

    let cancel_all = async {
        loop {
            postgres.primary.sql(&format!("SELECT pg_cancel_backend(pid) {WAITERS}")).await;
        }
    };
    let outcome = tokio::select! {
        outcome = store.commit(writing(&[("a/2", Some("x"))])) => outcome,
        never = cancel_all => never,
    };
    assert!(outcome.unwrap_err().to_string().contains("standby"));
    assert!(store.warnings().concat().contains("synchronous standby is down"));
    assert!(store.obstacle_to_puts().is_some());

    // It still answers reads, as a primary does that has been replaced.
    assert!(store.confirm().await.is_err());
    assert!(store.get(b"a/1").await.unwrap().is_some());
    assert_eq!(postgres.primary.sql(&format!("SELECT count(*) {WAITERS}")).await, "1");

    postgres.other.start().await;
    let confirmed = async || store.confirm().await.ok();
    eventually("commits go on", confirmed).await;
    assert_eq!((store.warnings(), store.obstacle_to_puts()), (vec![], None));
}

#[tokio::test]
async fn revisions_go_on_above_those_of_a_lost_history_that_has_jumped_itself() {
    let Some(mut postgres) = start().await else { return };
    write(&open(postgres.url()).await, &[("a/1", Some("x"))]).await;
    postgres.back_up(false).await;
    let mut lost = 0;
    for _ in 0..2 {
        postgres.primary.crash();
        postgres.primary.start().await;
        lost = open(postgres.url()).await.revision().await.unwrap();
    }
    std::mem::swap(&mut postgres.primary, &mut postgres.other);
    postgres.primary.start().await;
    assert!(open(postgres.url()).await.revision().await.unwrap() > lost);
}

#[tokio::test]
async fn a_deposed_primary_is_not_used_again_when_its_successor_fails() {
    let Some(mut postgres) = start().await else { return };
    postgres.add_standby(false).await;
    postgres.promote().await;
    let store = open(postgres.url_of_both()).await;
    write(&store, &[("a/1", Some("x"))]).await;
    postgres.primary.crash();
    let refusal = store.get(b"a/1").await.unwrap_err().to_string();
    assert!(refusal.contains("it was the primary before"), "{refusal}");
}

const MARK: &str = "the value under test";

/// Passes connections on. The first request with `MARK` is passed on only if `is_passed`, and its
/// client is then cut off. `held` gets that request and its connection to the server.
async fn relay(
    listener: TcpListener,
    server: SocketAddr,
    is_passed: bool,
    held: mpsc::Sender<(Vec<u8>, TcpStream)>,
) {
    loop {
        let mut client = listener.accept().await.unwrap().0;
        let mut server = TcpStream::connect(server).await.unwrap();
        let held = held.clone();
        tokio::spawn(async move {
            loop {
                let (mut request, mut answer) = (Vec::with_capacity(1 << 16), Vec::new());
                tokio::select! {
                    Ok(1..) = client.read_buf(&mut request) => {}
                    Ok(1..) = server.read_buf(&mut answer) => {}
                    else => return,
                }
                let is_marked = request.windows(MARK.len()).any(|it| it == MARK.as_bytes());
                if is_marked && let Ok(place) = held.try_reserve() {
                    if is_passed {
                        server.write_all(&request).await.unwrap();
                        assert!(server.read_buf(&mut answer).await.unwrap() > 0);
                    }
                    return place.send((request, server));
                }
                server.write_all(&request).await.ok();
                client.write_all(&answer).await.ok();
            }
        });
    }
}

#[tokio::test]
async fn a_commit_happens_once_whether_its_answer_is_lost_or_its_request_is_late() {
    let Some(postgres) = start().await else { return };
    let (server, direct) = (postgres.primary.address, open(postgres.url()).await);
    for is_passed in [true, false] {
        let listener = TcpListener::bind((server.ip(), 0)).await.unwrap();
        let address = format!("postgres://regrow@{}/regrow", listener.local_addr().unwrap());
        let (hold, mut held) = mpsc::channel(1);
        tokio::spawn(relay(listener, server, is_passed, hold));
        let store = open(address).await;
        // The guard then holds again, so only the lease can stop the late request.
        create_and_delete(&store, &direct, MARK).await;
        let (request, mut connection) = held.recv().await.unwrap();
        connection.write_all(&request).await.unwrap();
        assert!(connection.read_buf(&mut Vec::new()).await.unwrap() > 0);
        assert_eq!(direct.get(b"a/1").await.unwrap(), None);
    }
}

#[tokio::test]
async fn a_dump_that_has_come_back_in_part_is_refused() {
    let Some(postgres) = start().await else { return };
    let config = PostgresConfig::new(postgres.url());
    let store = PostgresStore::open(&config).await.unwrap();
    write(&store, &[("refs/a", Some("x")), ("refs/b", Some("x"))]).await;
    drop(store);
    let (primary, dump) = (&postgres.primary, postgres.path("dump"));
    primary.run("pg_dump", &["-Fc", "-f", &dump]).await;
    for harm in [
        "DELETE FROM regrow_rows WHERE key = 'refs/b'",
        "ALTER TABLE regrow_rows_rest DROP CONSTRAINT regrow_rows_rest_pkey",
    ] {
        primary.run("pg_restore", &["-1c", "--if-exists", "-d", "regrow", &dump]).await;
        primary.sql(harm).await;
        let refusal = PostgresStore::open(&config).await.err().unwrap().to_string();
        assert!(refusal.contains("restored only in part"), "{refusal}");
    }
    primary.run("pg_restore", &["-1c", "--if-exists", "-d", "regrow", &dump]).await;
    assert_eq!(PostgresStore::open(&config).await.unwrap().count(b"refs/").await.unwrap(), 2);
}
