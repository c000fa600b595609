//! The second step of a recovery: decides what is restored. It does no I/O.
//!
//! Each record that was found is restored, or is left as a stray. A version is restored with all of
//! its segments, whether or not their columns were found, so that a lost object is listed as lost.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use regrow_catalog::Rank;
use regrow_catalog::rows::{Change, Placement, Pool, Record, RecordEntry, Segment, Subject};
use regrow_cluster::Result;
use regrow_segment::Codecs;
use regrow_types::{DiskId, ObjectKey, PoolId, PoolName, RecordId, SegmentId};

use super::scan::{FoundColumn, FoundRecord, FoundSegment, Scan};

/// What the catalog has already. It is empty if the catalog cannot be trusted.
#[derive(Default)]
pub struct Known {
    /// Whether what the catalog lacks is thereby likely to have been deleted.
    pub trusted: bool,
    /// Those of the records found that the catalog has.
    pub records: HashSet<RecordId>,
    /// For the subjects of the others, the record that holds.
    pub current: HashMap<Subject, Record>,
    /// The versions of which too few columns can be read.
    pub lost: HashSet<RecordId>,
    pub pools: Vec<Pool>,
    /// The versions that have a stray file.
    pub strays: HashSet<RecordId>,
    /// Strays that the catalog may lack only because it never heard of them.
    pub credible: HashSet<RecordId>,
    /// Whether a record counts though all its copies have been set aside.
    pub from_strays: bool,
}

#[derive(Default)]
pub struct Plan {
    /// The records to restore. In each list the latest comes first.
    pub histories: Vec<Vec<(RecordId, Rank)>>,
    pub codes: BTreeMap<PoolId, Vec<u8>>,
    /// The pools whose objects were found, and whose name was not found or is another's now.
    pub nameless: Vec<PoolId>,
    /// The names that pools have had and that are others' now.
    pub former_names: HashMap<PoolId, PoolName>,
    /// Objects of which too little was found to list them, and that nothing shows to be deleted.
    pub unlisted: Vec<(PoolId, ObjectKey)>,
}

pub fn recovered_name(id: PoolId) -> PoolName {
    format!("recovered-{id}").parse().expect("an id is hexadecimal")
}

/// The records of one subject that the catalog lacks.
struct History<'a> {
    /// The one that is to hold, unless the catalog's own does.
    winner: Option<&'a FoundRecord>,
    /// Those that are outranked by a record that has replaced them for good.
    outranked: Vec<&'a FoundRecord>,
    /// Whether a manifest is left out only because too little of it was found.
    is_in_doubt: bool,
}

impl History<'_> {
    fn ranked(&self, latest: Rank) -> Vec<(RecordId, Rank)> {
        let outranked = self.outranked.iter().map(|found| (found.record.id, Rank::Outranked));
        self.winner.iter().map(|found| (found.record.id, latest)).chain(outranked).collect()
    }
}

struct Planner<'a> {
    scan: &'a Scan,
    known: &'a Known,
}

pub fn plan(scan: &Scan, known: &Known) -> Plan {
    let planner = Planner { scan, known };
    let latest = Rank::Latest { partial: scan.is_partial() };
    let mut subjects: BTreeMap<&Subject, Vec<&FoundRecord>> = BTreeMap::new();
    for found in scan.records.values().filter(|found| !known.records.contains(&found.record.id)) {
        subjects.entry(&found.record.subject).or_default().push(found);
    }
    let mut pool_histories = Vec::new();
    let mut objects: BTreeMap<PoolId, Vec<(&ObjectKey, History)>> = BTreeMap::new();
    for (subject, found) in subjects {
        let history = planner.history(subject, found);
        match subject {
            Subject::Pool(_) => pool_histories.push(history),
            Subject::Object(pool, key) => objects.entry(*pool).or_default().push((key, history)),
        }
    }

    let mut plan = Plan { codes: scan.codes.clone(), ..Plan::default() };
    plan.note_pools(scan, known);
    let named = named_pools(known, &pool_histories);
    let known_pools = known.pools.iter().map(|pool| pool.id);
    let displaced: BTreeSet<PoolId> = known_pools.filter(|id| !named.contains(id)).collect();
    plan.nameless.extend(&displaced);

    let mut left_out = HashSet::new();
    for (pool, histories) in objects {
        let is_manifest = |found: &&FoundRecord| matches!(found.record.change, Change::Manifest(_));
        let mut live = histories
            .iter()
            .filter_map(|(key, history)| Some((*key, history.winner.filter(is_manifest)?)))
            .peekable();
        let needs_name =
            live.peek().is_some() && !named.contains(&pool) && !displaced.contains(&pool);
        // A pool of which nothing can be read may have been emptied and removed, so it is not made
        // again. It may as well be waiting for its nodes, so its objects are reported.
        let may_be_removed = needs_name
            && plan.former_names.contains_key(&pool)
            && !live.clone().any(|(_, found)| planner.is_readable(&found.record));
        let doubtful = histories.iter().filter(|(_, history)| history.is_in_doubt);
        plan.unlisted.extend(doubtful.map(|&(key, _)| (pool, key.clone())));
        if may_be_removed {
            left_out.insert(pool);
        }
        match plan.codes.get(&pool).filter(|_| !may_be_removed) {
            Some(_) => {
                if needs_name {
                    plan.nameless.push(pool);
                }
                plan.histories.extend(histories.iter().map(|(_, history)| history.ranked(latest)));
            }
            None => {
                plan.unlisted.extend(live.map(|(key, _)| (pool, key.clone())));
                let tombstones = histories
                    .iter()
                    .filter_map(|(_, history)| history.winner)
                    .filter(|found| !is_manifest(found));
                plan.histories.extend(tombstones.map(|found| vec![(found.record.id, latest)]));
            }
        }
    }
    for mut history in pool_histories {
        history
            .outranked
            .retain(|found| pool_of(found).is_none_or(|pool| !left_out.contains(&pool)));
        plan.histories.push(history.ranked(latest));
    }
    plan
}

