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
    let mut failing = false;
    let mut serving = true;
    let mut useful_at = Instant::now();
    let mut published = None;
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
        let current = (context.standing().session, !isolated && context.members.is_warm());
        if context.catalog.is_shared()
            && !failing
            && published != Some(current)
            && context.catalog.set_in_touch(current.0, current.1).await.is_ok()
        {
            published = Some(current);
        }
        if !isolated || failing || context.standing().leading().is_none() {
            useful_at = Instant::now();
        } else if useful_at.elapsed() >= ISOLATION_TIME {
            // If this fails, so will the next refresh.
            resign(&context).await.ok();
        }
    }
}

async fn resign(context: &Context) -> Result<()> {
    if context.should_make_way().await? {
        tracing::warn!("most nodes are silent here, so another coordinator may lead");
        context.catalog.close_session(context.standing().session).await?;
        tokio::time::sleep(4 * REFRESH_INTERVAL).await;
    }
    Ok(())
}
