//! Keeps a coordinator in step with the catalog, and has it stand back while others can do better.

use std::sync::Arc;
use std::time::{Duration, Instant};

use regrow_catalog::Error::{Damaged, Failed, Newer};
use regrow_transport::Health;

use crate::context::Context;
use crate::error::{Error, Result};

const REFRESH_INTERVAL: Duration = Duration::from_millis(400);
/// How long a leader may be out of touch with the nodes before it lets another try.
const ISOLATION_TIME: Duration = Duration::from_secs(10);

/// Returns only if the catalog has failed for good.
pub async fn keep_fresh(context: Arc<Context>, health: Health) -> Error {
    let (mut failing, mut serving, mut useful_at) = (false, true, Instant::now());
    loop {
        tokio::time::sleep(REFRESH_INTERVAL).await;
        match context.refresh().await {
            Err(error @ Error::Catalog(Failed(_) | Damaged(_) | Newer(_))) => return error,
            Err(error) if !std::mem::replace(&mut failing, true) => {
                tracing::error!(%error, "cannot read the catalog")
            }
            Ok(()) if std::mem::take(&mut failing) => tracing::info!("the catalog is back"),
            _ => {}
        }

        let isolated = context.catalog.is_shared() && context.members.view().cut_off;
        if serving == (failing || isolated) {
            serving = !serving;
            health.set(serving).await;
        }
        if !isolated || failing || context.standing().leading().is_none() {
            useful_at = Instant::now();
        } else if useful_at.elapsed() >= ISOLATION_TIME {
            // If this fails, so will the next refresh.
            resign(&context).await.ok();
        }
    }
}

/// The nodes may really be down, and the others see the same. So a job is never interrupted for this.
async fn resign(context: &Context) -> Result<()> {
    let catalog = &context.catalog;
    if catalog.count_sessions().await? > 1 && catalog.queue().await?.is_empty() {
        tracing::warn!("most nodes are silent here, so another coordinator may lead");
        catalog.close_session(context.standing().session).await?;
        tokio::time::sleep(4 * REFRESH_INTERVAL).await;
    }
    Ok(())
}
