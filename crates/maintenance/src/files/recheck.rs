//! A loss is a suspicion: a disk may have failed for a moment, or a file may have been put back.

use futures::future::join_all;
use regrow_catalog::Catalog;
use regrow_catalog::rows::Segment;
use regrow_cluster::Result;

use super::{Check, Disks, Finding};

/// Reads the lost columns of `segment` again. Returns whether one of them is intact after all.
pub async fn recheck(catalog: &Catalog, disks: Disks<'_>, segment: &Segment) -> Result<bool> {
    let roster = disks.roster();
    let suspects = (segment.columns.iter().enumerate())
        .filter(|(_, placement)| placement.lost && roster.state(placement.disk).serves())
        .map(|(index, placement)| (segment.column_id(index), placement.disk));
    let checks = suspects.map(|(column, disk)| async move {
        (column, disk, disks.verify(disk, column, segment, Check::Independent).await)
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
