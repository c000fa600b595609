//! What a store writes when it may have gone back in time, before it takes any other call.
//!
//! Only the nodes can show whether changes were lost. The gap keeps that evidence apart from all
//! that follows, and the list of disks holds back every deletion until enough have given it.

use regrow_types::{DiskId, SessionId};

use super::{Entry, Revision, Transaction};
use crate::rows::{self, Baseline, Gap, Leader, Node};
use crate::{Result, keys};

/// The prefixes of the rows that it is worked out from.
pub const READS: [&[u8]; 2] = [b"meta/", keys::NODES];

/// `revision` is the last before the break.
pub fn note(rows: &[Entry], revision: Revision) -> Result<Transaction> {
    let value = |key| rows.iter().find(|row| row.key == key).map(|row| &row.value[..]);
    let mut transaction = Transaction::default();
    let Some(Leader { epoch, .. }) = value(keys::LEADER).map(rows::decode).transpose()? else {
        return Ok(transaction);
    };
    let gap = Gap::after(Baseline { epoch, revision });
    let gaps = value(keys::GAPS).map_or(Ok(Vec::new()), rows::decode)?;
    transaction.put(keys::GAPS, &gap.behind(gaps));
    transaction.put(keys::LEADER, &Leader { session: SessionId::default(), epoch: gap.next_epoch });

    // A disk that was dead has taken no part in what is lost, unless that is in an earlier break.
    let earlier: Vec<DiskId> = value(keys::UNHEARD).map_or(Ok(Vec::new()), rows::decode)?;
    let mut unheard = Vec::new();
    let is_old = value(keys::MIGRATION).is_some();
    for row in rows.iter().filter(|row| row.key.starts_with(keys::NODES)) {
        let disk = DiskId(keys::last(&row.key)?);
        if is_old || earlier.contains(&disk) || !rows::decode::<Node>(&row.value)?.dead {
            unheard.push(disk);
        }
    }
    transaction.put(keys::UNHEARD, &unheard);
    Ok(transaction)
}
