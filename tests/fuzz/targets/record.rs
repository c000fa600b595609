//! A record from a node, in either format: it is refused, or all that a recovery asks of it holds.

#![no_main]

mod limit;

use regrow_catalog::rows::{self, Change, Record};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(record) = rows::decode::<Record>(bytes) else { return };
    if !record.is_sound() {
        return;
    }
    assert_eq!(rows::decode::<Record>(&record.encode()).unwrap(), record);
    // The lists of an object of terabytes are above the allocator's limit, and rightly so.
    let count = match &record.change {
        Change::Manifest(manifest) => manifest.summary.size / manifest.segment_bytes,
        Change::Assembly(it) => it.parts.iter().map(|part| part.size / part.segment_bytes).sum(),
        _ => 0,
    };
    if count > 100_000 {
        return;
    }
    let segments = record.segments();
    for subject in record.subjects() {
        record.revision_of(&subject);
    }
    for object in record.into_entries().into_iter().filter_map(|entry| entry.object) {
        let mut size = 0;
        for extent in object.extents {
            let (_, bytes) = segments[extent.position as usize];
            assert!(extent.offset + extent.length <= bytes);
            size += extent.length;
        }
        assert_eq!(size, object.summary.size);
    }
});
