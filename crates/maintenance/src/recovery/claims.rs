//! Decides, for one slot at a time, which of the entries found is to hold.

use std::collections::{BTreeSet, HashMap, HashSet};

use regrow_catalog::model::{Entry, Extent, Place, Slot, Value};
use regrow_catalog::rows::Pool;
use regrow_catalog::{Placed, Revision};
use regrow_types::{RecordId, SegmentId};

use super::scan::{FoundRecord, Scan};

/// How far a record on the nodes is believed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    InCatalog,
    /// The catalog cannot have collected it, having been lost before it ever saw it.
    Believed,
    /// It is from a disk that was out of the cluster, and so may be of objects that were deleted.
    /// It counts only if enough of those objects was found.
    Doubtful,
    /// All its copies have been set aside. It is restored only to be collected.
    SetAside,
    /// A sound catalog lacks it. It is not even restored to be collected: it would get new copies,
    /// and the tombstones that outrank it may have gone.
    Collected,
}

/// What the catalog has already. But for the standings, it is empty if the catalog cannot be trusted.
#[derive(Default)]
pub struct Known {
    pub standings: HashMap<RecordId, Standing>,
    /// With the revision of its record, for the slots that are in question.
    pub current: HashMap<Slot, (Placed, Revision)>,
    /// The entries that no longer hold, and have not been released.
    pub superseded: HashSet<Place>,
    /// The doubtful records whose bytes may be there only because other objects use their blobs.
    pub of_live_blobs: HashSet<RecordId>,
    pub lost: BTreeSet<SegmentId>,
    pub pools: Vec<Pool>,
}

/// An entry that competes for its slot.
#[derive(Clone, Copy)]
pub struct Claim<'a> {
    pub place: Place,
    pub entry: &'a Entry,
    pub is_readable: bool,
    revision: Revision,
    role: Role,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// It holds in the catalog now.
    Current,
    /// It wins if it has the highest stamp.
    Contender,
    /// It is superseded in the catalog, but its extents may serve.
    Superseded,
    /// It would contend if more of its record's objects had been found.
    Uncorroborated,
    SetAside,
}

/// What becomes of one slot.
pub struct Verdict<'a> {
    /// The entry that has the highest stamp, unless that is the catalog's own.
    pub winner: Option<Claim<'a>>,
    /// It holds in place of the winner, if no one entry has the newest tags and the best extents.
    pub merged: Option<Entry>,
    /// What holds afterwards, but for such a merge.
    pub holding: Option<&'a Entry>,
    /// The entries that something readable has replaced, or whose tags have been taken over.
    pub replaced: Vec<Place>,
    /// An object that may be live, and is left out only because too little of it was found.
    pub is_in_doubt: bool,
}

impl Known {
    fn is_lost(&self, entry: &Entry) -> bool {
        entry.extents().iter().flat_map(Extent::segments).any(|(id, _)| self.lost.contains(&id))
    }

    /// Whether a doubtful entry may take the place of what the catalog has, if it outranks that.
    fn is_corroborated(&self, entry: &Entry, found: &FoundRecord, scan: &Scan) -> bool {
        let is_readable = scan.is_readable(entry);
        match self.current.get(&entry.slot).map(|(current, _)| &current.entry) {
            Some(current) if entry.stamp.created <= current.stamp.created => true,
            // A version that can be read is not given up for one that cannot.
            Some(current) if current.version().is_some() && !self.is_lost(current) => is_readable,
            Some(_) => true,
            None if found.has_all_copies() || entry.version().is_none() => true,
            None if self.of_live_blobs.contains(&found.record.id) => false,
            // A disk that was long away has one copy of many deleted objects, and one column.
            None => {
                let mut with_data =
                    found.record.entries.iter().filter(|it| !it.extents().is_empty());
                is_readable && with_data.any(|it| scan.is_readable(it))
            }
        }
    }

    /// Whether the entries of a record may take their slots. It is all or none, since the next
    /// recovery would not know that one had been passed over.
    pub fn accepts(&self, found: &FoundRecord, scan: &Scan) -> bool {
        match self.standings[&found.record.id] {
            Standing::Believed => true,
            Standing::Doubtful => {
                found.record.entries.iter().all(|it| self.is_corroborated(it, found, scan))
            }
            Standing::InCatalog | Standing::SetAside | Standing::Collected => false,
        }
    }
}

