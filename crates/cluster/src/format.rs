//! When a cluster starts to write format 2, and who holds that back.

use std::fmt;

use regrow_segment::Level;
use regrow_types::NodeName;

use crate::cluster::Cluster;
use crate::error::{Error, Result, some_of};

/// The daemons that run a release without packs, or did when they were last heard.
#[derive(Debug, Default)]
pub struct Laggards {
    pub nodes: Vec<NodeName>,
    pub coordinators: usize,
}

impl Laggards {
    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty() && self.coordinators == 0
    }
}

impl fmt::Display for Laggards {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nodes = self.nodes.iter().map(|name| format!("node {name}"));
        let coordinators = match self.coordinators {
            0 => None,
            1 => Some("another coordinator".to_owned()),
            count => Some(format!("{count} other coordinators")),
        };
        let names = some_of(coordinators.into_iter().chain(nodes), ", ");
        write!(f, "packs and S3 writes wait until these are upgraded, or forgotten: {names}")
    }
}

/// There are none once format 2 is in use.
pub async fn laggards(cluster: &Cluster) -> Result<Laggards> {
    if cluster.metadata().cluster.has_packs {
        return Ok(Laggards::default());
    }
    let view = cluster.view();
    let mut nodes = Vec::new();
    for row in view.rows.values().filter(|row| row.is_current()) {
        // An old coordinator drops the level whenever it writes the row.
        let level = view.peers.get(&row.disk).map_or(Level(row.level), |peer| peer.level);
        if level < Level::PACKS {
            nodes.push(row.name.clone());
        }
    }
    nodes.sort();
    let sessions = cluster.catalog.sessions().await?;
    let coordinators = sessions.iter().filter(|(_, session)| !session.reads_packs).count();
    Ok(Laggards { nodes, coordinators })
}

/// For a change that format 1 cannot express.
pub async fn demand_packs(cluster: &Cluster) -> Result<()> {
    if allows_packs(cluster).await? {
        return Ok(());
    }
    Err(Error::Precondition(laggards(cluster).await?.to_string()))
}

/// Whether a pack may be written now. The first yes moves the catalog to format 2 for good.
pub async fn allows_packs(cluster: &Cluster) -> Result<bool> {
    if cluster.metadata().cluster.has_packs {
        return Ok(true);
    }
    if !laggards(cluster).await?.is_empty() {
        return Ok(false);
    }
    cluster.catalog.allow_packs().await?;
    cluster.refresh().await?;
    Ok(true)
}
