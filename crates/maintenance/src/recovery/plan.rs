//! The second step of a recovery: decides what is restored. It changes nothing.
//!
//! Each record that was found is restored, or is left as a stray. A version that holds is restored
//! with all its segments, whether or not their columns were found, so that a lost object is listed as lost.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use regrow_catalog::model::{Blob, Entry, Extent, Members, Place, Slot, Value};
use regrow_catalog::{Change, Condition};
use regrow_cluster::Result;
use regrow_types::{ObjectKey, PoolId, PoolName, RecordId, SegmentId};
use serde::{Deserialize, Serialize};

use super::claims::{Candidate, Claims};
use super::scan::Scan;
use super::table::{Sorter, Table};
use super::verdict::{Verdict, judge};

pub struct Plan {
    /// The segments to restore first, grouped by their blobs.
    pub segments: Table<(SegmentId, Blob)>,
    /// Those of their blobs.
    pub codes: BTreeSet<Vec<u8>>,
    /// Entries that were put together from several, each with the copies that its record needs.
    pub merges: Vec<(Change, u8)>,
    pub records: Table<Restoration>,
    /// The list of disks that is to hold, if it is among those records.
    pub members: Option<Members>,
    pub remarks: Remarks,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Restoration {
    pub record: RecordId,
    /// For each entry, whether it is to hold.
    pub chosen: Vec<bool>,
    pub has_parts: bool,
}

/// What could not be restored as it was.
#[derive(Default)]
pub struct Remarks {
    /// The pools whose objects were found, and whose name was not found or is another's now. Each has its code.
    pub nameless: BTreeMap<PoolId, Vec<u8>>,
    /// The names that pools have had and that are others' now.
    pub former_names: HashMap<PoolId, PoolName>,
    /// The pools whose objects are not restored.
    left_out: HashSet<PoolId>,
    /// Objects of which too little was found to list them, and that nothing shows to be deleted.
    pub unlisted: Vec<(PoolId, ObjectKey)>,
}

/// What the verdict on its slot says of an entry. Grouped by record.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
enum Mark {
    Chosen(u16),
    Replaced(u16),
}

struct Planner<'a> {
    scan: &'a Scan,
    segments: Sorter<(SegmentId, Blob)>,
    codes: BTreeSet<Vec<u8>>,
    merges: Vec<(Change, u8)>,
    members: Option<Members>,
    remarks: Remarks,
}

pub fn recovered_name(id: PoolId) -> PoolName {
    format!("recovered-{id}").parse().expect("an id is hexadecimal")
}

pub fn plan(scan: &Scan, claims: Claims) -> Result<Plan> {
    let mut planner = Planner {
        scan,
        segments: Sorter::new(&scan.scratch),
        codes: BTreeSet::new(),
        merges: Vec::new(),
        members: None,
        remarks: choose_pools(scan, &claims)?,
    };
    let mut marks = Sorter::new(&scan.scratch);
    let mut mark = |place: Place, mark: Mark| {
        let member = postcard::to_stdvec(&mark).expect("plain data serialises");
        marks.add(&place.record.0, &member, &mark)
    };
    judge(&claims, |slot, verdict| {
        verdict.replaced.iter().try_for_each(|&it| mark(it, Mark::Replaced(it.index)))?;
        let chosen = planner.follow(slot, verdict)?;
        chosen.map_or(Ok(()), |it| mark(it, Mark::Chosen(it.index)))
    })?;
    let marks = marks.sort()?;
    let mut records = Sorter::new(&scan.scratch);
    for candidates in claims.candidates.groups() {
        let candidate = candidates?.remove(0);
        if let Some(restoration) = planner.restoration(&candidate, &marks.get(&candidate.id.0)?)? {
            records.add(&candidate.id.0, &[], &restoration)?;
        }
    }
    let Planner { segments, codes, merges, members, remarks, .. } = planner;
    Ok(Plan {
        segments: segments.sort()?,
        codes,
        merges,
        records: records.sort()?,
        members,
        remarks,
    })
}

