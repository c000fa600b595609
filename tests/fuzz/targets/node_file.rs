//! No file makes a node panic, allocate much, or misread.
#![no_main]

mod limit;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use regrow_node::{ColumnFile, IdentityFile, RecordFile, unseal};
use regrow_types::checksum::{ChecksumTable, crc32c};
use regrow_types::{ClusterId, ColumnId, Geometry, SegmentDescription, SegmentId};

static FILE: LazyLock<File> = LazyLock::new(|| tempfile::tempfile().unwrap());

// Chance never gets past a checksum, so the first byte says how many of them are made to fit.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    match input {
        [0, file @ ..] => drop(read(file)),
        [1, length, rest @ ..] => {
            let (front, footer) = rest.split_at(rest.len().min((*length).into()));
            read(&[front, &envelope(footer, b"REGROWCO")].concat());
        }
        [3, body @ ..] => drop(unseal::<RecordFile>(&envelope(body, b"REGROWRE"))),
        [4, body @ ..] => drop(unseal::<IdentityFile>(&envelope(body, b"REGROWID"))),
        [2, columns, sub_chunks, bytes, at, flip, data @ ..] => {
            let layout = (data.len() as u64, *columns, *sub_chunks, *bytes);
            sound_column(layout, data, *at, *flip);
        }
        _ => {}
    }
});

fn envelope(body: &[u8], magic: &[u8; 8]) -> Vec<u8> {
    let checked = [body, &(body.len() as u32).to_le_bytes(), &1u16.to_le_bytes()].concat();
    [&checked[..], &crc32c(&checked).to_le_bytes(), magic].concat()
}

/// The whole column, if every stripe is verified.
fn read(contents: &[u8]) -> Option<Vec<u8>> {
    FILE.write_all_at(contents, 0).and_then(|()| FILE.set_len(contents.len() as u64)).unwrap();
    let column = ColumnFile::from_file(FILE.try_clone().unwrap()).ok()?;
    let stripes = column.description().geometry.stripes();
    assert!(column.read(stripes).is_err());
    let stripes: Option<Vec<_>> = (0..stripes).map(|stripe| column.read(stripe).ok()).collect();
    stripes.map(|stripes| stripes.concat())
}

/// A column of any layout reads back, and no longer does once a byte of its file has changed.
fn sound_column(layout: (u64, u8, u8, u8), data: &[u8], at: u8, flip: u8) -> Option<()> {
    // The highest bit of the number of sub-chunks marks a wide segment.
    let sub_chunks = u32::from(layout.2 & 0x7f) | u32::from(layout.2 >> 7) << 31;
    let layout = (layout.0, u32::from(layout.1), sub_chunks, u32::from(layout.3));
    let geometry: Geometry = postcard::from_bytes(&postcard::to_stdvec(&layout).unwrap()).ok()?;
    let column: Vec<u8> =
        data.iter().copied().cycle().take(geometry.column_bytes() as usize).collect();
    let mut table = ChecksumTable::default();
    for stripe in column.chunks(geometry.column_stripe_bytes(0)) {
        table.push_stripe(stripe, geometry.sub_chunks());
    }
    let checksums = vec![table.column_checksum()];
    let id = ColumnId { segment: SegmentId::default(), index: 0, generation: 1 };
    let footer =
        (ClusterId::default(), id, SegmentDescription { code: vec![], geometry, checksums });
    let footer = envelope(&postcard::to_stdvec(&footer).unwrap(), b"REGROWCO");
    let mut file = [&column[..], table.as_bytes(), &footer].concat();
    assert_eq!(read(&file), Some(column));
    let position = usize::from(at) * file.len() / 256;
    file[position] ^= flip.max(1);
    assert_eq!(read(&file), None);
    Some(())
}
