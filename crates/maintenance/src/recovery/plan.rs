//! The second step of a recovery: decides what is restored. It does no I/O.
//!
//! Each record that was found is restored, or is left as a stray. A version is restored with all of
//! its segments, whether or not their columns were found, so that a lost object is listed as lost.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use regrow_catalog::Rank;
use regrow_catalog::rows::{Change, Record, RecordEntry, Segment, Subject};
use regrow_cluster::Result;
use regrow_segment::Codecs;
use regrow_types::{ObjectKey, PoolId, PoolName, RecordId, limits};

use super::claims::{Claim, Known, Name, Verdict, judge};
use super::scan::{FoundRecord, FoundSegment, Scan, place};

#[derive(Default)]
pub struct Plan {
    /// They are restored first.
    pub packs: Vec<PackPlan>,
    /// The records of format 1 to restore. In each list the latest comes first.
    pub histories: Vec<Vec<(RecordId, Rank)>>,
    /// The records of tags. They are restored last, and only beside their versions.
    pub tags: Vec<RecordId>,
    pub codes: BTreeMap<PoolId, Vec<u8>>,
    /// The pools whose objects were found, and whose name was not found or is another's now.
    pub nameless: Vec<PoolId>,
    /// The names that pools have had and that are others' now.
    pub former_names: HashMap<PoolId, PoolName>,
    /// Objects of which too little was found to list them, and that nothing shows to be deleted.
    pub unlisted: Vec<(PoolId, ObjectKey)>,
}

pub struct PackPlan {
    pub id: RecordId,
    /// With a rank for each entry.
    pub records: Vec<(RecordId, Vec<Rank>)>,
    /// Whether bytes that no current entry has can be taken to be dead.
    pub may_close: bool,
}

pub fn recovered_name(id: PoolId) -> PoolName {
    format!("recovered-{id}").parse().expect("an id is hexadecimal")
}

pub fn plan(scan: &Scan, known: &Known) -> Plan {
    let claims = judge(scan, known);
    let mut plan = Plan { codes: scan.codes.clone(), ..Plan::default() };
    plan.note_pools(scan, known);
    let left_out = plan.choose_pools(known, &claims);
    let partial = scan.is_partial();
    let is_wanted = |record: &Record| {
        let is_left_out = record.pool().is_some_and(|pool| left_out.contains(&pool));
        !is_left_out || record.only_deletes()
    };
    for rivals in claims.chunk_by(|a, b| a.name == b.name) {
        let mut history = Vec::new();
        for claim in rivals.iter().filter(|claim| claim.record.listing().is_none()) {
            let names_a_pool = matches!(claim.name, Name::Pool(_));
            match claim.verdict {
                Verdict::Wins if names_a_pool || is_wanted(claim.record) => {
                    history.insert(0, (claim.record.id, Rank::Latest { partial }));
                }
                Verdict::Replaced
                    if is_wanted(claim.record)
                        && !known.is_collected(&scan.records[&claim.record.id]) =>
                {
                    history.push((claim.record.id, Rank::Outranked));
                }
                _ => {}
            }
        }
        if !history.is_empty() {
            plan.histories.push(history);
        }
    }
    let is_of_tags = |found: &&FoundRecord| matches!(found.record.subject, Subject::Tags(..));
    let tags = scan.records.values().filter(is_of_tags).filter(|found| known.accepts(found));
    plan.tags.extend(tags.map(|found| found.record.id));
    let packs = found_packs(scan, known, &claims).into_iter();
    let packs = packs.filter(|(_, listings)| listings.iter().all(|it| is_wanted(it.record)));
    plan.packs.extend(packs.filter_map(|(id, listings)| plan_pack(id, listings, known, partial)));
    plan
}

/// A record of a pack, and what has become of its entries.
struct Listing<'a> {
    record: &'a Record,
    is_accepted: bool,
    is_collected: bool,
    verdicts: Vec<Verdict>,
}

