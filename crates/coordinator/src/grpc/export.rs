//! Streams an export of the catalog.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use regrow_cluster::{Cluster, Error, Result};
use regrow_proto::ExportCatalogResponse;
use tokio::runtime::Handle;
use tokio::task::{JoinError, JoinHandle};
use tonic::Status;

use super::status_codes::to_status;

const MESSAGE_BYTES: usize = 1 << 20;
const POLL_INTERVAL: Duration = Duration::from_millis(20);

pub type Pieces = BoxStream<'static, std::result::Result<ExportCatalogResponse, Status>>;

/// The export goes through a file in `directory`, so that a slow client does not hold up the catalog.
pub async fn export(
    cluster: &Cluster,
    directory: PathBuf,
    turn: impl Send + 'static,
) -> Result<Pieces> {
    cluster.ready().await?;
    let catalog = cluster.catalog.clone();
    let file = Arc::new(tempfile::tempfile_in(directory).map_err(cannot_spool)?);
    let spool = Spool(Arc::downgrade(&file));
    let writer = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        Handle::current().block_on(catalog.export(BufWriter::with_capacity(MESSAGE_BYTES, spool)))
    });
    let pieces = stream::try_unfold(Follower { file, offset: 0, writer }, Follower::next);
    Ok(pieces.map_err(to_status).boxed())
}

/// Writing fails once the client has gone.
struct Spool(Weak<File>);

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.upgrade().ok_or(io::ErrorKind::BrokenPipe)?.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Reads the file while it grows.
struct Follower {
    file: Arc<File>,
    offset: u64,
    writer: JoinHandle<regrow_catalog::Result<()>>,
}

impl Follower {
    async fn next(mut self) -> Result<Option<(ExportCatalogResponse, Self)>> {
        let panicked = |error: JoinError| Error::Panicked(error.to_string());
        loop {
            let is_complete = self.writer.is_finished();
            let (file, offset) = (self.file.clone(), self.offset);
            let read = tokio::task::spawn_blocking(move || {
                let mut data = vec![0; MESSAGE_BYTES];
                file.read_at(&mut data, offset).map(|length| data.truncate(length)).map(|()| data)
            });
            let data = read.await.map_err(panicked)?.map_err(cannot_spool)?;
            if !data.is_empty() {
                self.offset += data.len() as u64;
                return Ok(Some((ExportCatalogResponse { data }, self)));
            }
            if is_complete {
                return Ok(self.writer.await.map_err(panicked)?.map(|()| None)?);
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}

fn cannot_spool(error: io::Error) -> Error {
    Error::Unavailable(format!("cannot keep the export in the coordinator's --data: {error}"))
}
