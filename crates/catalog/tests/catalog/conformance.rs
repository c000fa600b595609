//! The contract of `Store`.

use std::collections::BTreeMap;
use std::sync::Arc;

use regrow_catalog::store::{
    Entry, Guard, MemoryStore, Store, TRANSACTION_OPERATIONS, Transaction,
};

pub fn writing(writes: &[(&str, Option<&str>)]) -> Transaction {
    let writes = writes.iter().map(|&(key, value)| (key.into(), value.map(Into::into)));
    Transaction { guards: Vec::new(), writes: writes.collect() }
}

/// Creates `a/1` through `store`, on condition that it is absent. Then `direct` checks and deletes it.
pub async fn create_and_delete(store: &dyn Store, direct: &dyn Store, value: &str) {
    let guards = vec![Guard::Absent("a/1".into())];
    let create = Transaction { guards, ..writing(&[("a/1", Some(value))]) };
    let revision = store.commit(create).await.unwrap();
    assert_eq!(revision, Some(direct.get(b"a/1").await.unwrap().unwrap().revision));
    write(direct, &[("a/1", None)]).await;
}

pub async fn write(store: &dyn Store, writes: &[(&str, Option<&str>)]) -> u64 {
    store.commit(writing(writes)).await.unwrap().unwrap()
}

pub async fn a_commit_is_read_back_with_a_higher_revision(store: Arc<dyn Store>) {
    let first = write(&*store, &[("a/1", Some("x")), ("a/2", Some(""))]).await;
    let second = write(&*store, &[("a/1", Some("y"))]).await;
    assert!(0 < first && first < second && store.revision().await.unwrap() == second);
    for (key, value, revision) in [("a/1", "y", second), ("a/2", "", first)] {
        let entry = Entry { key: key.into(), value: value.into(), revision };
        assert_eq!(store.get(key.as_bytes()).await.unwrap(), Some(entry));
    }
    write(&*store, &[("a/1", None)]).await;
    assert_eq!(store.get(b"a/1").await.unwrap(), None);
    write(&*store, &[("sessions/1", Some("z"))]).await;
    assert_eq!(store.get(b"sessions/1").await.unwrap().unwrap().value, b"z");
}

pub async fn a_failed_guard_stops_every_write(store: Arc<dyn Store>) {
    let old = write(&*store, &[("a/1", Some("x")), ("a/gone", Some("x"))]).await;
    // The same value again is a change all the same.
    let new = write(&*store, &[("a/1", Some("x")), ("a/gone", None)]).await;
    let holding = vec![
        Guard::Unchanged("a/1".into(), new),
        Guard::Absent("a/gone".into()),
        Guard::Empty("a/g".into()),
    ];
    let change = writing(&[("a/1", None), ("b/1", Some("y"))]);
    for failing in [
        Guard::Unchanged("a/1".into(), old),
        Guard::Unchanged("a/gone".into(), old),
        Guard::Absent("a/1".into()),
        Guard::Empty("a/".into()),
        Guard::Empty("a/1".into()),
    ] {
        let guards = [&holding[..], &[failing]].concat();
        assert_eq!(store.commit(Transaction { guards, ..change.clone() }).await.unwrap(), None);
        assert_eq!(store.get(b"b/1").await.unwrap(), None);
    }
    assert!(store.commit(Transaction { guards: holding, ..change }).await.unwrap().is_some());
}

pub async fn scans_are_ordered_paged_and_stay_in_their_prefix(store: Arc<dyn Store>) {
    let inside: [&[u8]; 5] = [b"b/", b"b/\0", b"b/a", b"b/\xff", b"b/\xff\xff"];
    let keys = inside.into_iter().chain([&b"a/z"[..], b"b0/"]);
    let writes = keys.map(|key| (key.to_vec(), Some(vec![1]))).collect();
    store.commit(Transaction { guards: Vec::new(), writes }).await.unwrap();
    let scan = async |prefix: &[u8], after: Option<&[u8]>, limit| -> Vec<_> {
        store.scan(prefix, after, limit).await.unwrap().into_iter().map(|entry| entry.key).collect()
    };
    assert_eq!(scan(b"b/", None, 9).await, inside);
    assert_eq!(scan(b"b/", Some(b"a/"), 2).await, inside[..2]);
    assert_eq!(scan(b"b/", Some(b"b/"), 2).await, inside[1..3]);
    assert_eq!(scan(b"b/\xff", None, 9).await, inside[3..]);
    assert!(scan(b"b/", Some(b"c"), 9).await.is_empty());
    assert_eq!(scan(b"", Some(b"a"), 9).await.len(), 7);
}

pub async fn counts_follow_puts_overwrites_and_deletes(store: Arc<dyn Store>) {
    write(&*store, &[("a/1", Some("x")), ("a/2/3", Some("x")), ("ab/1", Some("x"))]).await;
    write(&*store, &[("a/1", Some("y")), ("a/never", None), ("ab/1", None)]).await;
    for (space, count) in [("a/", 2), ("ab/", 0), ("c/", 0)] {
        assert_eq!(store.count(space.as_bytes()).await.unwrap(), count, "{space}");
    }
}