fn pool_of(found: &FoundRecord) -> Option<PoolId> {
    match found.record.change {
        Change::Pool { id, .. } => Some(id),
        _ => None,
    }
}

/// The pools that have a name once the winners of `pool_histories` are restored.
fn named_pools(known: &Known, pool_histories: &[History]) -> HashSet<PoolId> {
    let mut named: HashSet<PoolId> = known.pools.iter().map(|pool| pool.id).collect();
    let winners = pool_histories.iter().filter_map(|history| history.winner);
    for winner in winners.clone() {
        // A later record of the name takes it from the pool that the catalog has under it.
        let current = known.current.get(&winner.record.subject);
        if let Some(Change::Pool { id, .. }) = current.map(|current| &current.change) {
            named.remove(id);
        }
    }
    named.extend(winners.filter_map(pool_of));
    named
}

impl<'a> Planner<'a> {
    fn history(&self, subject: &Subject, mut found: Vec<&'a FoundRecord>) -> History<'a> {
        found.sort_by_key(|found| Reverse(found.record.revision));
        let current = self.known.current.get(subject);
        let is_later = |found: &FoundRecord| {
            current.is_none_or(|current| current.revision < found.record.revision)
        };
        let winner =
            found.iter().copied().find(|found| is_later(found) && self.is_accepted(found, current));
        // An older version must not take the place of one that is lost, and may be all there is.
        let replacement = match (winner, current) {
            (Some(winner), _) => Some(&winner.record).filter(|record| self.is_readable(record)),
            (None, current) => current.filter(|record| !self.known.lost.contains(&record.id)),
        };
        let is_in_doubt = winner.is_none()
            && found.first().is_some_and(|latest| is_later(latest) && self.is_credible(latest));
        found.retain(|found| {
            let is_replaced =
                replacement.is_some_and(|later| found.record.revision < later.revision);
            // What a trusted catalog lacks and is no stray has been collected, and its files are on their way out.
            let is_collected = self.known.trusted && !self.known.strays.contains(&found.record.id);
            is_replaced && !is_collected
        });
        History { winner, outranked: found, is_in_doubt }
    }

    fn is_credible(&self, found: &FoundRecord) -> bool {
        let may_be_live = found.is_plain() || self.known.from_strays;
        may_be_live && self.known.credible.contains(&found.record.id)
    }

    fn is_accepted(&self, found: &FoundRecord, current: Option<&Record>) -> bool {
        // A disk that was long away has one copy of many deleted objects, and one column.
        let is_empty = matches!(&found.record.change, Change::Manifest(manifest) if manifest.summary.size == 0);
        let is_corroborated = match current {
            // A version that can be read is not given up for one that cannot.
            Some(Record { id, change: Change::Manifest(_), .. })
                if !self.known.lost.contains(id) =>
            {
                self.is_readable(&found.record)
            }
            Some(_) => true,
            None => found.has_all_copies() || (!is_empty && self.is_readable(&found.record)),
        };
        (found.is_plain() && !self.known.trusted) || (self.is_credible(found) && is_corroborated)
    }

    /// True of every record that is no manifest.
    fn is_readable(&self, record: &Record) -> bool {
        let Change::Manifest(manifest) = &record.change else { return true };
        (0..manifest.segment_count()).all(|position| {
            let found = self.scan.segments.get(&SegmentId::new(record.id, position));
            let Some(found @ FoundSegment { description: Some((geometry, checksums)), .. }) = found
            else {
                return false;
            };
            let columns = place(&found.columns, checksums.len());
            columns.iter().filter(|placement| !placement.lost).count() >= geometry.data_columns()
        })
    }
}

/// Chooses a file for each column, and at most one of each disk. The gate decides about the rest.
fn place(found: &[FoundColumn], width: usize) -> Vec<Placement> {
    let copies = |index: u8| found.iter().filter(|other| other.id.index == index).count();
    let holdings = |disk: DiskId| found.iter().filter(|other| other.disk == disk).count();
    let mut ranked = found.to_vec();
    // Those with the fewest alternatives choose first, and of two equal files the later counts.
    ranked.sort_by_cached_key(|column| {
        (
            column.damaged,
            holdings(column.disk),
            copies(column.id.index),
            Reverse(column.id.generation),
        )
    });
    let mut columns = vec![Placement::NOWHERE; width];
    for FoundColumn { disk, id, damaged } in ranked {
        let is_free = columns.iter().all(|other| other.disk != disk);
        if let Some(slot) = columns
            .get_mut(usize::from(id.index))
            .filter(|slot| is_free && **slot == Placement::NOWHERE)
        {
            *slot = Placement { disk, generation: id.generation, lost: damaged };
        }
    }
    columns
}

impl FoundRecord {
    /// A copy that was set aside has to be written again.
    pub fn entry(&self) -> RecordEntry {
        let durable =
            self.copies.values().filter(|&&plain| plain).count() >= self.record.copies.into();
        RecordEntry { record: self.record.clone(), holders: self.copies.clone(), durable }
    }
}

impl Plan {
    /// Takes the code of each pool, and the names that pools have had.
    fn note_pools(&mut self, scan: &Scan, known: &Known) {
        self.codes.extend(known.pools.iter().map(|pool| (pool.id, pool.code.clone())));
        for FoundRecord { record, .. } in scan.records.values() {
            if let (Subject::Pool(name), Change::Pool { id, code }) =
                (&record.subject, &record.change)
            {
                self.codes.insert(*id, code.clone());
                if *name != recovered_name(*id) {
                    self.former_names.insert(*id, name.clone());
                }
            }
        }
    }

