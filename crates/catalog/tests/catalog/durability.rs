//! What the sled store finds when it is opened again.

use std::fmt::Display;
use std::path::Path;
use std::time::{Duration, Instant};

use regrow_catalog::Error;
use regrow_catalog::store::{SledStore, Store};

use crate::conformance::write;

/// sled's lock can outlive its handle for a moment.
fn once_unlocked<T, E: Display>(open: impl Fn() -> Result<T, E>) -> Result<T, E> {
    let deadline = Instant::now() + Duration::from_secs(120);
    loop {
        match open() {
            Err(error) if error.to_string().contains("lock") && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(10))
            }
            outcome => return outcome,
        }
    }
}

async fn fill(path: &Path) -> u64 {
    let store = SledStore::open(path).unwrap();
    write(&store, &[("sessions/1", Some("x"))]).await;
    write(&store, &[("a/1", Some("x")), ("a/2", Some("y"))]).await
}

#[tokio::test]
async fn a_restart_keeps_entries_and_the_revision_and_ends_sessions() {
    let directory = tempfile::tempdir().unwrap();
    let revision = fill(directory.path()).await;
    let store = once_unlocked(|| SledStore::open(directory.path())).unwrap();
    assert_eq!(store.revision().await.unwrap(), revision);
    assert_eq!(store.get(b"a/2").await.unwrap().unwrap().value, b"y");
    assert_eq!(
        (store.count(b"a/").await.unwrap(), store.count(b"sessions/").await.unwrap()),
        (2, 0)
    );
}

#[tokio::test]
async fn an_entry_that_is_missing_changed_or_extra_is_damage() {
    for (key, value) in
        [("a/1", None), ("a/1", Some("12345678z")), ("a/3", Some("z")), ("\0state", None)]
    {
        let directory = tempfile::tempdir().unwrap();
        fill(directory.path()).await;
        let db = once_unlocked(|| sled::open(directory.path())).unwrap();
        value.map_or_else(|| db.remove(key), |value| db.insert(key, value)).unwrap();
        db.flush().unwrap();
        drop(db);
        let opened = once_unlocked(|| SledStore::open(directory.path()));
        assert!(matches!(opened, Err(Error::Damaged(_))), "{key:?}: {value:?}");
    }
}

#[tokio::test]
async fn a_check_in_the_background_follows_commits_and_fails_a_damaged_store() {
    let directory = tempfile::tempdir().unwrap();
    let store = SledStore::open(directory.path()).unwrap();
    let key = |number: u32| format!("a/{number:05}");
    for first in (0..20_000).step_by(100) {
        let keys = Vec::from_iter((first..first + 100).map(key));
        write(&store, &Vec::from_iter(keys.iter().map(|key| (&key[..], Some("x"))))).await;
    }
    drop(store);
    let open = || once_unlocked(|| SledStore::open_within(directory.path(), Duration::ZERO));

    let (store, mut count) = (open().unwrap(), 20_000);
    while !store.is_checked() {
        let (first, last) = (key(20_000 - count), key(count - 1));
        write(&store, &[(&first, None), (&last, None), (&format!("{last}+"), Some("y"))]).await;
        count -= 1;
    }
    assert_eq!(store.count(b"a/").await.unwrap(), u64::from(count));
    drop(store);

    let db = once_unlocked(|| sled::open(directory.path())).unwrap();
    db.remove(key(10_000)).unwrap().unwrap();
    db.flush().unwrap();
    drop(db);
    let store = open().unwrap();
    while store.get(b"a").await.is_ok() {
        assert!(!store.is_checked());
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    // A store that has failed keeps its lock, so the next start gets a copy.
    let copy = tempfile::tempdir().unwrap();
    let mut cp = std::process::Command::new("cp");
    assert!(
        cp.arg("-R").arg(directory.path().join(".")).arg(copy.path()).status().unwrap().success()
    );
    assert!(matches!(SledStore::open_within(copy.path(), Duration::ZERO), Err(Error::Damaged(_))));
}
