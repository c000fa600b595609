//! Sorted tables in files without names, for whatever grows with the size of the store.
//!
//! A table is filled in any order, sorted once, and then only read. Its rows come in groups, and no
//! group's key may be the start of another's. A small table never touches the disk.

use std::borrow::Cow;
use std::convert::Infallible;
use std::io;
use std::marker::PhantomData;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use regrow_cluster::{Error, Result};
use regrow_segment::slowly;
use regrow_types::checksum::Crc64;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::SpooledTempFile;

/// So much is sorted in memory, and becomes one file.
const RUN_BYTES: usize = 32 << 20;
const MOST_RUNS: usize = 200;
const SMALL_BYTES: usize = 1 << 20;
const GROUPS_AT_A_TIME: usize = 64;

pub type Rows<'a, T> = Box<dyn Iterator<Item = Result<T>> + Send + 'a>;

fn failed(cause: impl ToString) -> Error {
    let cause = cause.to_string();
    Error::Exhausted(format!(
        "a recovery sorts what it finds in the coordinator's --data, which has failed: {cause}"
    ))
}

/// The directory for the files.
#[derive(Clone)]
pub struct Scratch(pub Arc<Path>);

impl grenad::ChunkCreator for Scratch {
    type Chunk = SpooledTempFile;
    type Error = io::Error;

    fn create(&self) -> io::Result<SpooledTempFile> {
        Ok(tempfile::spooled_tempfile_in(SMALL_BYTES, &self.0))
    }
}

struct KeepFirst;

impl grenad::MergeFunction for KeepFirst {
    type Error = Infallible;

    fn merge<'a>(
        &self,
        _: &[u8],
        values: &[Cow<'a, [u8]>],
    ) -> std::result::Result<Cow<'a, [u8]>, Infallible> {
        Ok(values[0].clone())
    }
}

/// Nothing else would notice a disk that gives other bytes back.
fn checksum(key: &[u8], value: &[u8]) -> [u8; 8] {
    let mut checksum = Crc64::default();
    [key, value].iter().for_each(|part| checksum.update(part));
    checksum.value().to_le_bytes()
}

/// A table that is being filled.
pub struct Sorter<Row> {
    scratch: Scratch,
    sorter: grenad::Sorter<KeepFirst, Scratch>,
    /// Any insert may take long, so they are made in batches.
    waiting: Vec<(Vec<u8>, Vec<u8>)>,
    waiting_bytes: usize,
    rows: PhantomData<fn() -> Row>,
}

impl<Row: Serialize> Sorter<Row> {
    pub fn new(scratch: &Scratch) -> Self {
        let mut builder = grenad::Sorter::builder(KeepFirst).chunk_creator(scratch.clone());
        builder.dump_threshold(RUN_BYTES).max_nb_chunks(MOST_RUNS);
        Self {
            scratch: scratch.clone(),
            sorter: builder.build(),
            waiting: Vec::new(),
            waiting_bytes: 0,
            rows: PhantomData,
        }
    }

    /// A group is in the order of `member`. Of several rows for one member, the first stays.
    pub fn add(&mut self, group: &[u8], member: &[u8], row: &Row) -> Result<()> {
        let key = [group, member].concat();
        let mut value = postcard::to_stdvec(&(group.len(), row)).map_err(failed)?;
        value.extend(checksum(&key, &value));
        self.waiting_bytes += key.len() + value.len();
        self.waiting.push((key, value));
        if self.waiting_bytes >= SMALL_BYTES {
            slowly(|| self.insert_waiting())?;
        }
        Ok(())
    }

    fn insert_waiting(&mut self) -> Result<()> {
        self.waiting_bytes = 0;
        let mut waiting = self.waiting.drain(..);
        waiting.try_for_each(|(key, value)| self.sorter.insert(key, value)).map_err(failed)
    }

    pub fn sort(mut self) -> Result<Table<Row>> {
        slowly(|| {
            self.insert_waiting()?;
            let file = grenad::ChunkCreator::create(&self.scratch).map_err(failed)?;
            let mut writer = grenad::Writer::new(file);
            self.sorter.write_into_stream_writer(&mut writer).map_err(failed)?;
            let reader = grenad::Reader::new(writer.into_inner().map_err(failed)?);
            let cursor = reader.and_then(grenad::Reader::into_cursor).map_err(failed)?;
            Ok(Table { cursor: Mutex::new(cursor), rows: PhantomData })
        })
    }
}

