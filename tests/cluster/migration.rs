//! The golden catalogs of earlier formats, migrated with an interruption at each commit in turn.

use std::io::Cursor;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use regrow_catalog::model::{Slot, Value};
use regrow_catalog::store::{Entry, MemoryStore, SledStore, Store, Transaction, Visit};
use regrow_catalog::{Catalog, Error, PAGE, Result, Revision};

use crate::golden::{DIRECTORY, tar};

/// As if the coordinator were killed after so many commits.
struct Mortal {
    store: Arc<MemoryStore>,
    commits_left: AtomicUsize,
}

#[async_trait]
impl Store for Mortal {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>> {
        self.store.get(key).await
    }

    async fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Result<Vec<Entry>> {
        self.store.scan(prefix, after, limit).await
    }

    async fn count(&self, space: &[u8]) -> Result<u64> {
        self.store.count(space).await
    }

    async fn commit(&self, transaction: Transaction) -> Result<Option<Revision>> {
        let spend = |left: usize| left.checked_sub(1);
        match self.commits_left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, spend) {
            Ok(_) => self.store.commit(transaction).await,
            Err(_) => Err(Error::Unavailable("killed".to_owned())),
        }
    }

    async fn revision(&self) -> Result<Revision> {
        self.store.revision().await
    }

    async fn advance_past(&self, revision: Revision) -> Result<()> {
        self.store.advance_past(revision).await
    }

    async fn snapshot(&self, visit: Visit<'_>) -> Result<Revision> {
        self.store.snapshot(visit).await
    }

    fn is_shared(&self) -> bool {
        false
    }
}

async fn export_of(version: &str) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    tar(directory.path(), &["-xzf", &format!("{DIRECTORY}/{version}.tar.gz")]);
    let store = SledStore::open(&directory.path().join("coordinator/catalog")).unwrap();
    let mut file = Vec::new();
    Catalog::new(Arc::new(store)).export(&mut file).await.unwrap();
    file
}

async fn migrate(catalog: &Catalog) -> Result<()> {
    assert!(catalog.begin_migration().await?);
    catalog.migrate().await
}

/// All that clients can see, and what stays on the nodes once the garbage has gone.
async fn contents(catalog: &Catalog) -> Vec<String> {
    let mut facts = Vec::new();
    for state in catalog.record_states(None).await.unwrap() {
        let disks = [1, 2, 3].map(|number| regrow_types::DiskId([number; 8]));
        catalog.add_holders(state.id, &disks, 3).await.unwrap();
        let now = catalog.revision().await.unwrap();
        catalog.confirm_holders(state.id, &disks, now, |_| true, |_| true).await.unwrap();
        for placed in catalog.entries_in_force(state.id, |_| true).await.unwrap() {
            let created = matches!(placed.entry.slot, Slot::Object(..))
                && placed.entry.value != Value::Tombstone;
            let created = created.then_some(placed.entry.stamp.created);
            facts.push(format!("{:?} {created:?} {:?}", placed.entry.slot, placed.entry.value));
        }
    }
    facts.sort();
    let now = catalog.revision().await.unwrap();
    catalog.release_entries(now, Revision::MAX, &Default::default()).await.unwrap();
    catalog.check_blobs().await.unwrap();
    catalog.trash_segments(Revision::MAX, |_| false).await.unwrap();
    let segments = catalog.segments(None).await.unwrap();
    assert!((1..PAGE).contains(&segments.len()));
    facts.push(format!("{segments:?} {:?}", catalog.usage().await.unwrap()));
    facts
}

#[tokio::test]
async fn a_migration_that_is_cut_off_after_any_commit_ends_with_the_same_catalog() {
    for version in ["v1", "v2", "v2-s3"] {
        let export = export_of(version).await;
        let migrate_with = async |commits: usize| {
            let store = Arc::new(MemoryStore::default());
            let catalog = Catalog::new(store.clone());
            catalog.import(Cursor::new(&export)).await.unwrap();
            let mortal = Catalog::new(Arc::new(Mortal { store, commits_left: commits.into() }));
            let has_ended = migrate(&mortal).await.is_ok();
            migrate(&catalog).await.unwrap();
            (has_ended, contents(&catalog).await)
        };
        let (_, expected) = migrate_with(usize::MAX).await;
        assert!(expected.len() > 5, "{expected:#?}");
        for commits in 0.. {
            let (has_ended, found) = migrate_with(commits).await;
            assert_eq!(found, expected, "{version} after {commits} commits");
            if has_ended {
                assert!(commits > 10, "{commits}");
                break;
            }
        }
    }
}
