//! Keeps a coordinator in step with the catalog, and has it stand back while others can do better.

use std::sync::Arc;
use std::time::Duration;

use regrow_catalog::Error::{Damaged, Failed, Newer};
use regrow_catalog::rows::Session;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::cluster::Cluster;
use crate::error::{Error, Result};

const LONGEST_TICK: Duration = Duration::from_millis(250);
const REFRESH_INTERVAL: Duration = Duration::from_millis(400);
/// How long a leader may be out of touch with the nodes before it lets another try.
const ISOLATION_TIME: Duration = Duration::from_secs(10);

/// Lets time pass for the detector. It is apart from the catalog, which may be slow.
pub async fn keep_time(cluster: Arc<Cluster>) -> Error {
    loop {
        tokio::time::sleep(LONGEST_TICK.min(cluster.tracker.timing().heartbeat_interval() / 2))
            .await;
        cluster.tracker.tick();
    }
}

/// Returns only if the catalog has failed for good. `serving` says whether clients should come here.
pub async fn keep_fresh(cluster: Arc<Cluster>, serving: watch::Sender<bool>) -> Error {
    let catalog = &cluster.catalog;
    let mut failing = false;
    let mut useful_at = Instant::now();
    let mut published = None;
    loop {
        tokio::time::sleep(REFRESH_INTERVAL).await;
        let outcome = cluster.refresh().await;
        let was_failing = std::mem::replace(&mut failing, outcome.is_err());
        match outcome {
            Err(error @ Error::Catalog(Failed(_) | Damaged(_) | Newer(_))) => return error,
            Err(error) if !was_failing => tracing::error!(%error, "cannot read the catalog"),
            Ok(()) if was_failing => tracing::info!("the catalog is back"),
            _ => {}
        }

        let isolated = catalog.is_shared() && cluster.view().cut_off;
        let can_serve = !failing && !isolated;
        serving.send_if_modified(|serving| std::mem::replace(serving, can_serve) != can_serve);

        let session = cluster.metadata().session;
        let in_touch = !isolated && cluster.tracker.is_warm();
        let row = Session { in_touch, ..cluster.introduction() };
        let is_published =
            published.as_ref().is_some_and(|(id, old)| (id, old) == (&session, &row));
        if catalog.is_shared() && !failing && !is_published {
            // A write that fails may have happened, so what is published is then unknown.
            let outcome = catalog.describe_session(session, &row).await;
            published = outcome.ok().map(|()| (session, row));
        }

        let leads_in_vain = isolated && !failing && cluster.metadata().leading().is_some();
        if !leads_in_vain {
            useful_at = Instant::now();
        } else if useful_at.elapsed() >= ISOLATION_TIME {
            // If this fails, so will the next refresh.
            resign(&cluster).await.ok();
        }
    }
}

async fn resign(cluster: &Cluster) -> Result<()> {
    if cluster.should_make_way().await? {
        tracing::warn!("most nodes are silent here, so another coordinator may lead");
        cluster.catalog.close_session(cluster.metadata().session).await?;
        tokio::time::sleep(4 * REFRESH_INTERVAL).await;
    }
    Ok(())
}
