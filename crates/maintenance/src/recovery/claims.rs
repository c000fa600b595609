//! Lists the entries that compete for each slot: those of the records that were found, as far as
//! they are believed, and those that hold in the catalog.

use std::collections::{BTreeSet, HashMap, HashSet};

use regrow_catalog::model::{Entry, Extent, Members, Place, Record, Slot, Value};
use regrow_catalog::rows::Pool;
use regrow_catalog::{Placed, Revision};
use regrow_cluster::Result;
use regrow_types::{RecordId, SegmentId};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::scan::{FoundRecord, Scan};
use super::table::{Sorter, Table};

/// How far a record on the nodes is believed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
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

/// An entry that competes for its slot.
#[derive(Serialize, Deserialize)]
pub struct Claim {
    pub place: Place,
    #[serde(serialize_with = "write_entry", deserialize_with = "read_entry")]
    pub entry: Entry,
    pub is_readable: bool,
    /// That of its record.
    pub revision: Revision,
    pub role: Role,
}

fn write_entry<S: Serializer>(entry: &Entry, to: S) -> std::result::Result<S::Ok, S::Error> {
    let entries = vec![entry.clone()];
    to.serialize_bytes(
        &Record { id: RecordId::default(), revision: 0, copies: 1, entries }.encode(),
    )
}

fn read_entry<'a, D: Deserializer<'a>>(from: D) -> std::result::Result<Entry, D::Error> {
    let record = Record::decode(<&[u8]>::deserialize(from)?).map_err(serde::de::Error::custom)?;
    record.entries.into_iter().next().ok_or_else(|| serde::de::Error::custom("it has no entry"))
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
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

/// What the catalog has against one record. If it cannot be trusted, that is only the standing.
pub struct Known {
    pub standing: Standing,
    /// For the slots that it puts in question, with the revision of each one's record.
    pub current: HashMap<Slot, (Placed, Revision)>,
    /// Whether it is doubtful, and its bytes may be there only because other objects use its blobs.
    pub uses_live_blob: bool,
    /// Whether it is from a disk that no earlier recovery has read or known of.
    pub is_unexpected: bool,
}

impl Known {
    pub fn only(standing: Standing) -> Self {
        Self { standing, current: HashMap::new(), uses_live_blob: false, is_unexpected: false }
    }
}

/// A record that may be restored.
#[derive(Serialize, Deserialize)]
pub struct Candidate {
    pub id: RecordId,
    /// Whether its entries may take their slots. It is all or none, since the next recovery would
    /// not know that one had been passed over.
    pub is_accepted: bool,
}

/// The claims, while they are being gathered.
pub struct Hearing<'a> {
    scan: &'a Scan,
    /// The entries that no longer hold in the catalog, and have not been released.
    pub superseded: HashSet<Place>,
    pub lost: BTreeSet<SegmentId>,
    pub pools: Vec<Pool>,
    unexpected_members: Members,
    claims: Sorter<Claim>,
    candidates: Sorter<Candidate>,
}

pub struct Claims {
    /// Grouped by slot. Uploads come before parts, and the catalog's own entry is the last of its slot.
    pub rivals: Table<Claim>,
    pub candidates: Table<Candidate>,
    /// Those of the catalog.
    pub pools: Vec<Pool>,
    /// The disks in the lists of unexpected disks, which may be newer than the first recovery's list.
    pub unexpected_members: Members,
}

impl<'a> Hearing<'a> {
    pub fn new(scan: &'a Scan) -> Self {
        Self {
            scan,
            superseded: HashSet::new(),
            lost: BTreeSet::new(),
            pools: Vec::new(),
            unexpected_members: Members::default(),
            claims: Sorter::new(&scan.scratch),
            candidates: Sorter::new(&scan.scratch),
        }
    }

    fn is_lost(&self, entry: &Entry) -> bool {
        entry.extents().iter().flat_map(Extent::segments).any(|(id, _)| self.lost.contains(&id))
    }

    /// Whether each entry of a doubtful record may take the place of what the catalog has, if it
    /// outranks that.
    fn is_corroborated(&self, found: &FoundRecord, known: &Known, readable: &[bool]) -> bool {
        let entries = || found.record.entries.iter().zip(readable.iter().copied());
        let has_data = entries().any(|(it, is_readable)| is_readable && !it.extents().is_empty());
        entries().all(|(entry, is_readable)| {
            match known.current.get(&entry.slot).map(|(current, _)| &current.entry) {
                Some(current) if entry.stamp.created <= current.stamp.created => true,
                // A version that can be read is not given up for one that cannot.
                Some(current) if current.version().is_some() && !self.is_lost(current) => {
                    is_readable
                }
                Some(_) => true,
                None if found.has_all_copies() || entry.version().is_none() => true,
                None if known.uses_live_blob => false,
                // A disk that was long away has one copy of many deleted objects, and one column.
                None => is_readable && has_data,
            }
        })
    }

    fn add(&mut self, claim: &Claim) -> Result<()> {
        let slot = postcard::to_stdvec(&claim.entry.slot).expect("plain data serialises");
        let member = match claim.role {
            Role::Current => vec![1],
            _ => [&[0], &claim.place.record.0[..], &claim.place.index.to_be_bytes()].concat(),
        };
        self.claims.add(&slot, &member, claim)
    }

    pub fn add_current(
        &mut self,
        Placed { place, entry }: Placed,
        revision: Revision,
    ) -> Result<()> {
        let is_readable =
            !self.is_lost(&entry) || self.scan.are_readable(std::slice::from_ref(&entry))?[0];
        self.add(&Claim { place, entry, is_readable, revision, role: Role::Current })
    }

    pub fn add_record(&mut self, found: FoundRecord, known: Known) -> Result<()> {
        let Record { id, revision, .. } = found.record;
        let is_candidate = !matches!(known.standing, Standing::InCatalog | Standing::Collected);
        if !is_candidate && !found.record.places().any(|(it, _)| self.superseded.contains(&it)) {
            return Ok(());
        }
        let readable = self.scan.are_readable(&found.record.entries)?;
        let role = match known.standing {
            Standing::Believed => Role::Contender,
            Standing::Doubtful if self.is_corroborated(&found, &known, &readable) => {
                Role::Contender
            }
            Standing::Doubtful => Role::Uncorroborated,
            Standing::SetAside => Role::SetAside,
            Standing::InCatalog => Role::Superseded,
            Standing::Collected => return Ok(()),
        };
        for ((index, entry), is_readable) in (0..).zip(found.record.entries).zip(readable) {
            let place = Place { record: id, index };
            if let (true, Value::Members(members)) = (known.is_unexpected, &entry.value) {
                self.unexpected_members.disks.extend(members.disks.clone());
            }
            if is_candidate || self.superseded.contains(&place) {
                self.add(&Claim { place, entry, is_readable, revision, role })?;
            }
        }
        if is_candidate {
            let candidate = Candidate { id, is_accepted: role == Role::Contender };
            self.candidates.add(&id.0, &[], &candidate)?;
        }
        known
            .current
            .into_values()
            .try_for_each(|(placed, revision)| self.add_current(placed, revision))
    }

    pub fn close(self) -> Result<Claims> {
        let Self { claims, candidates, pools, unexpected_members, .. } = self;
        Ok(Claims {
            rivals: claims.sort()?,
            candidates: candidates.sort()?,
            pools,
            unexpected_members,
        })
    }
}
