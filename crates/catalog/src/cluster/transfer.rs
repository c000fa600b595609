//! Exports the whole catalog, and imports it into another store.

use std::io::{BufReader, Read, Seek, Write};

use regrow_types::{ClusterId, SessionId};

use crate::format::archive::{Item, Reader, Writer, damaged};
use crate::migration;
use crate::model::Record;
use crate::objects::decode_current;
use crate::rows::{self, Baseline, Cluster, Current, FORMAT, Gap, Leader};
use crate::store::{Entry, Guard, Transaction};
use crate::{Catalog, Error, Result, Revision, keys};

const UNFINISHED: &str = "an import has not finished, and can be run again";
/// Well under the 1.5 MiB that etcd takes in one request.
const BATCH_BYTES: usize = 512 << 10;
/// They share their syncs.
const BATCHES_AT_ONCE: usize = 64;

/// What an intact export holds.
#[derive(Debug, Clone)]
pub struct Export {
    cluster: Cluster,
    /// Whether an earlier release has written it.
    is_old: bool,
    /// The latest that any node can have heard of.
    known: Baseline,
    gaps: Vec<Gap>,
    pub revision: Revision,
    pub pools: u64,
    pub objects: u64,
}

impl Export {
    /// Reads a whole export, and fails unless it is intact.
    pub fn check(file: impl Read) -> Result<Self> {
        let mut reader = Reader::new(BufReader::new(file))?;
        let mut meta = Vec::new();
        let mut pools = 0;
        let mut objects = 0;
        let revision = loop {
            match reader.next()? {
                Item::Row(key, value) if is_rewritten(&key) => meta.push((key, value)),
                Item::Row(key, _) => {
                    let is_in =
                        |spaces: [&[u8]; 2]| u64::from(spaces.iter().any(|it| key.starts_with(it)));
                    pools += is_in([keys::POOLS, migration::OLD_POOLS]);
                    objects += is_in([keys::OBJECTS, migration::OLD_OBJECTS]);
                }
                Item::End(revision) => break revision,
            }
        };
        let row = |wanted| meta.iter().find(|(key, _)| key == wanted).map(|(_, value)| &value[..]);
        let leader: Option<Leader> = row(keys::LEADER).map(rows::decode).transpose()?;
        let latest = Baseline { epoch: leader.map_or(0, |leader| leader.epoch), revision };
        let cluster = row(keys::CLUSTER).ok_or_else(|| damaged("it is empty"))?;
        Ok(Self {
            cluster: rows::decode(cluster)?,
            is_old: cluster.first() != Some(&FORMAT),
            known: row(keys::BASELINE).map_or(Ok(latest), rows::decode)?,
            gaps: row(keys::GAPS).map_or(Ok(Vec::new()), rows::decode)?,
            revision,
            pools,
            objects,
        })
    }

    pub fn cluster(&self) -> ClusterId {
        self.cluster.id
    }
}

/// Whether an import works the row out anew.
fn is_rewritten(key: &[u8]) -> bool {
    [keys::CLUSTER, keys::LEADER, keys::BASELINE, keys::GAPS].contains(&key)
}

/// Rows get new revisions in their next store, so a stamp that is still pending is filled in.
fn dated(entry: &Entry) -> Result<Vec<u8>> {
    use keys::{MEMBERS, OBJECTS, PARTS, POOLS, TOMBSTONES, UPLOADS, VERSIONS};
    let is_in = |space: &[u8]| entry.key.starts_with(space);
    if is_in(keys::RECORDS) {
        Ok(Record::from_row(&entry.value, entry.revision)?.encode())
    } else if [MEMBERS, POOLS, OBJECTS, VERSIONS, UPLOADS, PARTS, TOMBSTONES].into_iter().any(is_in)
    {
        Ok(rows::encode(&decode_current(entry)?))
    } else if is_in(keys::HISTORIES) {
        let null: Option<Current> = rows::decode(&entry.value)?;
        Ok(rows::encode(&null.map(|null| null.dated(entry.revision))))
    } else {
        migration::dated(entry)
    }
}

