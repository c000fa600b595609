//! Where each segment's columns are, and how one comes to be somewhere else.

use std::collections::BTreeMap;

use futures::future::try_join_all;
use regrow_types::{ColumnId, ColumnIndex, DiskId, SegmentId};

use crate::garbage::File;
use crate::rows::{self, Held, Job, JobDetails, Placement, Segment, Shape, Tally, Trash, Usage};
use crate::store::Transaction;
use crate::{Catalog, PAGE, Result, Stored, keys};

/// Columns of one segment that have been synced to new places.
#[derive(Debug, Clone)]
pub struct Move {
    pub segment: SegmentId,
    pub targets: Vec<(ColumnId, DiskId)>,
    pub crowded: bool,
    /// What it adds to its job.
    pub tally: Tally,
    pub absence_bytes: u64,
}

impl Move {
    /// How many of `moves`, from the front, fit one transaction beside their job.
    pub fn batch(moves: &[Self]) -> usize {
        // The segment and its crowded mark; for each column two holders, two trash rows, one loss.
        let mut room = Transaction::most_steps(1) - 4;
        for (count, next) in moves.iter().enumerate() {
            let writes = 2 + 5 * next.targets.len();
            if writes > room {
                return count;
            }
            room -= writes;
        }
        moves.len()
    }
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.columns_rebuilt += other.columns_rebuilt;
        self.columns_decoded += other.columns_decoded;
        self.rebuilt_bytes += other.rebuilt_bytes;
        self.rs_baseline_bytes += other.rs_baseline_bytes;
        self.bound_bytes += other.bound_bytes;
        self.columns_moved += other.columns_moved;
        self.moved_bytes += other.moved_bytes;
    }
}

impl Placement {
    /// Of a column that is on no disk.
    pub const NOWHERE: Self = Self { disk: DiskId([0; 8]), generation: 0, lost: true };
}

impl Segment {
    pub fn is_sealed(&self) -> bool {
        !self.checksums.is_empty()
    }

    pub fn parity_columns(&self) -> usize {
        self.columns.len() - self.geometry.data_columns()
    }

    pub fn shape(&self) -> Shape {
        Shape {
            data_columns: self.geometry.data_columns(),
            parity_columns: self.parity_columns(),
            sub_chunks: self.geometry.sub_chunks(),
        }
    }

    pub fn column_id(&self, index: ColumnIndex) -> ColumnId {
        ColumnId {
            segment: self.id,
            index: index as u8,
            generation: self.columns[index].generation,
        }
    }

    /// Whether its checksums are known. A recovery that finds no column of a segment leaves zeros.
    pub fn is_described(&self) -> bool {
        self.checksums.iter().any(|&checksum| checksum != 0)
    }

    pub fn places(&self, column: ColumnId, disk: DiskId) -> bool {
        let placement = self.columns.get(usize::from(column.index));
        placement
            .is_some_and(|placed| placed.disk == disk && placed.generation == column.generation)
    }

    /// What it adds to its pool's usage.
    pub(crate) fn usage(&self, sign: i64) -> Usage {
        let bytes = (self.geometry.column_bytes() * self.columns.len() as u64) as i64;
        Usage {
            stored_bytes: self
                .is_sealed()
                .then_some((self.shape(), sign * bytes))
                .into_iter()
                .collect(),
            ..Usage::default()
        }
    }

    /// The row itself and its index entries.
    fn rows(&self) -> BTreeMap<Vec<u8>, Vec<u8>> {
        let mut all = BTreeMap::from([(keys::join(keys::SEGMENTS, self.id.0), rows::encode(self))]);
        for (index, &placement) in (0..).zip(&self.columns) {
            let parity_columns = self.parity_columns() as u8;
            let bytes = self.geometry.column_bytes() as u32;
            let held = rows::encode(&Held {
                index,
                placement,
                data_columns: self.geometry.data_columns() as u8,
                parity_columns,
                bytes,
                sealed: self.is_sealed(),
            });
            if placement.lost && self.is_sealed() {
                all.insert([keys::LOST, &self.id.0, &[index]].concat(), held.clone());
            }
            if placement.disk != DiskId::default() {
                all.insert(keys::join(&keys::held(placement.disk), self.id.0), held);
            }
        }
        all.extend(
            (self.crowded && self.is_sealed())
                .then(|| (keys::join(keys::CROWDED, self.id.0), rows::encode(&()))),
        );
        all
    }
}

