//! Rebuilds columns on this node, at a coordinator's order and at its pace.

use std::collections::VecDeque;
use std::sync::Arc;

use async_trait::async_trait;
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use regrow_proto::rebuild_request::Part;
use regrow_proto::{RebuildProgress, RebuildRequest, invalid};
use regrow_segment::grpc::{GrpcNetwork, decode_order, encode_outcome, encode_traffic};
use regrow_segment::{Codecs, Network, Nodes, Pace, Purpose, Stopped, User};
use regrow_transport::Dialer;
use regrow_transport::bulk::Answers;
use regrow_types::Zone;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::receive::LocalSink;
use super::streams::next;
use crate::column::ColumnWriter;
use crate::disk::{Disk, blocking};

/// One of each kind of job can run at a time.
const JOBS: usize = 5;

pub struct Rebuilder {
    disk: Arc<Disk>,
    network: GrpcNetwork,
    codecs: Codecs,
    /// The connections of the latest jobs.
    jobs: Mutex<VecDeque<(u64, Arc<dyn Nodes>)>>,
}

impl Rebuilder {
    pub fn new(disk: Arc<Disk>, dialer: Dialer, zone: Zone) -> Self {
        Self {
            disk,
            network: GrpcNetwork { dialer, zone },
            codecs: Codecs::default(),
            jobs: Mutex::default(),
        }
    }

    fn connections(&self, job: u64) -> Arc<dyn Nodes> {
        let mut jobs = self.jobs.lock();
        let known =
            jobs.iter().position(|(id, _)| *id == job).and_then(|position| jobs.remove(position));
        let nodes = known.map_or_else(|| self.network.connect(User::Job), |(_, nodes)| nodes);
        jobs.truncate(JOBS - 1);
        jobs.push_front((job, nodes.clone()));
        nodes
    }

    /// The work happens as the returned stream is read, so it ends when the caller goes away.
    pub async fn start(
        self: Arc<Self>,
        mut requests: Streaming<RebuildRequest>,
    ) -> Result<Answers<RebuildProgress>, Status> {
        let Some(Part::Order(order)) = next(requests.message()).await?.part else {
            return Err(invalid("the first message must be `order`"));
        };
        let nodes = self.connections(order.job);
        let order = decode_order(order, &self.codecs)?;
        let disk = self.disk.clone();
        let target = order.targets[0].clone();
        let fence = order.fence;
        let geometry = order.layout.geometry();
        disk.identity.check_disk(&target.peer.disk.0)?;
        let repair = order.purpose == Purpose::Repair;
        let create = move || {
            ColumnWriter::create(
                &disk,
                target.column,
                fence,
                geometry.sub_chunks(),
                geometry.column_bytes(),
                repair,
            )
        };
        let sink = LocalSink::new(blocking(create).await?);

        let (progress, receiver) = mpsc::channel(1);
        let work = async move {
            let coordinator = Coordinator { nodes, progress, requests: requests.into() };
            let outcome = regrow_segment::rebuild(
                &*coordinator.nodes,
                &order,
                Some(Box::new(sink)),
                &coordinator,
            )
            .await;
            coordinator
                .report(RebuildProgress {
                    outcome: Some(encode_outcome(outcome)),
                    ..Default::default()
                })
                .await
                .ok();
            // Reading the end of the stream spares the connection a reset.
            next(coordinator.requests.lock().await.message()).await.ok();
        };
        let work = work.into_stream().filter_map(|()| std::future::ready(None));
        Ok(stream::select(ReceiverStream::new(receiver).map(Ok), work).boxed())
    }
}

/// The other end of a `Rebuild` call.
struct Coordinator {
    nodes: Arc<dyn Nodes>,
    progress: mpsc::Sender<RebuildProgress>,
    requests: tokio::sync::Mutex<Streaming<RebuildRequest>>,
}

impl Coordinator {
    async fn report(&self, progress: RebuildProgress) -> Result<(), Stopped> {
        let traffic = self.nodes.take_traffic().into_iter().map(encode_traffic).collect();
        self.progress.send(RebuildProgress { traffic, ..progress }).await.map_err(|_| Stopped)
    }
}

#[async_trait]
impl Pace for Coordinator {
    async fn admit(&self, bytes: u64) -> Result<(), Stopped> {
        self.report(RebuildProgress { wants_bytes: bytes, ..Default::default() }).await?;
        next(self.requests.lock().await.message()).await.map(drop).map_err(|_| Stopped)
    }
}