pub async fn of_racing_commits_exactly_one_wins(store: Arc<dyn Store>) {
    let guards = vec![Guard::Absent("a/1".into())];
    let claim = Transaction { guards, ..writing(&[("a/1", Some("x"))]) };
    let outcomes =
        futures::future::try_join_all((0..20).map(|_| store.commit(claim.clone()))).await;
    assert_eq!(outcomes.unwrap().into_iter().flatten().count(), 1);
}

/// Each commit is replayed in the order of the revisions, where all its guards must hold.
pub async fn commits_at_once_are_as_if_one_after_the_other(store: Arc<dyn Store>) {
    let mut random = fastrand::Rng::with_seed(1);
    let model = MemoryStore::default();
    for round in 0..10 {
        let mut transactions = Vec::new();
        for _ in 0..40 {
            let [own, other] = [(); 2].map(|()| format!("a/{}", random.u8(..30)));
            let guards = match random.u8(..3) {
                0 => vec![Guard::Absent(other.into())],
                1 => vec![Guard::Empty(other.into())],
                _ => Vec::new(),
            };
            let value = random.bool().then(|| round.to_string());
            transactions.push(Transaction { guards, ..writing(&[(&own, value.as_deref())]) });
        }
        let commits = transactions.iter().map(|transaction| store.commit(transaction.clone()));
        let revisions = futures::future::try_join_all(commits).await.unwrap();
        let made = revisions.into_iter().zip(transactions).filter_map(|(at, it)| Some((at?, it)));
        for transaction in BTreeMap::from_iter(made).into_values() {
            assert!(model.commit(transaction).await.unwrap().is_some());
        }
        let rows = async |store: &dyn Store| {
            let rows = store.scan(b"a/", None, 99).await.unwrap().into_iter();
            (store.count(b"a/").await.unwrap(), Vec::from_iter(rows.map(|it| (it.key, it.value))))
        };
        assert_eq!(rows(&*store).await, rows(&model).await);
    }
}

pub async fn transactions_are_limited_in_size(store: Arc<dyn Store>) {
    let sized = |guards: usize, writes: usize| Transaction {
        guards: (0..guards).map(|number| Guard::Absent(format!("g/{number}").into())).collect(),
        writes: (0..writes).map(|number| (format!("w/{number}").into(), Some(vec![1]))).collect(),
    };
    let most = TRANSACTION_OPERATIONS;
    assert!(store.commit(sized(most + 1, 1)).await.is_err());
    assert!(store.commit(sized(1, most + 1)).await.is_err());
    assert_eq!(store.count(b"w/").await.unwrap(), 0);
    assert!(store.commit(sized(most, most)).await.unwrap().is_some());
}

pub async fn revisions_can_be_moved_forward(store: Arc<dyn Store>) {
    let old = write(&*store, &[("a/old", Some("x"))]).await;
    store.advance_past(5000).await.unwrap();
    store.advance_past(7).await.unwrap();
    let new = write(&*store, &[("a/new", Some("x"))]).await;
    assert!(new > 5000 && store.revision().await.unwrap() == new);
    assert_eq!(store.get(b"a/old").await.unwrap().unwrap().revision, old);
    for (guard, holds) in [
        (Guard::Unchanged("a/old".into(), old), true),
        (Guard::Unchanged("a/new".into(), new), true),
        (Guard::Unchanged("a/old".into(), old + 5000), false),
        (Guard::Unchanged("a/never".into(), 5000), false),
    ] {
        let change = Transaction { guards: vec![guard], ..writing(&[("b/1", Some("x"))]) };
        assert_eq!(store.commit(change).await.unwrap().is_some(), holds);
    }
}

/// Each commit writes its number to the first key and to the last, with many pages between them.
pub async fn a_snapshot_shows_one_moment(store: Arc<dyn Store>) {
    for batch in 0..100 {
        let writes = (0..120).map(|number| (format!("b/{batch}/{number}").into(), Some(vec![])));
        store.commit(Transaction { guards: Vec::new(), writes: writes.collect() }).await.unwrap();
    }
    let writer = store.clone();
    let (begin, mut begun) = tokio::sync::watch::channel(());
    let changes = tokio::spawn(async move {
        for number in (0..).map(|number: u32| number.to_string()) {
            write(&*writer, &[("a/1", Some(&number)), ("c/1", Some(&number))]).await;
            begin.send_replace(());
            tokio::task::yield_now().await;
        }
    });
    begun.changed().await.unwrap();
    let runtime = tokio::runtime::Handle::current();
    let take = move || {
        let mut entries = Vec::new();
        let mut visit = |entry| {
            entries.push(entry);
            Ok(())
        };
        (runtime.block_on(store.snapshot(&mut visit)).unwrap(), entries)
    };
    let (revision, entries) = tokio::task::spawn_blocking(take).await.unwrap();
    changes.abort();
    assert!(entries.len() == 12_002 && entries.is_sorted_by_key(|entry| &entry.key));
    assert_eq!(entries[0].value, entries[12_001].value);
    assert!(entries.iter().all(|entry| entry.revision <= revision));
}
