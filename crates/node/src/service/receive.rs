//! Receives a column.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, stream};
use regrow_proto::put_column_request::Part;
use regrow_proto::{PutColumnRequest, PutColumnResponse, invalid, required};
use regrow_segment::{Failure, Sink};
use regrow_transport::bulk::{Answers, Inbound, Pieces};
use regrow_types::SegmentDescription;
use tokio::sync::Semaphore;
use tonic::Status;

use super::streams::{ended_early, next};
use crate::column::ColumnWriter;
use crate::disk::{Disk, blocking};

/// `drafts` keeps slow uploads from taking the open files that reads and repairs need.
pub async fn put_column(
    disk: Arc<Disk>,
    drafts: Arc<Semaphore>,
    mut requests: Inbound<PutColumnRequest>,
) -> Result<Answers<PutColumnResponse>, Status> {
    let Some(Part::Open(open)) = next(requests.next()).await?.fields.part else {
        return Err(invalid("the first message must be `open`"));
    };
    disk.identity.check_disk(&open.disk)?;
    let id = required(open.column, "column")?;
    let fence = required(open.fence, "fence")?;
    let turn = (!open.repair).then(|| drafts.try_acquire_owned()).transpose().map_err(|_| {
        Status::unavailable("uploads have all of their share of the node's limit of open files")
    })?;
    let create = move || {
        ColumnWriter::create(
            &disk,
            id,
            fence,
            open.sub_chunks as usize,
            open.expected_bytes,
            open.repair,
        )
    };
    let mut sink = LocalSink::new(blocking(create).await?);
    let receive = async move {
        loop {
            // A slow client may take hours over a stripe. Its coordinator decides when it has
            // stopped, and the connection ends if that coordinator does.
            let message = requests.next().await?.ok_or_else(ended_early)?;
            match (message.fields.part, message.payload) {
                (None, Some(stripe)) => sink.append(stripe).await?,
                (Some(Part::Seal(description)), _) => {
                    break sink.finish(description.try_into().map_err(invalid)?).await?;
                }
                _ => return Err(invalid("after `open` come stripes and a seal")),
            }
        }
        drop(turn);
        // Reading the end of the stream spares the connection a reset.
        next(requests.next()).await.ok();
        Ok(PutColumnResponse {})
    };
    Ok(stream::once(receive).boxed())
}

/// A column that is being written to this node's disk, from async code.
pub struct LocalSink(Option<ColumnWriter>);

impl LocalSink {
    pub fn new(writer: ColumnWriter) -> Self {
        Self(Some(writer))
    }

    fn take(&mut self) -> Result<ColumnWriter, Status> {
        self.0.take().ok_or_else(|| Status::aborted("the write has ended"))
    }

    async fn append(&mut self, stripe: Pieces) -> Result<(), Status> {
        let mut writer = self.take()?;
        self.0 = Some(blocking(move || writer.write(&stripe).map(|()| writer)).await?);
        Ok(())
    }

    async fn finish(&mut self, description: SegmentDescription) -> Result<(), Status> {
        let writer = self.take()?;
        Ok(blocking(move || writer.seal(description)).await?)
    }
}

#[async_trait]
impl Sink for LocalSink {
    async fn write(&mut self, stripe: Bytes) -> Result<(), Failure> {
        Ok(self.append(stripe.into()).await?)
    }

    async fn seal(&mut self, description: &SegmentDescription) -> Result<(), Failure> {
        Ok(self.finish(description.clone()).await?)
    }
}