impl Catalog {
    /// Writes the catalog as it is at one moment. It blocks, and on sled changes wait meanwhile.
    pub async fn export(&self, file: impl Write + Send) -> Result<()> {
        let refusal = match self.cluster().await?.map(|cluster| cluster.needs_recovery) {
            None => Some("there is no catalog there".to_owned()),
            Some(reason) => reason.map(|reason| format!("the catalog needs recovery: {reason}")),
        };
        refusal.map_or(Ok(()), |refusal| Err(Error::Invalid(refusal)))?;
        let mut writer = Writer::new(file)?;
        let mut visit = |entry: Entry| {
            let ends_with_session =
                entry.key.starts_with(keys::SESSIONS) || entry.key.starts_with(keys::PINS);
            if ends_with_session { Ok(()) } else { writer.row(&entry.key, &dated(&entry)?) }
        };
        let revision = self.store.snapshot(&mut visit).await?;
        writer.finish(revision)
    }

    /// Fills a store that holds nothing, and that no coordinator is using. Nothing is changed
    /// unless the file is intact, and the catalog cannot be used before it is complete.
    pub async fn import(&self, mut file: impl Read + Seek + Send) -> Result<Export> {
        let export = Export::check(&mut file)?;
        file.rewind().map_err(|error| damaged(&error.to_string()))?;
        self.import_checked(&export, file).await.map(|()| export)
    }

    /// The same for a file that has been checked already.
    pub async fn import_checked(&self, export: &Export, file: impl Read + Send) -> Result<()> {
        let fenced = self.begin_import(export).await?;
        fenced.wipe().await?;
        self.store.advance_past(export.revision).await?;

        let mut reader = Reader::new(BufReader::new(file))?;
        let mut batches = Vec::new();
        let mut batch = Transaction::default();
        let mut bytes = 0;
        while let Item::Row(key, value) = reader.next()? {
            if !batch.has_room_for(0) || bytes + value.len() >= BATCH_BYTES {
                batches.push(std::mem::take(&mut batch));
                bytes = 0;
            }
            if batches.len() == BATCHES_AT_ONCE {
                fenced.write_each(std::mem::take(&mut batches)).await?;
            }
            if !is_rewritten(&key) {
                bytes += key.len() + value.len();
                batch.writes.insert(key, Some(value));
            }
        }
        batches.push(batch);
        fenced.write_each(batches).await?;

        let mut last = Transaction::default();
        last.put_cluster(&export.cluster);
        if export.is_old {
            last.begin_migration();
        }
        fenced.write(last).await
    }

    /// Returns a handle that a coordinator or another import stops by taking the lead.
    async fn begin_import(&self, export: &Export) -> Result<Self> {
        let gap = Gap::after(export.known);
        let leader = Leader { session: SessionId::default(), epoch: gap.next_epoch };
        let build = || async {
            let mut transaction = Transaction::default();
            let old = self.watch::<Cluster>(&mut transaction, keys::CLUSTER).await?;
            let resumed = old.is_some_and(|old| old.row.needs_recovery == Some(UNFINISHED.into()));
            if !resumed && !self.is_blank().await? {
                let advice = "there is a catalog there already. Import into an empty one";
                return Err(Error::Invalid(advice.to_owned()));
            }
            if self.count_sessions().await? > 0 {
                let advice = "a coordinator is using that catalog. Stop it, and try again";
                return Err(Error::Invalid(advice.to_owned()));
            }
            transaction.guards.push(Guard::Empty(keys::SESSIONS.to_vec()));
            let needs_recovery = Some(UNFINISHED.to_owned());
            transaction.put_cluster(&Cluster { needs_recovery, ..export.cluster.clone() });
            transaction.put(keys::LEADER, &leader);
            transaction.put(keys::GAPS, &[&export.gaps[..], &[gap]].concat());
            transaction.delete(keys::BASELINE);
            transaction.delete(keys::MIGRATION);
            Ok((transaction, leader))
        };
        Ok(self.fenced(self.transact(build).await?.into()))
    }
}
