//! The second step of a recovery: decides what is restored. It does no I/O.
//!
//! Each record that was found is restored, or is left as a stray. A version that holds is restored
//! with all its segments, whether or not their columns were found, so that a lost object is listed as lost.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use regrow_catalog::model::{Blob, Entry, Members, Place, Protection, Slot, Value, Versioning};
use regrow_catalog::{Change, Condition};
use regrow_types::{BlobId, ObjectKey, PoolId, PoolName, RecordId, SegmentId};

use super::claims::{Known, Standing, Verdict, judge};
use super::scan::Scan;

#[derive(Default)]
pub struct Plan {
    /// The segments to restore first, by their blobs.
    pub blobs: BTreeMap<BlobId, (Arc<Blob>, BTreeSet<SegmentId>)>,
    /// Entries that were put together from several, each with the copies that its record needs.
    pub merges: Vec<(Change, u8)>,
    /// For each entry, whether it is to hold.
    pub records: Vec<(RecordId, Vec<bool>)>,
    /// The list of disks that is to hold, if it is among those records.
    pub members: Option<Members>,
    /// The pools whose objects were found, and whose name was not found or is another's now. Each has its code.
    pub nameless: BTreeMap<PoolId, Vec<u8>>,
    /// The names that pools have had and that are others' now.
    pub former_names: HashMap<PoolId, PoolName>,
    /// Objects of which too little was found to list them, and that nothing shows to be deleted.
    pub unlisted: Vec<(PoolId, ObjectKey)>,
}

pub fn recovered_name(id: PoolId) -> PoolName {
    format!("recovered-{id}").parse().expect("an id is hexadecimal")
}

/// What a pool gets that needs a new name: what it had, and at least what its versions call for.
/// It is not public, and has no rules.
pub fn recovered_protection(scan: &Scan, id: PoolId) -> Protection {
    let settings = scan.pool_entries().filter(|(_, pool)| pool.id == id);
    let newest = settings.max_by_key(|(entry, _)| entry.stamp).map(|(_, pool)| pool.protection);
    let mut protection =
        Protection { rules_edition: None, is_public: false, ..newest.unwrap_or_default() };
    for entry in scan.records.values().flat_map(|found| &found.record.entries) {
        if let (Some((pool, ..)), Some(version)) = (entry.slot.version(), entry.version())
            && pool == id
        {
            protection.has_locks |= version.lock != Default::default();
            protection.encrypts |= version.cipher.is_some();
            if protection.has_locks || entry.rank() != Default::default() {
                protection.versioning = Versioning::On;
            }
        }
    }
    protection
}

pub fn plan(scan: &Scan, known: &Known) -> Plan {
    let verdicts = judge(scan, known);
    let mut plan = Plan::default();
    let left_out = plan.choose_pools(scan, known, &verdicts);
    let mut chosen = HashSet::<Place>::new();
    let mut replaced = HashSet::<Place>::new();
    for (slot, verdict) in verdicts {
        let is_left_out = slot.object().is_some_and(|(pool, _)| left_out.contains(&pool));
        let is_live =
            verdict.winner.is_some_and(|it| it.entry.version().is_some() && !it.entry.is_delete());
        if let Some((pool, key, _)) = slot.version()
            && (verdict.is_in_doubt || (is_left_out && is_live))
        {
            plan.unlisted.push((pool, key.clone()));
        }
        replaced.extend(verdict.replaced);
        let current = known.current.get(slot).map(|(current, _)| current.place);
        match (verdict.merged, verdict.winner) {
            (Some(_), _) if is_left_out => {}
            (Some(merged), winner) => {
                plan.add_segments(&merged, |_| true);
                let record = winner
                    .map(|winner| winner.place)
                    .or(current)
                    .and_then(|it| scan.records.get(&it.record));
                let copies = record.map_or(scan.most_copies(), |found| found.record.copies);
                let change = match current {
                    Some(place) => Change::revision_of(place, merged),
                    None => Change::new(merged, Condition::None),
                };
                plan.merges.push((change, copies));
            }
            (None, Some(winner)) => {
                chosen.insert(winner.place);
                if let Value::Members(members) = &winner.entry.value {
                    plan.members = Some(members.clone());
                }
            }
            (None, None) => {}
        }
    }
    for found in scan.records.values() {
        let record = &found.record;
        let is_of_tags = record.entries.iter().any(|entry| matches!(entry.value, Value::Tags(..)));
        let is_wanted = match known.standings[&record.id] {
            Standing::InCatalog | Standing::Collected => false,
            // Tags wait as a stray until their version is found.
            _ if known.accepts(found, scan) && !is_of_tags => true,
            _ => record.places().all(|(place, _)| replaced.contains(&place)),
        };
        let has_objects =
            record.entries.iter().any(|it| it.slot.object().is_some() && !it.is_tombstone());
        let is_left_out = has_objects && record.pool().is_some_and(|pool| left_out.contains(&pool));
        if is_wanted && !is_left_out {
            for (place, entry) in record.places() {
                plan.add_segments(entry, |id| chosen.contains(&place) || scan.is_described(id));
            }
            plan.records.push((
                record.id,
                record.places().map(|(place, _)| chosen.contains(&place)).collect(),
            ));
        }
    }
    plan
}

