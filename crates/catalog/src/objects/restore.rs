//! The one restorer: takes in a record that was committed before, for a recovery or a migration.

use super::install::ENTRY_OPERATIONS;
use crate::model::{Place, Record};
use crate::rows::{RecordState, Superseded};
use crate::store::Transaction;
use crate::{Catalog, Result, keys};

impl Catalog {
    /// Adds `record` with the holders in `state`. An entry that is among the `chosen` takes its
    /// slot, unless a higher stamp holds there by now. All others go to the collector.
    ///
    /// It goes on where an interrupted call has stopped, and does nothing after one that has ended.
    pub async fn restore(
        &self,
        record: &Record,
        state: &RecordState,
        chosen: &[bool],
    ) -> Result<()> {
        let count = record.entries.len();
        let build = || async {
            let mut transaction = Transaction::default();
            let old = self.watch_record(&mut transaction, record.id).await?.map(|it| it.row);
            let mut new =
                old.clone().unwrap_or(RecordState { unweighed: count as u16, ..state.clone() });
            if old.is_none() {
                transaction.add_record(record, &new);
                if count == 0 {
                    transaction.put(keys::join(keys::UNNEEDED, record.id.0), &());
                }
            }
            let rest = || record.places().skip(count - usize::from(new.unweighed));
            let is_chosen = |place: Place| chosen[usize::from(place.index)];
            let wanted = rest().filter(|(place, _)| is_chosen(*place));
            let wanted = Vec::from_iter(wanted.map(|(_, entry)| entry.slot.clone()));
            let mut slots = self.read_slots(wanted, 0).await?;
            for (place, entry) in Vec::from_iter(rest()) {
                if !transaction.has_room_for(ENTRY_OPERATIONS + 1) {
                    break;
                }
                new.unweighed -= 1;
                if is_chosen(place) && slots.admits(entry) {
                    slots.install(&mut transaction, place, entry);
                } else {
                    slots.guard(&mut transaction, &entry.slot);
                    let fate = Superseded::default();
                    transaction.supersede(&entry.slot, place, entry.is_tombstone(), fate);
                }
            }
            transaction.change_record(old.as_ref(), Some(&new));
            Ok((transaction, new.unweighed))
        };
        while self.transact(build).await?.row > 0 {}
        Ok(())
    }
}
