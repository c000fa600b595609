//! Makes the record of a change, and chooses its first holders.

use regrow_catalog::Commit;
use regrow_catalog::rows::{Change, Pool, Record, Subject};
use regrow_cluster::placement::record_holders;
use regrow_cluster::{Cluster, Error, Result};
use regrow_types::{DiskId, RecordId};

/// A record of a change in `pool`, which must survive as many losses as the pool's data.
pub fn new_record(
    cluster: &Cluster,
    pool: &Pool,
    subject: Subject,
    change: Change,
) -> Result<Record> {
    let copies = cluster.codecs.get(&pool.code)?.code.r() as u8 + 1;
    Ok(Record { id: RecordId(cluster.new_id()), revision: 0, copies, subject, change })
}

/// Chooses the holders of a new record. A change is refused before it is made if it could not be
/// recorded. The holders of what it supersedes come first, so that a recovery that finds the old
/// record is likely to find the new one too.
pub async fn prepare(cluster: &Cluster, record: Record) -> Result<Commit> {
    let old = cluster.catalog.current_record(&record.subject).await?;
    let preferred: Vec<DiskId> = old.into_iter().flat_map(|old| old.holders.into_keys()).collect();
    let holders =
        record_holders(&cluster.view().roster, &record.id.0, &preferred, &[], record.copies.into());
    if holders.len() < record.copies.into() {
        let needed = record.copies;
        let up = holders.len();
        return Err(Error::Unavailable(format!(
            "this change must be recorded on {needed} nodes, and only {up} are up. Start more nodes; `regrow status` shows them"
        )));
    }
    Ok(Commit { record, holders })
}
