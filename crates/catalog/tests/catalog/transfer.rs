//! Exports and imports.

use std::io::Cursor;
use std::sync::Arc;

use regrow_catalog::store::{Entry, MemoryStore, Store};
use regrow_catalog::{Catalog, Error, Export};
use regrow_types::SessionId;

use crate::transactions::Fixture;

async fn export(catalog: &Catalog) -> Cursor<Vec<u8>> {
    let mut file = Vec::new();
    catalog.export(&mut file).await.unwrap();
    Cursor::new(file)
}

/// All but the rows about the cluster as a whole, and those with stamps, which an export dates.
async fn plain_rows(store: &dyn Store) -> Vec<(Vec<u8>, Vec<u8>)> {
    let entries = store.scan(b"", Some(b"a"), 10_000).await.unwrap().into_iter();
    let plain = |entry: &Entry| {
        ["meta/", "bodies/", "heads.", "pool-heads/"]
            .iter()
            .all(|it| !entry.key.starts_with(it.as_bytes()))
    };
    entries.filter(plain).map(|entry| (entry.key, entry.value)).collect()
}

pub async fn a_catalog_moves_in_and_out_unchanged(store: Arc<dyn Store>) {
    let [first, last] = [(); 2].map(|()| Arc::new(MemoryStore::default()));
    first.advance_past(70_000).await.unwrap();
    let fixture = Fixture::new(first.clone()).await;
    fixture.put(8, 2, 30).await;
    let older = fixture.record().await;
    fixture.put(8, 2, 1).await;
    let records = [older, fixture.record().await];

    let middle = Catalog::new(store.clone());
    let end = Catalog::new(last.clone());
    let imported = middle.import(export(&fixture.catalog).await).await.unwrap();
    assert_eq!((imported.pools, imported.objects), (1, 1));
    end.import(export(&middle).await).await.unwrap();

    assert!(plain_rows(&*first).await.len() > 2 * 128);
    for (catalog, store) in [(&middle, &*store), (&end, &*last)] {
        assert_eq!(plain_rows(store).await, plain_rows(&*first).await);
        assert_eq!(catalog.cluster().await.unwrap(), fixture.catalog.cluster().await.unwrap());
        assert!(catalog.revision().await.unwrap() > imported.revision);
        for id in records {
            let read = async |catalog: &Catalog| {
                let record = catalog.record(id).await.unwrap().unwrap();
                (catalog.current(&record.entries[0].slot).await.unwrap(), record)
            };
            assert_eq!(read(catalog).await, read(&fixture.catalog).await);
        }
    }
    assert_eq!(end.gaps().await.unwrap().len(), 2);
}

pub async fn an_import_replaces_no_data_and_no_running_coordinator(store: Arc<dyn Store>) {
    let source = Fixture::new(Arc::new(MemoryStore::default())).await;
    let target = Fixture::new(store.clone()).await;
    let session = SessionId::random();
    let refusal = async || {
        let before = plain_rows(&*store).await;
        let error = target.catalog.import(export(&source.catalog).await).await.unwrap_err();
        assert_eq!(plain_rows(&*store).await, before);
        error.to_string()
    };
    target.catalog.open_session(session).await.unwrap();
    assert!(refusal().await.contains("a coordinator is using"));
    target.catalog.close_session(session).await.unwrap();
    target.put(4, 2, 1).await;
    assert!(refusal().await.contains("already"));
}

/// A file whose second reading fails half-way, as when the import is killed.
struct Failing(Cursor<Vec<u8>>);

impl std::io::Read for Failing {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.0.read(buffer)
    }
}

impl std::io::Seek for Failing {
    fn seek(&mut self, position: std::io::SeekFrom) -> std::io::Result<u64> {
        let half = self.0.get_ref().len() / 2;
        self.0.get_mut().truncate(half);
        self.0.seek(position)
    }
}

#[tokio::test]
async fn an_unfinished_import_is_not_trusted_and_can_be_run_again() {
    let [first, last] = [(); 2].map(|()| Arc::new(MemoryStore::default()));
    let source = Fixture::new(first.clone()).await;
    let target = Catalog::new(last.clone());
    source.put(8, 2, 2000).await;
    target.import(Failing(export(&source.catalog).await)).await.unwrap_err();
    assert!(!plain_rows(&*last).await.is_empty());
    assert!(target.cluster().await.unwrap().unwrap().needs_recovery.is_some());
    target.import(export(&source.catalog).await).await.unwrap();
    assert_eq!(target.cluster().await.unwrap().unwrap().needs_recovery, None);
    assert_eq!(plain_rows(&*last).await, plain_rows(&*first).await);
}

#[tokio::test]
async fn every_changed_byte_and_every_truncation_of_an_export_is_noticed() {
    let source = Fixture::new(Arc::new(MemoryStore::default())).await;
    let good = export(&source.catalog).await.into_inner();
    Export::check(&good[..]).unwrap();
    for position in 0..good.len() {
        let mut flipped = good.clone();
        flipped[position] ^= 0x10;
        for bad in [&flipped[..], &good[..position], &[&good[..], &good[..=position]].concat()] {
            let outcome = Export::check(bad);
            assert!(matches!(outcome, Err(Error::Invalid(_) | Error::Newer(17))), "{position}");
        }
    }
}
