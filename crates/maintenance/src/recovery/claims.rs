//! Decides, for one key or pool name at a time, which of the records found is to hold.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use regrow_catalog::Revision;
use regrow_catalog::rows::{Change, Pool, Record, Subject};
use regrow_types::{ObjectKey, PoolId, PoolName, RecordId};

use super::scan::{FoundRecord, Scan};

/// What the catalog has already. It is empty if the catalog cannot be trusted.
#[derive(Default)]
pub struct Known {
    /// Whether what the catalog lacks is thereby likely to have been deleted.
    pub trusted: bool,
    /// Those of the records found that the catalog has, but for those of held packs.
    pub records: HashSet<RecordId>,
    /// For the subjects of the others, what holds.
    pub current: HashMap<Subject, Current>,
    /// The versions and packs of which too few columns can be read.
    pub lost: HashSet<RecordId>,
    pub pools: Vec<Pool>,
    /// The records, versions and packs with strays that the catalog may lack only because it never heard of them.
    pub credible: HashSet<RecordId>,
    /// The packs that an earlier recovery could not close.
    pub held: HashSet<RecordId>,
    /// Whether a record counts though all its copies have been set aside.
    pub from_strays: bool,
}

/// What one record says of one subject.
#[derive(Debug, Clone, Copy)]
pub struct Current {
    pub record: RecordId,
    pub owner: RecordId,
    pub revision: Revision,
    /// That of the object, if it is one.
    pub size: Option<u64>,
    pub pool: Option<PoolId>,
}

impl Current {
    /// One for each of the record's subjects, in their order.
    pub fn all_of(record: &Record) -> Vec<Self> {
        let plain = Self {
            record: record.id,
            owner: record.owner(),
            revision: record.revision,
            size: None,
            pool: None,
        };
        match &record.change {
            Change::Manifest(manifest) => vec![Self { size: Some(manifest.summary.size), ..plain }],
            Change::Assembly(assembly) => vec![Self { size: Some(assembly.summary.size), ..plain }],
            Change::Pool { id, .. } | Change::LabelledPool { id, .. } => {
                vec![Self { pool: Some(*id), ..plain }]
            }
            Change::Tags { .. } => Vec::new(),
            Change::Tombstone => vec![plain],
            Change::Listing(listing) => {
                let entries = listing.entries.iter().map(|entry| Self {
                    revision: record.date(entry),
                    size: entry.object.as_ref().map(|object| object.summary.size),
                    ..plain
                });
                entries.collect()
            }
        }
    }

    fn has_data(&self) -> bool {
        self.size.is_some_and(|size| size > 0)
    }
}

/// A subject, borrowed from its record.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Name<'a> {
    Object(PoolId, &'a ObjectKey),
    Pool(&'a PoolName),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// It is to hold, or holds already.
    Wins,
    /// A record that can be read has replaced it.
    Replaced,
    /// Nothing that can be read has replaced it, and it may be all there is.
    Unsettled,
    /// It may be a live object, and is left out only because too little of it was found.
    InDoubt,
}

/// A change of one subject in a record that the catalog lacks.
pub struct Claim<'a> {
    pub name: Name<'a>,
    pub record: &'a Record,
    /// Its place among the entries of its record.
    pub position: u16,
    pub is_object: bool,
    pub is_readable: bool,
    /// Whether its whole record may be restored.
    pub is_accepted: bool,
    pub verdict: Verdict,
    revision: Revision,
    is_later: bool,
    is_credible: bool,
}

impl Known {
    fn current_of(&self, name: Name) -> Option<&Current> {
        if self.current.is_empty() {
            return None;
        }
        self.current.get(&match name {
            Name::Object(pool, key) => Subject::Object(pool, key.clone()),
            Name::Pool(name) => Subject::Pool(name.clone()),
        })
    }

    fn is_lost(&self, current: &Current) -> bool {
        current.has_data() && self.lost.contains(&current.owner)
    }

    /// Whether a trusted catalog lacks the record because it has been collected. It is then not even
    /// restored as replaced: it would get new copies, and its tombstone may go at any moment.
    pub fn is_collected(&self, found: &FoundRecord) -> bool {
        self.trusted && !self.is_credible(found)
    }

    /// Whether a record that competes with no other may be restored.
    pub fn accepts(&self, found: &FoundRecord) -> bool {
        !self.records.contains(&found.record.id)
            && ((found.is_plain() && !self.trusted) || self.is_credible(found))
    }

