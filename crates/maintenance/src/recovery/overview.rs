//! What all the records that were found say about the pools and about the cluster as a whole.

use std::collections::{BTreeMap, BTreeSet};

use regrow_catalog::model::{
    Members, PoolSettings, Protection, Record, Slot, Stamp, Value, Versioning,
};
use regrow_cluster::Result;
use regrow_types::{BlobId, PoolId, PoolName};

#[derive(Default)]
pub struct Overview {
    /// Every state of every pool, the oldest first, with the name that it had.
    settings: BTreeMap<(Stamp, PoolName), PoolSettings>,
    /// The latest list of disks that leaves none out.
    members: Option<(Stamp, Members)>,
    /// A code of each pool, as its blobs or their columns tell it.
    pub codes: BTreeMap<PoolId, Vec<u8>>,
    /// The code that each pool was made with, for the blobs whose records leave it unsaid.
    first_codes: BTreeMap<PoolId, Vec<u8>>,
    /// The same as the columns of such blobs tell it, which counts for more.
    codes_of_columns: BTreeMap<PoolId, Vec<u8>>,
    /// What the versions of each pool call for.
    needs: BTreeMap<PoolId, Protection>,
    copies: BTreeSet<u8>,
    /// Whether a record is of a format in which objects can share bytes.
    pub may_share: bool,
}

impl Overview {
    pub fn add(
        &mut self,
        record: &Record,
        predates_sharing: bool,
        code_in_columns: impl Fn(BlobId) -> Result<Option<Vec<u8>>>,
    ) -> Result<()> {
        self.copies.insert(record.copies);
        self.may_share |= !predates_sharing;
        for (id, blob) in record.blobs() {
            if !blob.code.is_empty() {
                self.codes.entry(blob.pool).or_insert_with(|| blob.code.clone());
            } else if !self.codes_of_columns.contains_key(&blob.pool)
                && let Some(code) = code_in_columns(id)?
            {
                self.codes.entry(blob.pool).or_insert_with(|| code.clone());
                self.codes_of_columns.insert(blob.pool, code);
            }
        }
        for entry in &record.entries {
            match (&entry.slot, &entry.value) {
                (Slot::Pool(name), Value::Pool(settings)) => {
                    self.assume_first_code(settings.id, settings.first_code.clone());
                    self.settings.insert((entry.stamp, name.clone()), settings.clone());
                }
                (_, Value::Members(members)) if !members.is_incomplete => {
                    self.members.take_if(|(stamp, _)| *stamp < entry.stamp);
                    self.members.get_or_insert_with(|| (entry.stamp, members.clone()));
                }
                (Slot::Object(pool, _) | Slot::Version(pool, ..), Value::Version(version)) => {
                    let needs = self.needs.entry(*pool).or_default();
                    needs.has_locks |= version.lock != Default::default();
                    needs.encrypts |= version.cipher.is_some();
                    if needs.has_locks || entry.rank() != Default::default() {
                        needs.versioning = Versioning::On;
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// The oldest first.
    pub fn pools(&self) -> impl Iterator<Item = (&PoolName, &PoolSettings)> {
        self.settings.iter().map(|((_, name), settings)| (name, settings))
    }

    pub fn complete_members(&self) -> Option<&Members> {
        self.members.as_ref().map(|(_, members)| members)
    }

    pub fn fewest_copies(&self) -> u8 {
        self.copies.first().copied().unwrap_or(1)
    }

    pub fn most_copies(&self) -> u8 {
        self.copies.last().copied().unwrap_or(1)
    }

    pub fn first_code(&self, pool: PoolId) -> Option<&Vec<u8>> {
        self.codes_of_columns.get(&pool).or_else(|| self.first_codes.get(&pool))
    }

    pub fn assume_first_code(&mut self, pool: PoolId, code: Vec<u8>) {
        self.first_codes.entry(pool).or_insert(code);
    }

    /// What a pool gets that needs a new name: what it had, and at least what its versions call for.
    /// It is not public, and has no rules.
    pub fn recovered_protection(&self, id: PoolId) -> Protection {
        let newest = self.pools().filter(|(_, pool)| pool.id == id).last();
        let had = newest.map(|(_, pool)| pool.protection).unwrap_or_default();
        let needs = self.needs.get(&id).copied().unwrap_or_default();
        let has_locks = had.has_locks || needs.has_locks;
        let has_versions = has_locks || needs.versioning == Versioning::On;
        Protection {
            has_locks,
            encrypts: had.encrypts || needs.encrypts,
            versioning: if has_versions { Versioning::On } else { had.versioning },
            rules_edition: None,
            is_public: false,
            ..had
        }
    }
}