impl Plan {
    fn add_segments(&mut self, entry: &Entry, wanted: impl Fn(SegmentId) -> bool) {
        for extent in entry.extents().iter().filter(|extent| !extent.blob.code.is_empty()) {
            for (id, _) in extent.segments().filter(|(id, _)| wanted(*id)) {
                let blob = &extent.blob;
                self.blobs
                    .entry(blob.id)
                    .or_insert_with(|| (blob.clone(), BTreeSet::new()))
                    .1
                    .insert(id);
            }
        }
    }

    /// Decides which pools need a new name. Returns those whose objects are not restored.
    fn choose_pools(
        &mut self,
        scan: &Scan,
        known: &Known,
        verdicts: &[(&Slot, Verdict)],
    ) -> HashSet<PoolId> {
        let mut codes = scan.codes.clone();
        codes.extend(known.pools.iter().map(|pool| (pool.id, pool.code.clone())));
        let mut settings: Vec<_> = scan.pool_entries().collect();
        settings.sort_by_key(|(entry, _)| entry.stamp);
        for (entry, pool) in settings {
            codes.insert(pool.id, pool.code.clone());
            if let Slot::Pool(name) = &entry.slot
                && *name != recovered_name(pool.id)
            {
                self.former_names.insert(pool.id, name.clone());
            }
        }

        let mut names: HashMap<&PoolName, PoolId> =
            known.pools.iter().map(|it| (&it.name, it.id)).collect();
        // For each pool with objects to restore, whether any of them can be read.
        let mut with_objects = BTreeMap::<PoolId, bool>::new();
        for (slot, winner) in
            verdicts.iter().filter_map(|(slot, verdict)| Some((*slot, verdict.winner?)))
        {
            match (slot, &winner.entry.value) {
                (Slot::Pool(name), Value::Pool(settings)) => drop(names.insert(name, settings.id)),
                (Slot::Pool(name), _) => drop(names.remove(name)),
                (Slot::Object(pool, _) | Slot::Version(pool, ..), Value::Version(version))
                    if !version.is_marker =>
                {
                    *with_objects.entry(*pool).or_default() |= winner.is_readable
                }
                _ => {}
            }
        }
        let named: HashSet<PoolId> = names.into_values().collect();
        let displaced = known.pools.iter().filter(|pool| !named.contains(&pool.id));
        self.nameless.extend(displaced.map(|pool| (pool.id, pool.code.clone())));

        let mut left_out = HashSet::new();
        with_objects.retain(|pool, _| !named.contains(pool) && !self.nameless.contains_key(pool));
        for (pool, is_readable) in with_objects {
            // A pool of which nothing can be read may have been emptied and removed, so it is not made
            // again. It may as well be waiting for its nodes, so its objects are reported.
            let may_be_removed = self.former_names.contains_key(&pool) && !is_readable;
            match codes.remove(&pool).filter(|_| !may_be_removed) {
                Some(code) => drop(self.nameless.insert(pool, code)),
                None => drop(left_out.insert(pool)),
            }
        }
        left_out
    }
}

#[cfg(test)]
mod tests {
    use regrow_catalog::Placed;
    use regrow_catalog::model::{Extent, PoolSettings, Record, Stamp, Summary, Version};
    use regrow_types::DiskId;

    use super::*;
    use crate::recovery::scan::FoundRecord;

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

    fn find(scan: &mut Scan, known: &mut Known, entry: Entry, standing: Standing) -> RecordId {
        let id = RecordId::random();
        let record = Record { id, revision: entry.stamp.edited, copies: 3, entries: vec![entry] };
        let copies = [(DiskId::random(), true)].into();
        scan.records.insert(id, FoundRecord { record, copies, predates_sharing: false });
        known.standings.insert(id, standing);
        id
    }

    #[test]
    fn a_collected_record_is_not_restored_behind_its_tombstone() {
        let old = object(PoolId::random(), 1);
        for standing in [Standing::Believed, Standing::Doubtful, Standing::Collected] {
            let (mut scan, mut known) = (Scan::default(), Known::default());
            let entry = Entry { stamp: Stamp::at(2), ..Entry::tombstone(old.slot.clone()) };
            let place = Place { record: RecordId::random(), index: 0 };
            known.current.insert(old.slot.clone(), (Placed { place, entry }, 2));
            let id = find(&mut scan, &mut known, old.clone(), standing);
            let expected = (standing != Standing::Collected).then_some((id, vec![false]));
            assert_eq!(plan(&scan, &known).records, expected.as_slice());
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
        let (mut scan, mut known) = (Scan::default(), Known::default());
        for entry in [pool(old_pool, 1), object(old_pool, 2), pool(new_pool, 3)] {
            find(&mut scan, &mut known, entry, Standing::Believed);
        }
        let plan = plan(&scan, &known);
        assert_eq!(plan.unlisted, [(old_pool, key())]);
        assert!(plan.nameless.is_empty());
    }
}