pub struct Table<Row> {
    cursor: Mutex<grenad::ReaderCursor<SpooledTempFile>>,
    rows: PhantomData<fn() -> Row>,
}

impl<Row: DeserializeOwned + Send> Table<Row> {
    /// Shows `visit` each row from `start` on, with the key of its group, until it returns false.
    fn visit(&self, start: &[u8], mut visit: impl FnMut(&[u8], Row) -> bool) -> Result<()> {
        let mut cursor = self.cursor.lock();
        let mut next = cursor.move_on_key_greater_than_or_equal_to(start).map_err(failed)?;
        while let Some((key, value)) = next {
            let intact = value.split_last_chunk().filter(|(row, sum)| checksum(key, row) == **sum);
            let (row, _) = intact.ok_or_else(|| failed("its disk gave other bytes back"))?;
            let (group_bytes, row): (usize, Row) = postcard::from_bytes(row).map_err(failed)?;
            if !visit(&key[..group_bytes], row) {
                break;
            }
            next = cursor.move_on_next().map_err(failed)?;
        }
        Ok(())
    }

    /// The rows of a group, or of all groups whose keys start with `prefix`.
    pub fn get(&self, prefix: &[u8]) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        self.visit(prefix, |group, row| {
            group.starts_with(prefix).then(|| rows.push(row)).is_some()
        })?;
        Ok(rows)
    }

    /// Some groups from `start` on. It leaves the key of the next in `following`.
    fn page(&self, start: &[u8], following: &mut Option<Vec<u8>>) -> Result<Vec<Vec<Row>>> {
        let mut groups = Vec::<Vec<Row>>::new();
        let mut last = Vec::new();
        self.visit(start, |group, row| {
            let is_full = groups.len() == GROUPS_AT_A_TIME;
            match groups.last_mut().filter(|_| last == group) {
                Some(rows) => rows.push(row),
                None if is_full => *following = Some(group.to_vec()),
                None => {
                    groups.push(vec![row]);
                    last = group.to_vec();
                }
            }
            following.is_none()
        })?;
        Ok(groups)
    }

    /// All groups, in the order of their keys. None is empty.
    pub fn groups(&self) -> Rows<'_, Vec<Row>> {
        let mut start = Some(Vec::new());
        let pages = std::iter::from_fn(move || {
            Some(match self.page(&start.take()?, &mut start) {
                Ok(groups) => groups.into_iter().map(Ok).collect(),
                Err(error) => vec![Err(error)],
            })
        });
        Box::new(pages.flatten())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn a_table_of_several_runs_agrees_with_a_map() {
        let directory = tempfile::tempdir().unwrap();
        let mut sorter = Sorter::new(&Scratch(directory.path().into()));
        let mut map = BTreeMap::<u16, BTreeMap<u8, String>>::new();
        let mut random = fastrand::Rng::with_seed(24);
        for count in 0..3 * RUN_BYTES / 20_000 {
            let (group, member) = (random.u16(..1000) * 2, random.u8(..4));
            let row = count.to_string() + &" ".repeat(20_000);
            sorter.add(&group.to_be_bytes(), &[member], &row).unwrap();
            map.entry(group).or_default().entry(member).or_insert(row);
        }
        let table = sorter.sort().unwrap();
        let rows =
            |group| Vec::from_iter(map.get(&group).into_iter().flatten().map(|it| it.1.clone()));
        assert!(table.groups().map(Result::unwrap).eq(map.keys().copied().map(rows)));
        assert!((0..2001u16).all(|group| table.get(&group.to_be_bytes()).unwrap() == rows(group)));
        assert_eq!(directory.path().read_dir().unwrap().count(), 0);
    }

    #[test]
    fn a_directory_that_takes_no_file_is_named() {
        let mut sorter = Sorter::new(&Scratch(Path::new("/dev/null/none").into()));
        sorter.add(b"a", b"", &" ".repeat(2 * SMALL_BYTES)).unwrap();
        assert!(sorter.sort().is_err_and(|error| error.to_string().contains("--data")));
    }
}
