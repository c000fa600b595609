//! Streams an export of the catalog.

use std::fs::File;
use std::io::{self, BufWriter, Seek};
use std::path::{Path, PathBuf};

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use regrow_catalog::Catalog;
use regrow_cluster::{Cluster, Error, Result};
use regrow_proto::ExportCatalogResponse;
use tokio::io::AsyncReadExt;
use tonic::Status;

use super::status_codes::to_status;

const MESSAGE_BYTES: u64 = 1 << 20;

pub type Pieces = BoxStream<'static, std::result::Result<ExportCatalogResponse, Status>>;

/// The export is spooled in `directory` first, so that a slow client does not hold up the catalog.
pub async fn export(
    cluster: &Cluster,
    directory: PathBuf,
    turn: impl Send + 'static,
) -> Result<Pieces> {
    cluster.ready().await?;
    let catalog = cluster.catalog.clone();
    let spooled = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        spool(&catalog, &directory)
    });
    let file = spooled.await.map_err(|error| Error::Unavailable(error.to_string()))??;
    let pieces = stream::try_unfold(tokio::fs::File::from_std(file), |mut file| async {
        let mut data = Vec::new();
        (&mut file)
            .take(MESSAGE_BYTES)
            .read_to_end(&mut data)
            .await
            .map_err(cannot_spool)
            .map_err(to_status)?;
        Ok((!data.is_empty()).then_some((ExportCatalogResponse { data }, file)))
    });
    Ok(pieces.boxed())
}

fn spool(catalog: &Catalog, directory: &Path) -> Result<File> {
    let mut file = tempfile::tempfile_in(directory).map_err(cannot_spool)?;
    tokio::runtime::Handle::current().block_on(catalog.export(BufWriter::new(&file)))?;
    file.rewind().map_err(cannot_spool)?;
    Ok(file)
}

fn cannot_spool(error: io::Error) -> Error {
    Error::Unavailable(format!("cannot keep the export in the coordinator's --data: {error}"))
}
