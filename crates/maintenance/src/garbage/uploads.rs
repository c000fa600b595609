//! Aborts the uploads in parts that have been abandoned, or whose pool is gone.

use std::time::Duration;

use futures::TryStreamExt;
use regrow_catalog::Error::NoSuchUpload;
use regrow_cluster::{Result, listing, unix_ms};

use crate::leader::Leader;
use crate::rounds::{LONGEST_REST, Rounds};

pub async fn end_uploads(leader: Leader, expiry: Duration) {
    loop {
        // Made anew, or the sleep below would count as work and lengthen the next rest.
        let mut round = Rounds::new("ending abandoned uploads");
        round.rest(end_due(&leader, expiry).await).await;
        tokio::time::sleep((expiry / 4).min(LONGEST_REST)).await;
    }
}

async fn end_due(leader: &Leader, expiry: Duration) -> Result<()> {
    let catalog = &leader.catalog;
    let mut uploads = listing::multiparts(catalog);
    while let Some(upload) = uploads.try_next().await? {
        let touched = match catalog.touched(upload.id).await {
            Err(NoSuchUpload) => continue,
            touched => touched?,
        };
        // Days must be counted across restarts, and so by the time of day. No object depends on it.
        let idle = Duration::from_millis(unix_ms().saturating_sub(touched.row));
        if idle >= expiry || leader.cluster.pool_by_id(upload.pool).await?.is_none() {
            tracing::info!(key = %upload.key, upload = %upload.id, "ending an abandoned upload");
            match catalog.abort_multipart(&upload, Some(touched.revision)).await {
                Err(NoSuchUpload) => {}
                outcome => outcome?,
            }
        }
    }
    Ok(())
}