    fn is_credible(&self, found: &FoundRecord) -> bool {
        let record = &found.record;
        let may_be_live = found.is_plain() || self.from_strays;
        let is_missed =
            self.credible.contains(&record.id) || self.credible.contains(&record.owner());
        (may_be_live && is_missed) || self.held.contains(&record.owner())
    }
}

/// All claims with their verdicts. Those of one subject are together, and the latest comes first.
pub fn judge<'a>(scan: &'a Scan, known: &Known) -> Vec<Claim<'a>> {
    let unknown = scan.records.values().filter(|found| !known.records.contains(&found.record.id));
    let mut claims =
        Vec::with_capacity(unknown.clone().map(|found| names(&found.record).len()).sum());
    for found in unknown {
        claims.extend(claims_of(found, scan, known));
    }
    // A compaction keeps the revision. Of two places of one version, one that can be read holds,
    // and of those the newer.
    claims.sort_unstable_by_key(|claim| {
        (
            claim.name,
            Reverse((claim.revision, claim.is_readable, claim.record.revision)),
            claim.record.id,
        )
    });
    for rivals in claims.chunk_by_mut(|a, b| a.name == b.name) {
        judge_rivals(rivals, known);
    }
    claims
}

fn names(record: &Record) -> Vec<Name<'_>> {
    match (&record.subject, record.listing()) {
        (_, Some(listing)) => {
            listing.entries.iter().map(|entry| Name::Object(listing.pool, &entry.key)).collect()
        }
        (Subject::Object(pool, key), None) => vec![Name::Object(*pool, key)],
        (Subject::Pool(name), None) => vec![Name::Pool(name)],
        (Subject::Pack(_) | Subject::Tags(..), None) => Vec::new(),
    }
}

fn claims_of<'a>(found: &'a FoundRecord, scan: &Scan, known: &Known) -> Vec<Claim<'a>> {
    let record = &found.record;
    let has_all_segments = scan.is_readable(record);
    let is_credible = known.is_credible(found);
    let mut is_accepted = true;
    let mut claims = Vec::new();
    for (position, (name, own)) in (0..).zip(names(record).into_iter().zip(Current::all_of(record)))
    {
        let is_readable = !own.has_data() || has_all_segments;
        let current = known.current_of(name);
        let is_later = current.is_none_or(|current| {
            let is_a_better_place =
                current.revision == own.revision && is_readable && known.is_lost(current);
            current.revision < own.revision || is_a_better_place
        });
        let is_corroborated = match current {
            // A version that can be read is not given up for one that cannot.
            Some(current) if current.size.is_some() && !known.is_lost(current) => is_readable,
            Some(_) => true,
            // A disk that was long away has one copy of many deleted objects, and one column.
            None if found.has_all_copies() => true,
            None if record.segments().is_empty() => own.size.is_none(),
            None => has_all_segments,
        };
        // The next recovery would not know that one entry had been passed over.
        is_accepted &=
            !is_later || (found.is_plain() && !known.trusted) || (is_credible && is_corroborated);
        claims.push(Claim {
            name,
            record,
            position,
            is_object: own.size.is_some(),
            is_readable,
            is_accepted: false,
            verdict: Verdict::Unsettled,
            revision: own.revision,
            is_later,
            is_credible,
        });
    }
    claims.iter_mut().for_each(|claim| claim.is_accepted = is_accepted);
    claims
}

fn judge_rivals(rivals: &mut [Claim], known: &Known) {
    let current = known.current_of(rivals[0].name);
    let winner = rivals.iter().position(|claim| claim.is_later && claim.is_accepted);
    // An older version must not take the place of one that is lost.
    let replacement = match winner.map(|winner| &rivals[winner]) {
        Some(winner) => winner.is_readable.then_some(winner.revision),
        None => current.filter(|current| !known.is_lost(current)).map(|current| current.revision),
    };
    for (position, claim) in rivals.iter_mut().enumerate() {
        let holds_already =
            winner.is_none() && current.is_some_and(|current| current.record == claim.record.id);
        let is_latest_found = position == 0 && winner.is_none() && claim.is_later;
        claim.verdict = if winner == Some(position) || holds_already {
            Verdict::Wins
        } else if replacement.is_some_and(|revision| claim.revision <= revision) {
            Verdict::Replaced
        } else if is_latest_found && claim.is_credible && claim.is_object {
            Verdict::InDoubt
        } else {
            Verdict::Unsettled
        };
    }
}
