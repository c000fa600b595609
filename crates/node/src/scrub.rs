//! Reads every file and verifies it, so that damage is found before the file is needed.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use crate::column::ColumnFile;
use crate::disk::{Disk, blocking};
use crate::error::{DiskError, Result};
use crate::files::FileId;

/// The least that the background scrub charges for a step, since each costs the disk a seek.
const LEAST_STEP_BYTES: u64 = 64 << 10;
const RETRY_PAUSE: Duration = Duration::from_secs(10);

/// One pass over the disk, a stripe or a record at a time.
pub struct Pass {
    disk: Arc<Disk>,
    /// The last file that was begun.
    position: Option<FileId>,
    /// Whether that file had been found damaged before, and so is no news.
    was_damaged: bool,
    column: Option<(ColumnFile, usize)>,
}

#[derive(Debug, Default, Clone, Copy)]
pub struct Step {
    pub bytes: u64,
    pub damaged_files: u64,
}

impl Pass {
    pub fn new(disk: Arc<Disk>, after: Option<FileId>) -> Self {
        Self { disk, position: after, was_damaged: false, column: None }
    }

    /// Verifies a little more. `None` at the end.
    pub async fn step(mut self) -> Result<Option<(Step, Self)>> {
        blocking(move || match self.verify_next() {
            Ok(bytes) => {
                self.disk.scrubbed_bytes.fetch_add(bytes.unwrap_or(0), Ordering::Relaxed);
                Ok(bytes.map(|bytes| (Step { bytes, damaged_files: 0 }, self)))
            }

            // It may just have been deleted. If it is needed, the listing shows the coordinator.
            Err(DiskError::Missing) => Ok(Some((Step::default(), self))),
            Err(error) if error.is_of_file() => {
                Ok(Some((Step { bytes: 0, damaged_files: u64::from(!self.was_damaged) }, self)))
            }
            Err(error) => Err(error),
        })
        .await
    }

    fn verify_next(&mut self) -> Result<Option<u64>> {
        if let Some((column, stripe)) = self.column.take()
            && let Some(id) = self.position
        {
            let _task = self.disk.health.begin(id);
            let bytes = self.disk.noting(id, column.read(stripe))?.len() as u64;
            if stripe + 1 < column.description().geometry.stripes() {
                self.column = Some((column, stripe + 1));
            } else {
                column.evict();
                self.disk.note_intact(id);
            }
            return Ok(Some(bytes));
        }
        let Some(&(id, entry)) = self.disk.index.page(None, self.position, 1)?.first() else {
            return Ok(None);
        };
        self.position = Some(id);
        self.was_damaged = entry.damaged;
        let _task = self.disk.health.begin(id);
        // A file that was found damaged is read again, since the error may have passed.
        match id {
            FileId::Record(record) => Ok(Some(self.disk.read_record(record)?.len() as u64)),
            FileId::Column(id) => {
                let column = ColumnFile::open(&self.disk, id)?;
                column.evict();
                Ok(Some(self.column.insert((column, 0)).0.metadata_bytes()))
            }
        }
    }
}

/// Scrubs again and again. The index notes the position, or between passes the time when the last
/// one ended, so restarts neither repeat nor postpone the work.
pub async fn in_background(
    disk: Arc<Disk>,
    bytes_per_second: u64,
    interval: Duration,
) -> Infallible {
    if bytes_per_second == 0 {
        return std::future::pending().await;
    }
    loop {
        if let Err(error) = scheduled_pass(&disk, bytes_per_second, interval).await {
            tracing::warn!(%error, "the background scrub was interrupted");
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}

/// When the last pass ended, as a time since 1970. `None` while a pass is under way.
pub fn end_of_pass(note: &[u8]) -> Option<Duration> {
    Some(Duration::from_millis(u64::from_le_bytes(note.try_into().ok()?)))
}

async fn scheduled_pass(disk: &Arc<Disk>, bytes_per_second: u64, interval: Duration) -> Result<()> {
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let set_note = |note: Vec<u8>| {
        let disk = disk.clone();
        blocking(move || disk.index.set_note(&note))
    };
    let reader = disk.clone();
    let note = blocking(move || reader.index.note()).await?;
    if let Some(ended) = end_of_pass(&note) {
        let since = now().saturating_sub(ended);
        tokio::time::sleep(interval.saturating_sub(since)).await;
    }
    let mut pass = Pass::new(disk.clone(), FileId::from_key(&note));
    while let Some((step, rest)) = pass.step().await? {
        pass = rest;
        let is_between_files = pass.column.is_none();
        if is_between_files && let Some(id) = pass.position {
            set_note(id.key()).await?;
        }
        tokio::time::sleep(Duration::from_secs_f64(
            step.bytes.max(LEAST_STEP_BYTES) as f64 / bytes_per_second as f64,
        ))
        .await;
    }
    set_note((now().as_millis() as u64).to_le_bytes().to_vec()).await
}
