//! Opens gRPC connections to nodes.

use std::sync::Arc;

use async_trait::async_trait;
use regrow_proto::IdentifyRequest;
use regrow_proto::storage_node_client::StorageNodeClient;
use regrow_transport::{ByteCounter, Channel, Dialer, Url};
use regrow_types::{DiskId, SessionId, Zone};

use super::calls::GrpcNodes;
use super::links::Links;
use crate::{Failure, FaultKind, Identity, Network, Nodes, Prober, User};

pub struct GrpcNetwork {
    pub dialer: Dialer,
    /// The zone of this daemon.
    pub zone: Zone,
}

impl Network for GrpcNetwork {
    fn connect(&self, user: User) -> Arc<dyn Nodes> {
        Arc::new(GrpcNodes(Links::new(self.dialer.clone(), self.zone.clone(), user)))
    }

    fn prober(&self, url: &Url) -> Result<Box<dyn Prober>, Failure> {
        let channel = self.dialer.channel(url, ByteCounter::default());
        let channel =
            channel.map_err(|error| Failure::new(FaultKind::Refused, error.to_string()))?;
        Ok(Box::new(GrpcProber(StorageNodeClient::new(channel))))
    }
}

struct GrpcProber(StorageNodeClient<Channel>);

#[async_trait]
impl Prober for GrpcProber {
    async fn identify(&mut self, try_disk: bool) -> Result<Identity, Failure> {
        let answer = self.0.identify(IdentifyRequest { probe: try_disk }).await?.into_inner();
        Ok(Identity {
            disk: DiskId::from_slice(&answer.disk)?,
            session: SessionId::from_slice(&answer.session)?,
            is_failing: !answer.problem.is_empty(),
        })
    }
}
