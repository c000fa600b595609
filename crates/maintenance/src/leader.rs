//! The authority of the one coordinator that leads. Each change that it makes is fenced by its term.

use std::sync::Arc;

use regrow_catalog::{Catalog, Term};
use regrow_cluster::Cluster;
use regrow_objects::records::Replicator;
use regrow_segment::Nodes;

use crate::files::Disks;

#[derive(Clone)]
pub struct Leader {
    pub cluster: Arc<Cluster>,
    /// Refuses every change once the term has ended.
    pub catalog: Catalog,
    pub nodes: Arc<dyn Nodes>,
    /// Nodes that know of a later one refuse its orders.
    pub epoch: u64,
}

impl Leader {
    pub fn new(cluster: Arc<Cluster>, nodes: Arc<dyn Nodes>, term: Term) -> Self {
        Self { catalog: cluster.catalog.fenced(term), cluster, nodes, epoch: term.epoch }
    }

    pub fn disks(&self) -> Disks<'_> {
        Disks { cluster: &self.cluster, nodes: &*self.nodes, epoch: self.epoch }
    }

    pub fn replicator(&self) -> Replicator<'_> {
        Replicator::new(&self.cluster, &self.catalog, &*self.nodes)
    }
}
