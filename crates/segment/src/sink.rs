//! Where a column goes, stripe by stripe.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use regrow_proto::put_column_request::{Open, Part};
use regrow_proto::{PutColumnRequest, PutColumnResponse};
use regrow_types::{Fence, Geometry, SegmentDescription};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use crate::{Failure, Fault, Holder, Links};

const OPEN_TIMEOUT: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// A busy disk can take long to sync a column. A node that hangs is noticed by its heartbeats.
const SEAL_TIMEOUT: Duration = Duration::from_secs(120);

/// A column that is being written. Dropping it before the seal leaves nothing behind.
#[async_trait]
pub trait Sink: Send {
    async fn write(&mut self, stripe: Bytes) -> Result<(), Failure>;

    /// Returns once the column matches its checksum in `description` and is synced.
    async fn seal(&mut self, description: &SegmentDescription) -> Result<(), Failure>;
}

/// Why a column is written, which decides how much of the disk it may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// A put, or a move of a column that is not lost.
    Put,
    /// A put whose length is unknown, so that room for a whole segment is not demanded.
    OpenEndedPut,
    Repair,
}

/// A column that is being written to another daemon.
pub struct RemoteSink {
    pub holder: Holder,
    requests: mpsc::Sender<PutColumnRequest>,
    responses: Streaming<PutColumnResponse>,
}

impl RemoteSink {
    /// Returns once the node has accepted the column.
    pub async fn open(
        links: &Links,
        holder: Holder,
        fence: Fence,
        geometry: Geometry,
        purpose: Purpose,
    ) -> Result<Self, Fault> {
        let open = Open {
            disk: holder.peer.disk.0.to_vec(),
            fence: Some(fence.into()),
            column: Some(holder.column.into()),
            sub_chunks: geometry.sub_chunks() as u32,
            expected_bytes: if purpose == Purpose::OpenEndedPut {
                1
            } else {
                geometry.column_bytes()
            },
            repair: purpose == Purpose::Repair,
        };
        let (requests, receiver) = mpsc::channel(1);
        requests
            .try_send(PutColumnRequest { part: Some(Part::Open(open)) })
            .expect("a new channel has room");
        let call =
            async { links.client(&holder.peer)?.put_column(ReceiverStream::new(receiver)).await };
        match holder.peer.wait(OPEN_TIMEOUT, call).await {
            Ok(response) => Ok(Self { holder, requests, responses: response.into_inner() }),
            Err(failure) => Err(holder.fault(failure)),
        }
    }

    async fn send(&mut self, part: Part) -> Result<(), Failure> {
        let call = async {
            tokio::select! {
                biased;
                // An answer before the seal can only be a refusal.
                answer = self.responses.message() => Err(answer.err().unwrap_or_else(ended_early)),
                Ok(()) = self.requests.send(PutColumnRequest { part: Some(part) }) => Ok(()),
            }
        };
        self.holder.peer.wait(WRITE_TIMEOUT, call).await
    }
}

fn ended_early() -> Status {
    Status::unavailable("the node ended the write early")
}

#[async_trait]
impl Sink for RemoteSink {
    async fn write(&mut self, stripe: Bytes) -> Result<(), Failure> {
        self.send(Part::Stripe(stripe)).await
    }

    async fn seal(&mut self, description: &SegmentDescription) -> Result<(), Failure> {
        self.send(Part::Seal(description.clone().into())).await?;
        // Ending both directions in good order spares the connection a reset.
        self.requests = mpsc::channel(1).0;
        let acknowledged = async {
            self.responses.message().await?.ok_or_else(ended_early)?;
            self.responses.message().await.map(drop)
        };
        self.holder.peer.wait(SEAL_TIMEOUT, acknowledged).await
    }
}
