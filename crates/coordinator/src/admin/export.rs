//! Streams an export of the catalog.

use std::fs::File;
use std::io::{self, BufWriter, Seek};
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use regrow_proto::ExportCatalogResponse;
use tokio::io::AsyncReadExt;
use tonic::Status;

use crate::context::Context;
use crate::error::{Error, Result};

const MESSAGE_BYTES: u64 = 1 << 20;

pub type Pieces = BoxStream<'static, std::result::Result<ExportCatalogResponse, Status>>;

/// The export is spooled first, so that a slow client does not hold up the catalog.
pub async fn export(context: Arc<Context>, turn: impl Send + 'static) -> Result<Pieces> {
    context.ready().await?;
    let spooled = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        spool(&context)
    });
    let file = spooled.await.map_err(|error| Error::Unavailable(error.to_string()))??;
    let pieces = stream::try_unfold(tokio::fs::File::from_std(file), |mut file| async {
        let mut data = Vec::new();
        (&mut file).take(MESSAGE_BYTES).read_to_end(&mut data).await.map_err(cannot_spool)?;
        Ok((!data.is_empty()).then_some((ExportCatalogResponse { data }, file)))
    });
    Ok(pieces.boxed())
}

fn spool(context: &Context) -> Result<File> {
    let mut file = tempfile::tempfile_in(&context.config.data).map_err(cannot_spool)?;
    tokio::runtime::Handle::current().block_on(context.catalog.export(BufWriter::new(&file)))?;
    file.rewind().map_err(cannot_spool)?;
    Ok(file)
}

fn cannot_spool(error: io::Error) -> Error {
    Error::Unavailable(format!("cannot keep the export in the coordinator's --data: {error}"))
}
