//! A file without a name, for the part of a stripe that a slow client has sent so far.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use regrow_types::checksum::Crc64;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

/// The catalog may be on the same disk, and needs its room more. A small disk keeps a quarter free.
const KEPT_FREE_BYTES: u64 = 64 << 20;
const FAULT_SHOWN_FOR: Duration = Duration::from_secs(600);

/// Where spools are made. The default makes none.
#[derive(Default)]
pub struct Spools {
    place: Option<(Arc<Path>, Arc<Semaphore>)>,
    last_failure: Mutex<Option<(Instant, String)>>,
}

#[derive(Default, Clone)]
pub struct Spool {
    file: Option<Arc<(File, OwnedSemaphorePermit)>>,
    bytes: usize,
    /// Nothing else would notice a disk that gives other bytes back.
    checksum: Crc64,
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}

fn check_room(directory: &Path) -> io::Result<()> {
    let system = rustix::fs::statvfs(directory)?;
    let kept_bytes = KEPT_FREE_BYTES.min(system.f_blocks * system.f_frsize / 4);
    if system.f_bavail * system.f_frsize < kept_bytes {
        return Err(io::Error::new(io::ErrorKind::StorageFull, "its disk is nearly full"));
    }
    Ok(())
}

impl Spools {
    pub fn new(directory: &Path, most_files: usize) -> Self {
        let place = (directory.into(), Semaphore::new(most_files).into());
        Self { place: Some(place), ..Self::default() }
    }

    /// A recent failure, as a sentence for the operator.
    pub fn fault(&self) -> Option<String> {
        let (when, cause) = self.last_failure.lock().clone()?;
        (when.elapsed() < FAULT_SHOWN_FOR).then(|| {
            format!("slow uploads may be refused: the coordinator's --data could not take one, since {cause}")
        })
    }

    /// After a failure `spool` is as it was.
    pub(crate) async fn append(&self, spool: &mut Spool, pieces: Vec<Bytes>) -> io::Result<()> {
        let (directory, files) = self.place.clone().ok_or(io::ErrorKind::Unsupported)?;
        let before = spool.clone();
        let outcome = blocking(move || before.with(&pieces, &directory, files)).await;
        *spool = outcome.inspect_err(|error| {
            *self.last_failure.lock() = Some((Instant::now(), error.to_string()));
        })?;
        Ok(())
    }
}

impl Spool {
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    fn with(
        mut self,
        pieces: &[Bytes],
        directory: &Path,
        files: Arc<Semaphore>,
    ) -> io::Result<Self> {
        check_room(directory)?;
        let file = match self.file.take() {
            Some(file) => file,
            None => {
                let turn = files.try_acquire_owned().map_err(|_| {
                    io::Error::other("uploads have all of their share of its limit of open files")
                })?;
                (tempfile::tempfile_in(directory)?, turn).into()
            }
        };
        for piece in pieces {
            file.0.write_all_at(piece, self.bytes as u64)?;
            self.checksum.update(piece);
            self.bytes += piece.len();
        }
        Ok(Self { file: Some(file), ..self })
    }

    pub async fn read(self) -> io::Result<Bytes> {
        blocking(move || {
            let mut data = vec![0; self.bytes];
            self.file.iter().try_for_each(|file| file.0.read_exact_at(&mut data, 0))?;
            if Crc64::of(&data) != self.checksum.value() {
                return Err(io::Error::other("its disk gave other bytes back"));
            }
            Ok(data.into())
        })
        .await
    }
}