fn found_packs<'a>(
    scan: &'a Scan,
    known: &Known,
    claims: &[Claim],
) -> BTreeMap<RecordId, Vec<Listing<'a>>> {
    let mut listings = BTreeMap::new();
    for found in scan.records.values() {
        let record = &found.record;
        if let Some(listing) = record.listing().filter(|_| !known.records.contains(&record.id)) {
            let verdicts = vec![Verdict::Unsettled; listing.entries.len()];
            let is_collected = known.is_collected(found);
            listings
                .insert(record.id, Listing { record, is_accepted: true, is_collected, verdicts });
        }
    }
    for claim in claims {
        if let Some(listing) = listings.get_mut(&claim.record.id) {
            listing.is_accepted = claim.is_accepted;
            listing.verdicts[usize::from(claim.position)] = claim.verdict;
        }
    }
    let mut packs = BTreeMap::<_, Vec<_>>::new();
    for listing in listings.into_values() {
        packs.entry(listing.record.owner()).or_default().push(listing);
    }
    packs
}

/// `None` leaves the pack's files as they are.
fn plan_pack(
    id: RecordId,
    listings: Vec<Listing>,
    known: &Known,
    partial: bool,
) -> Option<PackPlan> {
    if listings.iter().all(|listing| listing.is_collected) {
        return None;
    }
    let verdicts = || listings.iter().flat_map(|listing| &listing.verdicts);
    let has_winner = verdicts().any(|&verdict| verdict == Verdict::Wins);
    let is_settled = verdicts().all(|verdict| matches!(verdict, Verdict::Wins | Verdict::Replaced));
    let contents = || listings.iter().filter_map(|listing| listing.record.listing());
    let covered_bytes: u64 = contents().map(|listing| listing.covered_bytes).sum();
    let is_complete = contents().all(|listing| covered_bytes >= listing.segment_bytes.iter().sum());
    // Nothing that was found can show that no node is away with the missing records.
    let may_close = is_settled && is_complete;
    if !has_winner && !may_close && !known.held.contains(&id) {
        return None;
    }
    let rank = |&verdict| {
        if verdict == Verdict::Wins { Rank::Latest { partial } } else { Rank::Outranked }
    };
    let is_replaced =
        |listing: &Listing| listing.verdicts.iter().all(|&it| it == Verdict::Replaced);
    let restored = listings.iter().filter(|listing| listing.is_accepted || is_replaced(listing));
    let records =
        restored.map(|listing| (listing.record.id, listing.verdicts.iter().map(rank).collect()));
    Some(PackPlan { id, records: records.collect(), may_close })
}