impl Planner<'_> {
    /// Returns the place of the entry that is to take the slot as it is.
    fn follow(&mut self, slot: &Slot, verdict: Verdict) -> Result<Option<Place>> {
        let Remarks { left_out, unlisted, .. } = &mut self.remarks;
        let is_left_out = slot.object().is_some_and(|(pool, _)| left_out.contains(&pool));
        let is_live =
            verdict.winner.is_some_and(|it| it.entry.version().is_some() && !it.entry.is_delete());
        if let Some((pool, key, _)) = slot.version()
            && (verdict.is_in_doubt || (is_left_out && is_live))
        {
            unlisted.push((pool, key.clone()));
        }
        let winner = verdict.winner.map(|winner| winner.place);
        let Some(merged) = verdict.merged else {
            if let Some(Value::Members(members)) = verdict.winner.map(|it| &it.entry.value) {
                self.members = Some(members.clone());
            }
            return Ok(winner);
        };
        if !is_left_out {
            self.add_segments([(&merged, true)])?;
            let place = winner.or(verdict.current);
            let record = place.map(|it| self.scan.record(it.record)).transpose()?.flatten();
            let copies = record.map_or(self.scan.overview.most_copies(), |it| it.record.copies);
            let change = match verdict.current {
                Some(place) => Change::revision_of(place, merged),
                None => Change::new(merged, Condition::None),
            };
            self.merges.push((change, copies));
        }
        Ok(None)
    }

    /// `None` leaves the record a stray.
    fn restoration(
        &mut self,
        candidate: &Candidate,
        marks: &[Mark],
    ) -> Result<Option<Restoration>> {
        let Some(found) = self.scan.record(candidate.id)? else { return Ok(None) };
        let (record, entries) = (&found.record, &found.record.entries);
        let indices = || 0..entries.len() as u16;
        // Tags wait as a stray until their version is found.
        let is_of_tags = entries.iter().any(|entry| matches!(entry.value, Value::Tags(..)));
        let is_wanted = (candidate.is_accepted && !is_of_tags)
            || indices().all(|index| marks.contains(&Mark::Replaced(index)));
        let has_objects = entries.iter().any(|it| it.slot.object().is_some() && !it.is_tombstone());
        let is_left_out =
            has_objects && record.pool().is_some_and(|it| self.remarks.left_out.contains(&it));
        if !is_wanted || is_left_out {
            return Ok(None);
        }
        let chosen = Vec::from_iter(indices().map(|index| marks.contains(&Mark::Chosen(index))));
        self.add_segments(entries.iter().zip(chosen.iter().copied()))?;
        let has_parts = entries.iter().any(|entry| matches!(entry.slot, Slot::Part(..)));
        Ok(Some(Restoration { record: record.id, chosen, has_parts }))
    }

    /// An entry that is to hold gets all its segments, and any other those that were found.
    fn add_segments<'e>(
        &mut self,
        entries: impl IntoIterator<Item = (&'e Entry, bool)>,
    ) -> Result<()> {
        let mut segments = BTreeMap::new();
        for (entry, is_to_hold) in entries {
            for extent @ Extent { blob, .. } in entry.extents() {
                for (id, _) in extent.segments().filter(|_| !blob.code.is_empty()) {
                    segments.entry(id).or_insert((blob, false)).1 |= is_to_hold;
                }
            }
        }
        for (id, (blob, is_needed)) in segments {
            if is_needed || self.scan.is_described(id)? {
                self.codes.insert(blob.code.clone());
                self.segments.add(&blob.id.0, &id.0, &(id, Blob::clone(blob)))?;
            }
        }
        Ok(())
    }
}

/// Decides which pools need a new name, and which are left out.
fn choose_pools(scan: &Scan, claims: &Claims) -> Result<Remarks> {
    let mut remarks = Remarks::default();
    let mut codes = scan.overview.codes.clone();
    codes.extend(claims.pools.iter().map(|pool| (pool.id, pool.code.clone())));
    for (name, pool) in scan.overview.pools() {
        codes.insert(pool.id, pool.code.clone());
        if *name != recovered_name(pool.id) {
            remarks.former_names.insert(pool.id, name.clone());
        }
    }

    let mut names: HashMap<PoolName, PoolId> =
        claims.pools.iter().map(|it| (it.name.clone(), it.id)).collect();
    // For each pool with objects to restore, whether any of them can be read.
    let mut with_objects = BTreeMap::<PoolId, bool>::new();
    judge(claims, |slot, verdict| {
        match (slot, verdict.winner.map(|it| &it.entry.value)) {
            (Slot::Pool(name), Some(Value::Pool(pool))) => _ = names.insert(name.clone(), pool.id),
            (Slot::Pool(name), Some(_)) => drop(names.remove(name)),
            (Slot::Object(pool, _) | Slot::Version(pool, ..), Some(Value::Version(version)))
                if !version.is_marker =>
            {
                *with_objects.entry(*pool).or_default() |= verdict.is_readable
            }
            _ => {}
        }
        Ok(())
    })?;
    let named: HashSet<PoolId> = names.into_values().collect();
    let displaced = claims.pools.iter().filter(|pool| !named.contains(&pool.id));
    remarks.nameless.extend(displaced.map(|pool| (pool.id, pool.code.clone())));

    with_objects.retain(|pool, _| !named.contains(pool) && !remarks.nameless.contains_key(pool));
    for (pool, is_readable) in with_objects {
        // A pool of which nothing can be read may have been emptied and removed, so it is not made
        // again. It may as well be waiting for its nodes, so its objects are reported.
        let may_be_removed = remarks.former_names.contains_key(&pool) && !is_readable;
        match codes.remove(&pool).filter(|_| !may_be_removed) {
            Some(code) => drop(remarks.nameless.insert(pool, code)),
            None => drop(remarks.left_out.insert(pool)),
        }
    }
    Ok(remarks)
}

