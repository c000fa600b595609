//! Sends a column to another daemon, stripe by stripe.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use regrow_proto::put_column_request::{Open, Part};
use regrow_proto::{PutColumnRequest, PutColumnResponse};
use regrow_transport::bulk::{self, Inbound};
use regrow_types::{Fence, Geometry, SegmentDescription};
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::links::Links;
use crate::{Failure, Holder, Peer, Purpose, Sink};

const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// A busy disk can take long to sync a column. A node that hangs is noticed by its heartbeats.
const SEAL_TIMEOUT: Duration = Duration::from_secs(120);

pub struct GrpcSink {
    peer: Arc<Peer>,
    requests: mpsc::Sender<PutColumnRequest>,
    responses: Inbound<PutColumnResponse>,
    /// It closes when the connection lets go of the last stripe.
    sent: Option<oneshot::Receiver<()>>,
    _place: Arc<()>,
}

struct Watched {
    stripe: Bytes,
    _sent: oneshot::Sender<()>,
}

impl AsRef<[u8]> for Watched {
    fn as_ref(&self) -> &[u8] {
        &self.stripe
    }
}

impl GrpcSink {
    /// Returns once the node has accepted the column.
    pub async fn open(
        links: &Links,
        holder: &Holder,
        fence: Fence,
        geometry: Geometry,
        purpose: Purpose,
    ) -> Result<Self, Status> {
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
        let (channel, _place) = links.place_for_column(&holder.peer)?;
        let responses = bulk::PUT_COLUMN.call(channel, ReceiverStream::new(receiver)).await?;
        Ok(Self { peer: holder.peer.clone(), requests, responses, sent: None, _place })
    }

    async fn send(&mut self, part: Part) -> Result<(), Failure> {
        let requests = self.requests.clone();
        self.unless_refused(async move {
            if requests.send(PutColumnRequest { part: Some(part) }).await.is_err() {
                // The answer will say why.
                std::future::pending().await
            }
        })
        .await
    }

    async fn unless_refused(&mut self, step: impl Future<Output = ()>) -> Result<(), Failure> {
        let call = async {
            tokio::select! {
                biased;
                // An answer before the seal can only be a refusal.
                answer = self.responses.next() => Err(answer.err().unwrap_or_else(ended_early)),
                () = step => Ok(()),
            }
        };
        self.peer.wait(WRITE_TIMEOUT, call).await
    }
}

fn ended_early() -> Status {
    Status::unavailable("the node ended the write early")
}

#[async_trait]
impl Sink for GrpcSink {
    async fn write(&mut self, stripe: Bytes) -> Result<(), Failure> {
        let (_sent, sent) = oneshot::channel();
        self.sent = Some(sent);
        self.send(Part::Stripe(Bytes::from_owner(Watched { stripe, _sent }))).await
    }

    async fn flush(&mut self) -> Result<(), Failure> {
        let Some(sent) = self.sent.take() else { return Ok(()) };
        self.unless_refused(async { drop(sent.await) }).await
    }

    async fn seal(&mut self, description: &SegmentDescription) -> Result<(), Failure> {
        self.send(Part::Seal(description.clone().into())).await?;
        // Ending both directions in good order spares the connection a reset.
        self.requests = mpsc::channel(1).0;
        let acknowledged = async {
            self.responses.next().await?.ok_or_else(ended_early)?;
            self.responses.next().await.map(drop)
        };
        self.peer.wait(SEAL_TIMEOUT, acknowledged).await
    }
}
