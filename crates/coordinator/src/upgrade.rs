//! Brings the catalog of an earlier release to today's format, before the coordinator serves.

use std::time::Duration;

use regrow_catalog::{Catalog, Result};
use tokio::time::{Instant, sleep};

const LOOK_INTERVAL: Duration = Duration::from_millis(250);
const LOG_INTERVAL: Duration = Duration::from_secs(5);

pub async fn migrate(catalog: &Catalog) -> Result<()> {
    let mut next_warning = Instant::now();
    while !catalog.begin_migration().await? {
        if Instant::now() >= next_warning {
            let running = catalog.count_sessions().await?;
            tracing::warn!(
                running,
                "waiting for the coordinators of the earlier release to stop, since they cannot read the new format"
            );
            next_warning = Instant::now() + LOG_INTERVAL;
        }
        sleep(LOOK_INTERVAL).await;
    }
    let Some(records) = catalog.migration_backlog().await? else { return Ok(()) };
    tracing::info!(records, "migrating the catalog; it is safe to interrupt this");
    let report = async {
        loop {
            sleep(LOG_INTERVAL).await;
            if let Ok(Some(records_left)) = catalog.migration_backlog().await {
                tracing::info!(records_left, "migrating the catalog");
            }
        }
    };
    tokio::select! {
        outcome = catalog.migrate() => outcome?,
        () = report => {}
    }
    tracing::info!("the catalog is migrated");
    Ok(())
}