/// The pools that have a name once the winners among `claims` are restored.
fn named_pools(known: &Known, claims: &[Claim]) -> HashSet<PoolId> {
    let mut named: HashSet<PoolId> = known.pools.iter().map(|pool| pool.id).collect();
    let is_winner =
        |claim: &&Claim| matches!(claim.name, Name::Pool(_)) && claim.verdict == Verdict::Wins;
    let winners = claims.iter().filter(is_winner);
    for winner in winners.clone() {
        // A later record of the name takes it from the pool that the catalog has under it.
        if let Some(id) = known.current.get(&winner.record.subject).and_then(|current| current.pool)
        {
            named.remove(&id);
        }
    }
    named.extend(winners.filter_map(|winner| winner.record.pool()));
    named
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
            if let (Subject::Pool(name), Some((id, code))) =
                (&record.subject, record.change.as_pool())
            {
                self.codes.insert(id, code.to_vec());
                if *name != recovered_name(id) {
                    self.former_names.insert(id, name.clone());
                }
            }
        }
    }

    /// Decides which pools need a new name. Returns those whose objects are not restored.
    fn choose_pools(&mut self, known: &Known, claims: &[Claim]) -> HashSet<PoolId> {
        let named = named_pools(known, claims);
        let known_pools = known.pools.iter().map(|pool| pool.id);
        let displaced: BTreeSet<PoolId> = known_pools.filter(|id| !named.contains(id)).collect();
        self.nameless.extend(&displaced);
        let pool_of = |claim: &Claim| match claim.name {
            Name::Object(pool, _) => Some(pool),
            Name::Pool(_) => None,
        };
        let mut left_out = HashSet::new();
        for claims in claims.chunk_by(|a, b| pool_of(a) == pool_of(b)) {
            let Some(pool) = pool_of(&claims[0]) else { continue };
            let is_live = |claim: &&Claim| claim.is_object && claim.verdict == Verdict::Wins;
            let has_objects = claims.iter().any(|claim| is_live(&claim));
            let needs_name = has_objects && !named.contains(&pool) && !displaced.contains(&pool);
            // A pool of which nothing can be read may have been emptied and removed, so it is not made
            // again. It may as well be waiting for its nodes, so its objects are reported.
            let may_be_removed = needs_name
                && self.former_names.contains_key(&pool)
                && !claims.iter().filter(is_live).any(|claim| claim.is_readable);
            let is_left_out = may_be_removed || !self.codes.contains_key(&pool);
            if is_left_out {
                left_out.insert(pool);
            } else if needs_name {
                self.nameless.push(pool);
            }
            for claim in claims {
                let is_unlisted =
                    claim.verdict == Verdict::InDoubt || (is_left_out && is_live(&claim));
                if is_unlisted && let Name::Object(pool, key) = claim.name {
                    self.unlisted.push((pool, key.clone()));
                }
            }
        }
        left_out
    }

    /// Every segment of a version or pack. One of which nothing was found has no checksums yet.
    pub fn segments(&self, scan: &Scan, record: &Record, codecs: &Codecs) -> Result<Vec<Segment>> {
        let segments = record.segments();
        let Some(pool) = record.pool().filter(|_| !segments.is_empty()) else {
            return Ok(Vec::new());
        };
        let Some(code) = self.codes.get(&pool) else { return Ok(Vec::new()) };
        let codec = codecs.get(code)?;
        let full = codec.full_geometry(match &record.change {
            Change::Manifest(manifest) => manifest.segment_bytes,
            _ => limits::SEGMENT_BYTES,
        });
        let nothing = FoundSegment::default();
        let segment = |(id, bytes)| {
            let found = scan.segments.get(&id).unwrap_or(&nothing);

            let (geometry, checksums, files) = match found.description.clone() {
                Some((geometry, checksums)) => (geometry, checksums, &found.columns[..]),
                None => (full.shortened_to(bytes), vec![0; codec.code.n()], &[][..]),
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
        Ok(segments.into_iter().map(segment).collect())
    }
}

#[cfg(test)]
mod tests {
    use regrow_catalog::rows::{Manifest, Summary};
    use regrow_types::DiskId;

    use super::*;
    use crate::recovery::claims::Current;

    #[test]
    fn a_collected_record_is_not_restored_behind_its_tombstone() {
        let subject = Subject::Object(PoolId::random(), "a".parse().unwrap());
        let summary = Summary { size: 0, checksum: 0, stored_unix_ms: 0 };
        let manifest = Manifest { summary, segment_bytes: 1, attributes: BTreeMap::new() };
        let record = |revision, change| Record {
            id: RecordId::random(),
            revision,
            copies: 3,
            subject: subject.clone(),
            change,
        };
        let old = record(1, Change::Manifest(manifest));
        let tombstone = Current::all_of(&record(2, Change::Tombstone))[0];
        let id = old.id;

        for (is_plain, is_on_an_unread_disk) in
            [(false, false), (false, true), (true, false), (true, true)]
        {
            let mut scan = Scan::default();
            scan.codes.insert(old.pool().unwrap(), Vec::new());
            let copies = [(DiskId::random(), is_plain)].into();
            scan.records.insert(id, FoundRecord { record: old.clone(), copies });
            let known = Known {
                trusted: true,
                current: [(subject.clone(), tombstone)].into(),
                credible: is_on_an_unread_disk.then_some(id).into_iter().collect(),
                ..Known::default()
            };
            let expected = (is_plain && is_on_an_unread_disk).then_some((id, Rank::Outranked));
            assert_eq!(plan(&scan, &known).histories.concat(), expected.as_slice());
        }
    }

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