impl Transaction {
    /// Writes a change of a segment. A placement that ends is put in the trash.
    pub(crate) fn change_segment(&mut self, old: Option<&Segment>, new: Option<&Segment>) {
        self.replace(
            old.map(Segment::rows).unwrap_or_default(),
            new.map(Segment::rows).unwrap_or_default(),
        );
        for (segment, sign) in [(old, -1), (new, 1)] {
            segment.inspect(|segment| self.count(segment.pool, segment.usage(sign)));
        }
        let Some(old) = old else { return };
        for (index, was) in old.columns.iter().enumerate() {
            if was.disk == DiskId::default() {
                continue;
            }
            let now = new.map(|new| new.columns[index]);
            let stays =
                now.is_some_and(|now| now.disk == was.disk && now.generation == was.generation);
            if !stays {
                self.put(File::Column(old.column_id(index)).key(was.disk), &Trash::Column);
            }
        }
    }
}

impl Catalog {
    pub async fn segment(&self, id: SegmentId) -> Result<Option<Segment>> {
        Ok(self.get(&keys::join(keys::SEGMENTS, id.0)).await?.map(|stored| stored.row))
    }

    /// A page of all segments.
    pub async fn segments(&self, after: Option<SegmentId>) -> Result<Vec<Segment>> {
        let page = self.scan(keys::SEGMENTS, after.as_ref().map(|id| &id.0[..]), PAGE).await?;
        Ok(page.into_iter().map(|(_, segment)| segment.row).collect())
    }