/// The verdict on each slot that is in question, in the order of the slots.
pub fn judge<'a>(scan: &'a Scan, known: &'a Known) -> Vec<(&'a Slot, Verdict<'a>)> {
    let mut claims = Vec::new();
    for (Placed { place, entry }, revision) in known.current.values() {
        let is_readable = !known.is_lost(entry) || scan.is_readable(entry);
        claims.push(Claim {
            place: *place,
            entry,
            is_readable,
            revision: *revision,
            role: Role::Current,
        });
    }
    for found in scan.records.values() {
        let is_accepted = known.accepts(found, scan);
        for (place, entry) in found.record.places() {
            let role = match &known.standings[&found.record.id] {
                _ if is_accepted => Role::Contender,
                Standing::InCatalog
                    if known.superseded.contains(&place)
                        && known.current.contains_key(&entry.slot) =>
                {
                    Role::Superseded
                }
                Standing::Doubtful => Role::Uncorroborated,
                Standing::SetAside => Role::SetAside,
                _ => continue,
            };
            claims.push(Claim {
                place,
                entry,
                is_readable: scan.is_readable(entry),
                revision: found.record.revision,
                role,
            });
        }
    }
    claims.sort_unstable_by_key(|claim| {
        (&claim.entry.slot, claim.place, claim.role == Role::Current)
    });
    let mut uploads = HashSet::new();
    let mut verdicts = Vec::new();
    for rivals in claims.chunk_by(|a, b| a.entry.slot == b.entry.slot) {
        let slot = &rivals[0].entry.slot;
        // Uploads come before parts.
        let is_orphan = matches!(slot, Slot::Part(upload, _) if !uploads.contains(&upload.id));
        let verdict = judge_rivals(if is_orphan { &[] } else { rivals });
        if let (Slot::Upload(upload), Some(_)) = (slot, verdict.holding.and_then(Entry::version)) {
            uploads.insert(upload.id);
        }
        let replaced =
            if is_orphan { rivals.iter().map(|it| it.place).collect() } else { verdict.replaced };
        verdicts.push((slot, Verdict { replaced, ..verdict }));
    }
    verdicts
}

fn judge_rivals<'a>(rivals: &[Claim<'a>]) -> Verdict<'a> {
    let is_whole = |claim: &&Claim| !matches!(claim.entry.value, Value::Tags(..));
    let with_roles = |roles: &'static [Role]| {
        rivals.iter().filter(is_whole).filter(|it| roles.contains(&it.role))
    };
    // Of several places of one version, one that can be read holds, and of those the catalog's or the newest.
    let quality = |claim: &Claim| {
        (claim.is_readable, claim.is_readable && claim.role == Role::Current, claim.revision)
    };
    let top = with_roles(&[Role::Current, Role::Contender])
        .max_by_key(|claim| (claim.entry.stamp, quality(claim)));
    let is_later =
        |claim: &Claim| top.is_none_or(|top| claim.entry.stamp.created > top.entry.stamp.created);
    let latest_doubt = with_roles(&[Role::Uncorroborated])
        .filter(|it| is_later(it))
        .max_by_key(|it| it.entry.stamp);
    let is_in_doubt = latest_doubt.is_some_and(|claim| claim.entry.version().is_some());
    let Some(top) = top else {
        return Verdict {
            winner: None,
            merged: None,
            holding: None,
            replaced: Vec::new(),
            is_in_doubt,
        };
    };

    let places = with_roles(&[Role::Current, Role::Contender, Role::Superseded]);
    let places = places
        .filter(|claim| !top.is_readable && claim.entry.stamp.created == top.entry.stamp.created);
    let best = places.max_by_key(|claim| quality(claim)).unwrap_or(top);
    let mut merged = top.entry.clone().with_extents(best.entry.extents().to_vec());
    for tags in rivals.iter().filter(|claim| claim.role == Role::Contender) {
        merged.take_tags(tags.entry);
    }
    let is_replaced = |claim: &&Claim| match &claim.entry.value {
        Value::Tags(id, _) if merged.version().is_some_and(|version| version.id == *id) => {
            claim.entry.stamp.edited <= merged.stamp.edited
        }
        Value::Tags(..) => claim.entry.stamp.edited < merged.stamp.created,
        _ => best.is_readable && claim.entry.stamp <= merged.stamp,
    };
    Verdict {
        winner: (top.role == Role::Contender)
            .then_some(Claim { is_readable: best.is_readable, ..*top }),
        holding: Some(top.entry),
        replaced: rivals.iter().filter(is_replaced).map(|claim| claim.place).collect(),
        merged: (merged != *top.entry).then_some(merged),
        is_in_doubt,
    }
}
