//! A file without a name, for the part of a stripe that a slow client has sent so far.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use regrow_types::checksum::Crc64;

/// The catalog may be on the same disk, and needs its room more. A small disk keeps a quarter free.
const KEPT_FREE_BYTES: u64 = 2 << 30;

#[derive(Default, Clone)]
pub struct Spool {
    file: Option<Arc<File>>,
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

impl Spool {
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    /// After a failure it still has what it had, but must take no more.
    pub async fn append(&mut self, directory: Arc<Path>, pieces: Vec<Bytes>) -> io::Result<()> {
        let mut spool = self.clone();
        *self = blocking(move || {
            check_room(&directory)?;
            let file = match spool.file.take() {
                Some(file) => file,
                None => tempfile::tempfile_in(&directory)?.into(),
            };
            for piece in pieces {
                (&*file).write_all(&piece)?;
                spool.checksum.update(&piece);
                spool.bytes += piece.len();
            }
            Ok(Self { file: Some(file), ..spool })
        })
        .await?;
        Ok(())
    }

    pub async fn read(self) -> io::Result<Bytes> {
        blocking(move || {
            let mut data = vec![0; self.bytes];
            self.file.iter().try_for_each(|file| file.read_exact_at(&mut data, 0))?;
            if Crc64::of(&data) != self.checksum.value() {
                return Err(io::Error::other("its disk gave other bytes back"));
            }
            Ok(data.into())
        })
        .await
    }
}
