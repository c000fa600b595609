//! A record from a node, in any format: it is refused, or all that a recovery asks of it holds.

#![no_main]

mod limit;

use regrow_catalog::model::{Record, sealed_bytes};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(record) = Record::decode(bytes) else { return };
    let again = Record::decode(&record.encode()).unwrap_or_else(|_| panic!("{record:?}"));
    assert_eq!(
        (again.id, again.copies, again.entries.len()),
        (record.id, record.copies, record.entries.len())
    );
    for version in record.entries.iter().filter_map(|entry| entry.version()) {
        let mut size = 0;
        for extent in &version.extents {
            for (id, share) in extent.segments() {
                let segment = extent.blob.range_of(id);
                assert!(segment.start + share.end <= segment.end);
                size += share.end - share.start;
            }
        }
        let sealed = version
            .cipher
            .as_ref()
            .map(|it| it.runs.iter().map(|run| sealed_bytes(run.size)).sum());
        assert_eq!(size, sealed.unwrap_or(version.summary.size));
    }
});