    /// Every segment of a version. One of which nothing was found has no checksums yet.
    pub fn segments(&self, scan: &Scan, record: &Record, codecs: &Codecs) -> Result<Vec<Segment>> {
        let (&Subject::Object(pool, _), Change::Manifest(manifest)) =
            (&record.subject, &record.change)
        else {
            return Ok(Vec::new());
        };
        let codec = codecs.get(&self.codes[&pool])?;
        let full = codec.full_geometry(manifest.segment_bytes);
        let nothing = FoundSegment::default();
        let segment = |position: u32| {
            let id = SegmentId::new(record.id, position);
            let found = scan.segments.get(&id).unwrap_or(&nothing);
            let remaining = manifest.summary.size - u64::from(position) * manifest.segment_bytes;
            let (geometry, checksums, files) = match found.description.clone() {
                Some((geometry, checksums)) => (geometry, checksums, &found.columns[..]),
                None => (full.shortened_to(remaining), vec![0; codec.code.n()], &[][..]),
            };
            let generation =
                found.columns.iter().map(|column| column.id.generation).max().unwrap_or(0);
            Segment {
                id,
                pool,
                geometry,
                columns: place(files, checksums.len()),
                checksums,
                generation,
                crowded: false,
            }
        };
        Ok((0..manifest.segment_count()).map(segment).collect())
    }
}

#[cfg(test)]
mod tests {
    use regrow_catalog::rows::{Manifest, Summary};

    use super::*;

    #[test]
    fn unreadable_objects_are_reported_though_the_name_of_their_pool_was_used_again() {
        let key: ObjectKey = "a".parse().unwrap();
        let name = Subject::Pool("photos".parse().unwrap());
        let [old_pool, new_pool] = [PoolId::random(), PoolId::random()];
        let summary = Summary { size: 1, checksum: 0, stored_unix_ms: 0 };
        let manifest = Manifest { summary, segment_bytes: 1, attributes: BTreeMap::new() };
        let changes = [
            (name.clone(), Change::Pool { id: old_pool, code: Vec::new() }),
            (Subject::Object(old_pool, key.clone()), Change::Manifest(manifest)),
            (name, Change::Pool { id: new_pool, code: Vec::new() }),
        ];
        let mut scan = Scan::default();
        for (revision, (subject, change)) in (1..).zip(changes) {
            let record = Record { id: RecordId::random(), revision, copies: 3, subject, change };
            let copies = [(DiskId::random(), true)].into();
            scan.records.insert(record.id, FoundRecord { record, copies });
        }

        let plan = plan(&scan, &Known::default());
        assert_eq!(plan.unlisted, [(old_pool, key)]);
        assert!(plan.nameless.is_empty());
    }
}
