//! The column file: its stripes, its checksum table, and a footer that describes it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use regrow_segment::{Proof, Slice};
use regrow_transport::bulk::Pieces;
use regrow_types::checksum::ChecksumTable;
use regrow_types::{ClusterId, ColumnId, Fence, Geometry, Invalid, SegmentDescription, limits};

use crate::disk::Disk;
use crate::draft::Draft;
use crate::error::{DiskError, Result};
use crate::files::{Advice, FileId, advise, read_ahead};
use crate::format::{self, ColumnFooter, TAIL_BYTES};

/// A column that is being received.
pub struct ColumnWriter {
    draft: Draft,
    id: ColumnId,
    cluster: ClusterId,
    sub_chunks: usize,
    repair: bool,
    table: ChecksumTable,
    stripe_lengths: Vec<usize>,
}

impl ColumnWriter {
    pub fn create(
        disk: &Arc<Disk>,
        id: ColumnId,
        fence: Fence,
        sub_chunks: usize,
        expected_bytes: u64,
        repair: bool,
    ) -> Result<Self> {
        disk.space.check(expected_bytes, repair)?;
        let draft = Draft::new(disk, FileId::Column(id), fence)?;
        Ok(Self {
            draft,
            id,
            cluster: fence.cluster,
            sub_chunks,
            repair,
            table: ChecksumTable::default(),
            stripe_lengths: Vec::new(),
        })
    }

    pub fn write(&mut self, stripe: &Pieces) -> Result<()> {
        if stripe.is_empty()
            || !stripe.len().is_multiple_of(self.sub_chunks)
            || self.table.as_bytes().len() > limits::PAYLOAD_BYTES
        {
            return Err(DiskError::Invalid("the stripe fits no column".to_owned()));
        }
        self.draft.disk().space.check(stripe.len() as u64, self.repair)?;
        self.table.push_pieces(stripe.slices(), stripe.len() / self.sub_chunks);
        self.stripe_lengths.push(stripe.len());
        self.draft.append(stripe.slices())?;
        self.draft.start_writeback();
        Ok(())
    }

    /// Stores the column, if it is the one that `segment` describes.
    pub fn seal(mut self, segment: SegmentDescription) -> Result<()> {
        let geometry = segment.geometry;
        let lengths = (0..geometry.stripes()).map(|stripe| geometry.column_stripe_bytes(stripe));
        if geometry.sub_chunks() != self.sub_chunks || !lengths.eq(self.stripe_lengths) {
            return Err(DiskError::Invalid(
                "the stripes that arrived do not fit the segment's layout".to_owned(),
            ));
        }
        if segment.checksums.get(usize::from(self.id.index)) != Some(&self.table.column_checksum())
        {
            return Err(DiskError::Invalid(
                "the bytes that arrived do not match the column's write-time checksum".to_owned(),
            ));
        }
        let footer = format::seal(&ColumnFooter { cluster: self.cluster, id: self.id, segment });
        self.draft.append([self.table.as_bytes(), &footer])?;
        self.draft.commit()
    }
}

/// What has been read of a file's sub-chunks.
#[derive(Debug, Clone, Copy, Default)]
pub struct Reads {
    pub bytes: u64,
    pub requests: u64,
}

/// Opening a column reads the end of its envelope, the rest of that, and its checksum table.
pub const OPENING_REQUESTS: u64 = 3;

/// A stored column whose footer and checksum table have been verified.
pub struct ColumnFile {
    file: File,
    footer: ColumnFooter,
    table: ChecksumTable,
    metadata_bytes: u64,
}

impl ColumnFile {
    pub(crate) fn open(disk: &Disk, id: ColumnId) -> Result<Self> {
        let column =
            disk.open_file(FileId::Column(id)).and_then(Self::from_file).and_then(|column| {
                let right = (column.footer.id, column.footer.cluster) == (id, disk.cluster());
                if right { Ok(column) } else { Err(DiskError::damaged("it holds another column")) }
            });
        disk.noting(FileId::Column(id), column)
    }