#[cfg(test)]
mod tests {
    use regrow_catalog::Placed;
    use regrow_catalog::model::{PoolSettings, Record, Stamp, Summary, Version};
    use regrow_segment::Listed;
    use regrow_types::{BlobId, DiskId};

    use super::*;
    use crate::recovery::claims::{Hearing, Known, Standing};
    use crate::recovery::scan::Scanner;
    use crate::recovery::table::Scratch;

    fn key() -> ObjectKey {
        "a".parse().unwrap()
    }

    /// An object of one byte, of which no column is found.
    fn object(pool: PoolId, revision: u64) -> Entry {
        let blob = Blob { id: BlobId::random(), pool, code: vec![1], bytes: 1, segment_bytes: 1 };
        let summary = Summary { size: 1, ..Summary::default() };
        let version = Version {
            summary,
            extents: vec![Extent::new(&blob.into(), 0..1)],
            ..Version::default()
        };
        Entry {
            slot: Slot::Object(pool, key()),
            stamp: Stamp::at(revision),
            value: Value::Version(version),
        }
    }

    /// Each entry is found in a record of its own.
    fn plan_for(entries: &[Entry], known: impl Fn() -> Known) -> Plan {
        let mut scanner = Scanner::new(&Scratch(std::env::temp_dir().into()));
        for entry in entries {
            let (id, revision) = (RecordId::random(), entry.stamp.edited);
            let body = Record { id, revision, copies: 3, entries: vec![entry.clone()] }.encode();
            let listed = Listed { id, damaged: false, contents: Some(body) };
            scanner.add_record(DiskId::random(), listed).unwrap();
        }
        let scan = scanner.finish().unwrap();
        let mut hearing = Hearing::new(&scan);
        scan.records().for_each(|found| hearing.add_record(found.unwrap(), known()).unwrap());
        plan(&scan, hearing.close().unwrap()).unwrap()
    }

    #[test]
    fn a_collected_record_is_not_restored_behind_its_tombstone() {
        let old = object(PoolId::random(), 1);
        for standing in [Standing::Believed, Standing::Doubtful, Standing::Collected] {
            let plan = plan_for(std::slice::from_ref(&old), || {
                let entry = Entry { stamp: Stamp::at(2), ..Entry::tombstone(old.slot.clone()) };
                let place = Place { record: RecordId::random(), index: 0 };
                let current = [(old.slot.clone(), (Placed { place, entry }, 2))].into();
                Known { current, ..Known::only(standing) }
            });
            let chosen =
                Vec::from_iter(plan.records.groups().map(|it| it.unwrap().remove(0).chosen));
            assert_eq!(chosen, (standing != Standing::Collected).then(|| vec![false]).as_slice());
        }
    }

    #[test]
    fn unreadable_objects_are_reported_though_the_name_of_their_pool_was_used_again() {
        let [old_pool, new_pool] = [PoolId::random(), PoolId::random()];
        let pool = |id, revision| {
            let settings =
                PoolSettings { id, code: vec![1], first_code: vec![1], ..PoolSettings::default() };
            Entry {
                slot: Slot::Pool("photos".parse().unwrap()),
                stamp: Stamp::at(revision),
                value: Value::Pool(settings),
            }
        };
        let entries = [pool(old_pool, 1), object(old_pool, 2), pool(new_pool, 3)];
        let remarks = plan_for(&entries, || Known::only(Standing::Believed)).remarks;
        assert_eq!(remarks.unlisted, [(old_pool, key())]);
        assert!(remarks.nameless.is_empty());
    }
}
