//! Makes the record of a change, and chooses its first holders.

use regrow_catalog::Commit;
use regrow_catalog::rows::{Change, Pool, Record, Subject};
use regrow_cluster::placement::record_holders;
use regrow_cluster::{Cluster, Error, Result};
use regrow_types::{DiskId, RecordId};

/// A record must survive as many losses as the data of its pool.
pub fn copies_for(parity_columns: usize) -> u8 {
    parity_columns as u8 + 1
}

/// A record of a change in `pool`.
pub fn new_record(
    cluster: &Cluster,
    pool: &Pool,
    subject: Subject,
    change: Change,
) -> Result<Record> {
    let copies = copies_for(cluster.codecs.get(&pool.code)?.code.r());
    Ok(Record { id: RecordId(cluster.new_id()), revision: 0, copies, subject, change })
}

/// Chooses the holders of a new record.
pub async fn prepare(cluster: &Cluster, record: Record) -> Result<Commit> {
    let preferred = holders_of(cluster, &record.subject).await?;
    let holders = first_holders(cluster, record.id, record.copies, &preferred)?;
    Ok(Commit { record, holders })
}

/// Those that hold the current record of `subject`. They are preferred for the next, so that a
/// recovery that finds the old record is likely to find the new one too.
pub(crate) async fn holders_of(cluster: &Cluster, subject: &Subject) -> Result<Vec<DiskId>> {
    let old = cluster.catalog.current_record(subject).await?;
    Ok(old.into_iter().flat_map(|old| old.holders.into_keys()).collect())
}

/// A change is refused before it is made if it could not be recorded.
pub(crate) fn first_holders(
    cluster: &Cluster,
    id: RecordId,
    copies: u8,
    preferred: &[DiskId],
) -> Result<Vec<DiskId>> {
    let holders = record_holders(&cluster.view().roster, &id.0, preferred, &[], copies.into());
    let up = holders.len();
    if up < copies.into() {
        return Err(Error::Unavailable(format!(
            "this change must be recorded on {copies} nodes, and only {up} are up. Start more nodes; `regrow status` shows them"
        )));
    }
    Ok(holders)
}