    /// Whatever the file holds, this allocates no more than the file's length.
    pub fn from_file(file: File) -> Result<Self> {
        // Readahead would fetch the very sub-chunks that a projection skips.
        advise(&file, Advice::Random, 0, 0);
        let length = file.metadata().map_err(DiskError::reading)?.len();
        let read_before = |end: u64, count: usize| {
            let start = end
                .checked_sub(count as u64)
                .ok_or_else(|| DiskError::damaged("it is too short"))?;
            let mut bytes = vec![0; count];
            file.read_exact_at(&mut bytes, start).map_err(DiskError::reading)?;
            Ok::<_, DiskError>(bytes)
        };
        let tail = read_before(length, TAIL_BYTES)?;
        let envelope_bytes =
            format::envelope_bytes(tail.last_chunk().expect("the tail was read whole"))?;
        let body = read_before(length - TAIL_BYTES as u64, envelope_bytes - TAIL_BYTES)?;
        let footer: ColumnFooter = format::unseal(&[body, tail].concat())?;

        let geometry = footer.segment.geometry;
        let metadata_bytes = (ChecksumTable::bytes_for(geometry) + envelope_bytes) as u64;
        if geometry.column_bytes() + metadata_bytes != length {
            return Err(DiskError::damaged("its length is wrong"));
        }
        let table = ChecksumTable::from_bytes(read_before(
            length - envelope_bytes as u64,
            ChecksumTable::bytes_for(geometry),
        )?);
        if footer.segment.checksums.get(usize::from(footer.id.index))
            != Some(&table.column_checksum())
        {
            return Err(DiskError::damaged("its checksum table fails its checksum"));
        }
        Ok(Self { file, footer, table, metadata_bytes })
    }

    /// Reads a whole column from the device and verifies it.
    pub(crate) fn check(disk: &Disk, id: ColumnId) -> Result<SegmentDescription> {
        let column = Self::open(disk, id)?;
        column.evict();
        for stripe in 0..column.geometry().stripes() {
            disk.noting(FileId::Column(id), column.read(stripe))?;
        }
        column.evict();
        Ok(column.footer.segment)
    }

    pub fn description(&self) -> &SegmentDescription {
        &self.footer.segment
    }

    pub(crate) fn table(&self) -> &ChecksumTable {
        &self.table
    }

    /// What opening it read.
    pub(crate) fn metadata_bytes(&self) -> u64 {
        self.metadata_bytes
    }

    /// All of `stripe`, verified.
    pub fn read(&self, stripe: usize) -> Result<Vec<u8>> {
        self.read_runs(stripe, std::slice::from_ref(&(0..self.geometry().sub_chunks())))
    }

    /// The bytes of `slice`, their proof, and what was read for them.
    pub(crate) fn slice(&self, slice: &Slice) -> Result<(Vec<u8>, Proof, Reads)> {
        let invalid = |error: Invalid| DiskError::Invalid(error.0);
        slice.check(self.geometry()).map_err(invalid)?;
        let runs = runs_of(&slice.sub_chunks(self.geometry()));
        let read = self.read_runs(slice.stripe, &runs)?;
        let (data, proof) = slice.cut(self.geometry(), &self.table, &read).map_err(invalid)?;
        Ok((data, proof, Reads { bytes: read.len() as u64, requests: runs.len() as u64 }))
    }

    /// Has the system start on `stripe`.
    pub(crate) fn prefetch(&self, stripe: usize) {
        let range = self.geometry().column_range(stripe);
        read_ahead(&self.file, range.start as u64, range.len() as u64);
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    /// `bytes` must be whole sub-chunks, from `offset` of the column on.
    pub(crate) fn verify(&self, offset: usize, bytes: &[u8]) -> Result<()> {
        let geometry = self.geometry();
        for (position, range) in geometry.sub_chunks_of(offset..offset + bytes.len()) {
            if !self.table.matches(position, &bytes[range.start - offset..range.end - offset]) {
                return Err(DiskError::Damaged(format!(
                    "sub-chunk {} of stripe {} of {} fails its checksum",
                    position % geometry.sub_chunks(),
                    position / geometry.sub_chunks(),
                    self.footer.id
                )));
            }
        }
        Ok(())
    }

    /// Drops the file from the system's cache, so that the next read comes from the device.
    pub(crate) fn evict(&self) {
        advise(&self.file, Advice::DontNeed, 0, 0);
    }

    pub(crate) fn geometry(&self) -> Geometry {
        self.footer.segment.geometry
    }

    fn read_runs(&self, stripe: usize, runs: &[std::ops::Range<usize>]) -> Result<Vec<u8>> {
        let geometry = self.geometry();
        if stripe >= geometry.stripes() {
            return Err(DiskError::Invalid(format!("the column has no stripe {stripe}")));
        }
        let size = geometry.sub_chunk_bytes(stripe);
        let mut bytes = Vec::with_capacity(runs.iter().map(|run| run.len() * size).sum());
        for run in runs {
            let offset = geometry.column_offset(stripe) + (run.start * size) as u64;
            let start = bytes.len();
            append_from(&self.file, offset, run.len() * size, &mut bytes)
                .map_err(DiskError::reading)?;
            self.verify(offset as usize, &bytes[start..])?;
        }
        Ok(bytes)
    }
}

fn runs_of(sub_chunks: &[usize]) -> Vec<std::ops::Range<usize>> {
    sub_chunks.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len()).collect()
}

