//! Watches for settings under which PostgreSQL can lose what it has confirmed, or grows without end.

use std::sync::Arc;
use std::time::Duration;

use super::connection::Answer;
use super::database::Database;
use super::servers::Kind;

const INTERVAL: Duration = Duration::from_secs(10);
const SETTINGS: &str = "SELECT current_setting('fsync')::boolean, current_setting('autovacuum')::boolean, \
    current_setting('synchronous_standby_names') <> '', EXISTS (SELECT FROM pg_stat_replication)";

pub async fn keep_watch(database: Arc<Database>) {
    loop {
        // If this fails, so do the calls that matter, and they give the cause.
        look(&database).await.ok();
        tokio::time::sleep(INTERVAL).await;
    }
}

async fn look(database: &Database) -> Answer<()> {
    let servers = &database.servers;
    let warn =
        |topic, applies: bool, text: &str| database.warn(topic, applies.then(|| text.to_owned()));
    let has_several_hosts = servers.hosts.len() > 1;
    warn(
        "primaries",
        has_several_hosts && servers.search().await? > 1,
        "several hosts of PostgreSQL act as its primary. The one that was promoted last is used. Stop the others",
    );
    let settings = &servers.query(Kind::Read, SETTINGS, &[], &mut 0).await?[0];
    let is = |column: usize| settings.try_get::<_, bool>(column);
    warn(
        "fsync",
        !is(0)?,
        "PostgreSQL runs with fsync off, so a power cut can damage the catalog. Turn it on",
    );
    warn(
        "vacuum",
        !is(1)?,
        "PostgreSQL runs with autovacuum off, so the catalog grows and slows down. Turn it on",
    );
    warn(
        "standby",
        !is(2)? && (has_several_hosts || is(3)?),
        "PostgreSQL has no synchronous standby, so a failover can lose changes and then takes `regrow recover`. Start a standby, and set synchronous_standby_names",
    );
    Ok(())
}
