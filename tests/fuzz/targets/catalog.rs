//! A golden catalog with a few bytes changed: its import, migration and listing end without a panic.

#![no_main]

mod limit;

use std::io::Cursor;
use std::sync::Arc;

use regrow_catalog::store::MemoryStore;
use regrow_catalog::{Catalog, Result};
use regrow_types::checksum::Crc64;

const EXPORTS: [&[u8]; 3] = [
    include_bytes!("../../golden/v1.export"),
    include_bytes!("../../golden/v2.export"),
    include_bytes!("../../golden/v3.export"),
];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, edits)) = input.split_first() else { return };
    let golden = EXPORTS[usize::from(choice) % EXPORTS.len()];
    let mut file = golden[..golden.len() - 8].to_vec();
    for &[high, low, byte] in edits.as_chunks().0.iter().take(8) {
        let position = usize::from(u16::from_be_bytes([high, low])) % file.len();
        file[position] = byte;
    }
    let mut checksum = Crc64::default();
    checksum.update(&file);
    file.extend(checksum.value().to_le_bytes());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let outcome = runtime.block_on(open_and_read(file));
    assert!(outcome.is_ok() || !edits.is_empty(), "{outcome:?}");
});

async fn open_and_read(file: Vec<u8>) -> Result<()> {
    let catalog = Catalog::new(Arc::new(MemoryStore::default()));
    catalog.import(Cursor::new(file)).await?;
    if catalog.begin_migration().await? {
        catalog.migrate().await?;
    }
    for state in catalog.record_states(None).await? {
        catalog.entries_in_force(state.id, |_| true).await?;
    }
    catalog.pools().await?;
    catalog.nodes().await?;
    catalog.segments(None).await?;
    catalog.usage().await?;
    catalog.check_blobs().await?;
    catalog.export(Vec::new()).await
}