    /// Adds a segment, unless the catalog has it. A column that is in the trash stays there.
    pub async fn restore_segment(&self, segment: &Segment) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            // It may have been thought unused.
            transaction.delete(keys::join(keys::UNUSED, segment.id.0));
            if self
                .watch::<Segment>(&mut transaction, &keys::join(keys::SEGMENTS, segment.id.0))
                .await?
                .is_none()
            {
                let mut segment = segment.clone();
                for index in 0..segment.columns.len() {
                    let key =
                        File::Column(segment.column_id(index)).key(segment.columns[index].disk);
                    if self.watch::<Trash>(&mut transaction, &key).await?.is_some() {
                        segment.columns[index] = Placement::NOWHERE;
                    }
                }
                transaction.change_segment(None, Some(&segment));
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    pub async fn count_segments(&self) -> Result<u64> {
        self.store.count(keys::SEGMENTS).await
    }

    /// A page of the columns that are placed on `disk`.
    pub async fn held(
        &self,
        disk: DiskId,
        after: Option<SegmentId>,
    ) -> Result<Vec<(SegmentId, Stored<Held>)>> {
        let page = self.scan(&keys::held(disk), after.as_ref().map(|id| &id.0[..]), PAGE).await?;
        page.into_iter().map(|(rest, held)| Ok((SegmentId(keys::id(&rest)?), held))).collect()
    }

    /// A page of the columns that are known to be lost.
    pub async fn lost(
        &self,
        after: Option<(SegmentId, u8)>,
    ) -> Result<Vec<(SegmentId, Stored<Held>)>> {
        let after = after.map(|(segment, index)| keys::join(&segment.0, [index]));
        let page = self.scan(keys::LOST, after.as_deref(), PAGE).await?;
        page.into_iter().map(|(rest, held)| Ok((SegmentId(keys::id(&rest)?), held))).collect()
    }

    pub async fn has_lost(&self) -> Result<bool> {
        self.has_any(keys::LOST).await
    }

    /// A page of the segments that bend the zone rule.
    pub async fn crowded(&self, after: Option<SegmentId>) -> Result<Vec<SegmentId>> {
        let page = self.scan::<()>(keys::CROWDED, after.as_ref().map(|id| &id.0[..]), PAGE).await?;
        page.into_iter().map(|(rest, _)| Ok(SegmentId(keys::id(&rest)?))).collect()
    }

    pub async fn count_crowded(&self) -> Result<u64> {
        self.store.count(keys::CROWDED).await
    }

    pub async fn set_crowded(&self, id: SegmentId, crowded: bool) -> Result<()> {
        self.change_segment(id, |segment| segment.crowded = crowded).await.map(drop)
    }

    /// Notes whether a column is gone or damaged, unless it has moved since. Returns whether that is news.
    pub async fn set_lost(&self, column: ColumnId, disk: DiskId, lost: bool) -> Result<bool> {
        self.change_segment(column.segment, |segment| {
            if segment.places(column, disk) {
                segment.columns[usize::from(column.index)].lost = lost;
            }
        })
        .await
    }

    /// Changes a sealed segment. Returns whether anything changed.
    async fn change_segment(&self, id: SegmentId, change: impl Fn(&mut Segment)) -> Result<bool> {
        let build = || async {
            let mut transaction = Transaction::default();
            if let Some(old) = self.watch_sealed(&mut transaction, id).await? {
                let mut new = old.clone();
                change(&mut new);
                transaction.change_segment(Some(&old), Some(&new));
            }
            Ok((transaction, ()))
        };
        Ok(self.transact(build).await?.revision != 0)
    }

    pub(crate) async fn watch_sealed(
        &self,
        transaction: &mut Transaction,
        id: SegmentId,
    ) -> Result<Option<Segment>> {
        let segment = self.watch::<Segment>(transaction, &keys::join(keys::SEGMENTS, id.0)).await?;
        Ok(segment.map(|stored| stored.row).filter(Segment::is_sealed))
    }

    /// Lists where columns are about to be rebuilt, before any can exist, under a new generation.
    /// `None` if the segment is gone.
    pub async fn begin_move(
        &self,
        id: SegmentId,
        targets: &[(ColumnIndex, DiskId)],
        epoch: u64,
    ) -> Result<Option<Stored<u32>>> {
        let build = || async {
            let mut transaction = Transaction::default();
            let Some(old) = self.watch_sealed(&mut transaction, id).await? else {
                return Ok((transaction, None));
            };
            let generation = old.generation + 1;
            transaction.change_segment(Some(&old), Some(&Segment { generation, ..old.clone() }));
            for &(index, disk) in targets {
                transaction.put(
                    File::Column(ColumnId { segment: id, index: index as u8, generation })
                        .key(disk),
                    &Trash::Pending { epoch },
                );
            }
            Ok((transaction, Some(generation)))
        };
        let Stored { row, revision } = self.transact(build).await?;
        Ok(row.map(|row| Stored { row, revision }))
    }

    /// Gives up a move that will never be committed.
    pub async fn abandon_move(&self, targets: &[(ColumnId, DiskId)]) -> Result<()> {
        let mut transaction = Transaction::default();
        targets.iter().for_each(|&(column, disk)| {
            transaction.put(File::Column(column).key(disk), &Trash::Column)
        });
        self.write(transaction).await
    }

    /// Switches the columns to their new places and saves the job, with their tallies added, all at
    /// once: a job's counts are exact whenever it is interrupted. A move that no longer fits its
    /// segment is given up, and one that was already committed is skipped. Returns the saved job.
    pub async fn commit_moves(
        &self,
        moves: &[Move],
        job: &Job,
        details: Option<&JobDetails>,
    ) -> Result<Job> {
        let build = || async {
            let mut transaction = Transaction::default();
            let mut job = job.clone();
            let builds = Vec::from_iter(moves.iter().map(|next| async move {
                let mut own = Transaction::default();
                self.apply_move(&mut own, next).await.map(|is_made| (own, is_made))
            }));
            for (next, (own, is_made)) in moves.iter().zip(try_join_all(builds).await?) {
                transaction.append(own);
                if is_made {
                    job.tally += next.tally;
                    job.absence_bytes += next.absence_bytes;
                }
            }
            transaction.put_job(&job, details);
            Ok((transaction, job))
        };
        Ok(self.transact(build).await?.row)
    }

    async fn apply_move(&self, transaction: &mut Transaction, next: &Move) -> Result<bool> {
        let old = self.watch_sealed(transaction, next.segment).await?;
        let mut new = old.clone();
        for &(column, disk) in &next.targets {
            let trash = self.watch::<Trash>(transaction, &File::Column(column).key(disk)).await?;
            let placement = Placement { disk, generation: column.generation, lost: false };
            let index = usize::from(column.index);
            if !matches!(trash, Some(Stored { row: Trash::Pending { .. }, .. })) {
                // A commit whose answer was lost has removed the row. The job was saved with it, but
                // the caller's copy of the job lacks the tally.
                return Ok(old.is_some_and(|old| old.columns[index] == placement));
            }
            let is_open = self.watch_open(transaction, disk, false).await?;
            let Some(segment) = &mut new else { continue };
            let mut columns = segment.columns.iter().enumerate();
            let holds_another =
                columns.any(|(other, placed)| other != index && placed.disk == disk);
            if is_open && !holds_another {
                segment.columns[index] = placement;
                segment.crowded = next.crowded;
            } else {
                new = None;
            }
        }
        for &(column, disk) in &next.targets {
            let key = File::Column(column).key(disk);
            if new.is_some() {
                transaction.delete(key)
            } else {
                transaction.put(key, &Trash::Column)
            }
        }
        if new.is_some() {
            transaction.change_segment(old.as_ref(), new.as_ref());
        }
        Ok(new.is_some())
    }
}
