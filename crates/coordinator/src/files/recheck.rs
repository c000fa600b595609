//! A loss is a suspicion: a disk may have failed for a moment, or a file may have been put back.

use futures::future::join_all;
use regrow_catalog::Catalog;
use regrow_catalog::rows::Segment;

use super::{Finding, Nodes, Rigor, verify};
use crate::error::Result;

/// Reads the lost columns of `segment` again. Returns whether one of them is intact after all.
pub async fn recheck(catalog: &Catalog, nodes: &dyn Nodes, segment: &Segment) -> Result<bool> {
    let roster = nodes.roster();
    let suspects = (segment.columns.iter().enumerate())
        .filter(|(_, placement)| placement.lost && roster.state(placement.disk).serves())
        .map(|(index, placement)| (segment.column_id(index), placement.disk));
    let checks = suspects.map(|(column, disk)| async move {
        (column, disk, verify(nodes, disk, column, segment, Rigor::Independent).await)
    });
    let mut cleared = false;
    for (column, disk, finding) in join_all(checks.collect::<Vec<_>>()).await {
        if let Finding::Intact(_) = finding {
            tracing::info!(node = %roster.name(disk), %column, "a column that was thought lost is intact");
            catalog.set_lost(column, disk, false).await?;
            cleared = true;
        }
    }
    Ok(cleared)
}