/// Appends `length` bytes of `file`. What fills the buffer is read without zeroing it first.
fn append_from(file: &File, offset: u64, length: usize, bytes: &mut Vec<u8>) -> io::Result<()> {
    let start = bytes.len();
    if start + length == bytes.capacity() {
        // Whatever a failed or short read leaves is read again below.
        rustix::io::pread(file, rustix::buffer::spare_capacity(bytes), offset).ok();
    }
    let filled = bytes.len();
    bytes.resize(start + length, 0);
    file.read_exact_at(&mut bytes[filled..], offset + (filled - start) as u64)
}

#[cfg(test)]
mod tests {
    use futures::StreamExt;
    use regrow_types::SegmentId;

    use super::*;
    use crate::long_read::LongRead;

    const ID: ColumnId = ColumnId { segment: SegmentId([3; 16]), index: 0, generation: 1 };

    /// A column of one short stripe of four sub-chunks, ready to be sealed.
    fn written(root: &std::path::Path) -> (Arc<Disk>, ColumnWriter, SegmentDescription) {
        let disk = Disk::open(root, "a".parse().unwrap(), None).unwrap();
        let mut writer = ColumnWriter::create(&disk, ID, Fence::default(), 4, 0, false).unwrap();
        writer.write(&bytes::Bytes::from("aabbccdd").into()).unwrap();
        let geometry = Geometry::full(4, 2, 4, 0).shortened_to(16);
        let description = SegmentDescription {
            code: vec![9],
            geometry,
            checksums: vec![writer.table.column_checksum(), 0, 0, 0],
        };
        (disk, writer, description)
    }

    #[test]
    fn a_column_that_differs_from_its_write_time_checksum_is_not_stored() {
        let root = tempfile::tempdir().unwrap();
        let (disk, writer, mut description) = written(root.path());
        description.checksums[0] ^= 1;
        assert!(matches!(writer.seal(description), Err(DiskError::Invalid(_))));
        assert!(matches!(ColumnFile::open(&disk, ID), Err(DiskError::Missing)));
    }

    #[tokio::test]
    async fn a_helper_reads_and_verifies_only_its_share() {
        let root = tempfile::tempdir().unwrap();
        let (disk, writer, description) = written(root.path());
        writer.seal(description).unwrap();
        let file = File::options().write(true).open(FileId::Column(ID).path(root.path()));
        file.unwrap().write_all_at(b"X", 0).unwrap();
        let read = async |ranges| {
            let read = LongRead::new(ColumnFile::open(&disk, ID).unwrap(), ranges);
            read.batches().boxed().next().await.unwrap()
        };
        let batch = read(vec![2..4, 6..8]).await.unwrap();
        assert_eq!((batch.pieces.concat(), batch.reads.bytes), (b"bbdd".to_vec(), 4));
        assert!(matches!(read(vec![1..4, 6..8]).await, Err(DiskError::Damaged(_))));
    }

    #[test]
    fn every_flipped_bit_and_every_truncation_is_noticed() {
        let root = tempfile::tempdir().unwrap();
        let (disk, writer, description) = written(root.path());
        writer.seal(description).unwrap();
        let read = || ColumnFile::open(&disk, ID)?.read(0);
        assert_eq!(read().unwrap(), b"aabbccdd");
        let path = FileId::Column(ID).path(root.path());
        let good = std::fs::read(&path).unwrap();
        let flips = (0..good.len() * 8).map(|bit| {
            let mut bad = good.clone();
            bad[bit / 8] ^= 1 << (bit % 8);
            bad
        });
        for bad in flips.chain((0..good.len()).map(|length| good[..length].to_vec())) {
            File::options()
                .write(true)
                .open(&path)
                .and_then(|file| file.write_all_at(&bad, 0).and(file.set_len(bad.len() as u64)))
                .unwrap();
            assert!(matches!(read(), Err(DiskError::Damaged(_))), "{bad:?}");
        }
    }
}
