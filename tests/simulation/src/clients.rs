//! Clients that put, get and delete, and check each answer against the history.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::Condition;
use regrow_catalog::rows::{ETAG, Record};
use regrow_cluster::{Error, Result};
use regrow_objects::{Get, Objects, Piece, Put};
use regrow_segment::{Codecs, Level};
use regrow_types::{PoolName, RecordId};

use crate::history::{Change, KEYS};
use crate::world::{World, key_name};

pub struct Client {
    pub world: Arc<World>,
    pub objects: Arc<Objects>,
}

/// An object's bytes follow from a seed, which is kept as its attribute.
fn contents(seed: u64, size: u64) -> Bytes {
    let mut bytes = vec![0; size as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

/// Under faults a request may fail, but not in just any way.
pub fn expect_passing(error: &Error) {
    let is_defect = matches!(error, Error::Panicked(_) | Error::Invalid(_) | Error::OutOfRange(_));
    assert!(!is_defect, "a request has failed with {error:?}");
}

impl Client {
    pub async fn make_a_request(self) {
        let time = &self.world.time;
        let key = time.below(KEYS as u64) as usize;
        let outcome = match time.below(6) {
            0 => self.delete(key).await,
            1 | 2 => self.get(key).await.map(drop),
            _ => self.put(key).await,
        };
        if let Err(error) = outcome {
            expect_passing(&error);
            self.world.note("request failed", (key, error));
        }
    }

    /// How many changes of `key` have been committed so far.
    fn changes(&self, key: usize) -> usize {
        self.world.history.lock().keys[key].committed.len()
    }

    fn changes_from(&self, key: usize, first: usize) -> Vec<Change> {
        self.world.history.lock().keys[key].committed[first..].to_vec()
    }

    async fn put(&self, key: usize) -> Result<()> {
        let world = &self.world;
        let time = &world.time;
        let full_segment =
            || Codecs::default().get(&world.pool.code).unwrap().full_geometry(1).data_bytes();
        let size = match time.below(4) {
            0 => 0,
            1 => full_segment() + 1 + time.below(300),
            _ => 1 + time.below(300),
        };
        let seed = time.below(u64::MAX);
        let request = Put {
            pool: PoolName::default(),
            key: key_name(key),
            size: (time.below(2) == 0).then_some(size),
            attributes: BTreeMap::from([("seed".to_owned(), seed.to_string())]),
            // With headers a large object is an assembly, and else a manifest.
            headers: (world.level == Level::OWN && time.below(2) == 0)
                .then(|| (ETAG.to_owned(), seed.to_string()))
                .into_iter()
                .collect(),
            condition: Condition::None,
        };
        let body = [
            Piece::Data(contents(seed, size)),
            Piece::End { checksum: None, headers: BTreeMap::new() },
        ];
        let first = self.changes(key);
        let receipt = self.objects.clone().put(request, stream::iter(body).map(Ok).boxed()).await?;
        let changes = self.changes_from(key, first);
        let change = changes.iter().find(|change| change.version == Some(receipt.object.version));
        self.acknowledge("put acknowledged", key, change.expect("the put was committed"));
        Ok(())
    }

    async fn delete(&self, key: usize) -> Result<()> {
        let first = self.changes(key);
        self.objects.clone().delete(PoolName::default(), key_name(key), Condition::Exists).await?;
        // Its own tombstone is this one, or a later one.
        let changes = self.changes_from(key, first);
        let change = changes.iter().find(|change| change.is_delete());
        self.acknowledge("delete acknowledged", key, change.expect("the delete was committed"));
        Ok(())
    }

    /// The client has been told that `change` is safe.
    fn acknowledge(&self, event: &'static str, key: usize, change: &Change) {
        let world = &self.world;
        world.note(event, (key, change));
        let covers = |record: &Record| {
            Change::of(record, &key_name(key))
                .is_some_and(|other| other.revision >= change.revision)
        };
        let copies =
            world.disks.read().values().filter(|disk| disk.bodies.values().any(covers)).count();
        assert!(copies > world.parity_columns, "{change:?} is acknowledged after {copies} copies");
        let acknowledged = &mut world.history.lock().keys[key].acknowledged;
        *acknowledged = change.revision.max(*acknowledged);
    }

    /// Returns the version that it has read, which must have been current during the request.
    pub async fn get(&self, key: usize) -> Result<Option<RecordId>> {
        let before = self.changes(key);
        let request = Get {
            pool: PoolName::default(),
            key: key_name(key),
            offset: 0,
            length: None,
            avoid_node: None,
        };
        let outcome = self.objects.clone().get(request).await;
        let candidates = self.changes_from(key, before.saturating_sub(1));
        let mut download = match outcome {
            Err(Error::NoSuchObject { .. }) => {
                let was_absent = before == 0 || candidates.iter().any(Change::is_delete);
                assert!(was_absent, "key {key} is not found, though it has {candidates:?}");
                return Ok(None);
            }
            outcome => outcome?,
        };
        let object = download.object;
        let was_current = candidates.iter().any(|change| change.version == Some(object.version));
        assert!(was_current, "{object:?} is read in place of one of {candidates:?}");

        let whole = contents(object.attributes["seed"].parse().unwrap(), object.summary.size);
        let mut rest = &whole[..];
        // Piece by piece, since even a download that fails must serve no wrong byte.
        while let Some(piece) = download.data.try_next().await? {
            rest = rest
                .strip_prefix(&piece[..])
                .unwrap_or_else(|| panic!("wrong bytes in {object:?}"));
        }
        assert!(rest.is_empty(), "{object:?} is short");
        self.world.note("get checked", (key, object.version));
        Ok(Some(object.version))
    }
}
