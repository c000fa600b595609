//! Clients that make every kind of request, give up and try again, and check each answer against
//! the history.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::rows::{ETAG, Labels, Record};
use regrow_catalog::{Condition, Pattern};
use regrow_cluster::{Error, Result};
use regrow_objects::{Body, Objects, Piece, Put};
use regrow_segment::Codecs;
use regrow_types::{PoolName, RecordId};

use crate::history::{Change, KEYS, State, TAG};
use crate::time::ms;
use crate::world::{World, key_name};

pub struct Client {
    pub world: Arc<World>,
    pub objects: Arc<Objects>,
}

#[derive(Debug, Clone, Copy)]
pub enum Request {
    Get,
    Put,
    PutIfUnchanged,
    UploadInParts,
    Copy,
    Tag,
    Delete,
}

/// An object's bytes follow from a seed, which is kept as its attribute.
fn contents(seed: u64, size: u64) -> Bytes {
    let mut bytes = vec![0; size as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

fn labels(name: &str, seed: u64) -> Labels {
    [(name.to_owned(), seed.to_string())].into()
}

fn body(data: Bytes) -> Body {
    let end = Piece::End { checksum: None, headers: Labels::new() };
    stream::iter([Piece::Data(data), end]).map(Ok).boxed()
}

/// Under faults a request may fail, but not in just any way.
pub fn expect_passing(error: &Error) {
    let is_defect = matches!(error, Error::Panicked(_) | Error::Invalid(_) | Error::OutOfRange(_));
    assert!(!is_defect, "a request has failed with {error:?}");
}

impl Client {
    pub async fn make_a_request(self) {
        use Request::*;
        let time = &self.world.time;
        let kinds = [
            Get,
            Get,
            Put,
            Put,
            Put,
            PutIfUnchanged,
            UploadInParts,
            Copy,
            Tag,
            Tag,
            Delete,
            Delete,
        ];
        self.insist(time.pick(&kinds), time.below(KEYS as u64) as usize).await
    }

    /// It may give up at any moment, and may try again after a failure.
    pub async fn insist(&self, request: Request, key: usize) {
        let time = &self.world.time;
        loop {
            let patience = if time.below(6) == 0 { ms(time.below(200)) } else { Duration::MAX };
            match tokio::time::timeout(patience, self.send(request, key)).await {
                Ok(Ok(())) => return,
                Ok(Err(error)) => {
                    expect_passing(&error);
                    self.world.note("request failed", (request, key, error));
                }
                Err(_) => self.world.note("request given up", (request, key)),
            }
            if time.below(2) == 0 {
                return;
            }
        }
    }

    async fn send(&self, request: Request, key: usize) -> Result<()> {
        match request {
            Request::Get => self.get(key).await.map(drop),
            Request::Put => self.put(key, Condition::None).await.map(drop),
            Request::PutIfUnchanged => self.put_if_unchanged(key).await,
            Request::UploadInParts => self.upload_in_parts(key).await,
            Request::Copy => self.copy(key).await,
            Request::Tag => self.tag(key).await,
            Request::Delete => self.delete(key).await,
        }
    }

    /// How many changes of `key` have been committed so far.
    fn changes(&self, key: usize) -> usize {
        self.world.history.lock().keys[key].committed.len()
    }

    fn changes_from(&self, key: usize, first: usize) -> Vec<Change> {
        self.world.history.lock().keys[key].committed[first..].to_vec()
    }

    fn draw_size(&self) -> u64 {
        let World { time, pool, .. } = &*self.world;
        let full = || Codecs::default().get(&pool.code).unwrap().full_geometry(1).data_bytes();
        match time.below(5) {
            0 => 0,
            1 => full() + 1 + time.below(300),
            _ => 1 + time.below(300),
        }
    }

    async fn put(&self, key: usize, condition: Condition) -> Result<RecordId> {
        let time = &self.world.time;
        let (seed, size) = (time.below(u64::MAX), self.draw_size());
        let mut headers = labels(ETAG, seed);
        headers.extend(labels(TAG, seed));
        let request = Put {
            pool: PoolName::default(),
            key: key_name(key),
            size: (time.below(2) == 0).then_some(size),
            attributes: labels("seed", seed),
            headers: if time.below(3) == 0 { Labels::new() } else { headers },
            condition,
        };
        let receipt = self.objects.clone().put(request, body(contents(seed, size))).await?;
        self.acknowledge_version("put acknowledged", key, receipt.object.version);
        Ok(receipt.object.version)
    }

    /// It must follow directly on the version whose ETag it has named, or on no version.
    async fn put_if_unchanged(&self, key: usize) -> Result<()> {
        let expected = self.world.current(key).and_then(|change| change.state);
        let condition = match &expected {
            None => Condition::Etag { matches: None, differs: Some(Pattern::Any) },
            Some(State { etag: None, .. }) => return Ok(()),
            Some(State { etag: Some(etag), .. }) => {
                Condition::Etag { matches: Some(Pattern::OneOf(vec![etag.clone()])), differs: None }
            }
        };
        let version = self.put(key, condition).await?;
        let changes = self.changes_from(key, 0);
        let mut earlier = changes.iter().take_while(|change| change.version() != Some(version));
        let found = earlier.by_ref().last().and_then(|change| change.state.as_ref());
        let etag = |state: Option<&State>| state.map(|state| state.etag.clone());
        assert_eq!(etag(found), etag(expected.as_ref()), "a put has ignored its condition");
        self.world.note("condition met", key);
        Ok(())
    }

    async fn upload_in_parts(&self, key: usize) -> Result<()> {
        let Self { world, objects } = self;
        let time = &world.time;
        let seed = time.below(u64::MAX);
        let sizes: Vec<u64> = (0..=time.below(3)).map(|_| self.draw_size()).collect();
        let mut data = contents(seed, sizes.iter().sum());
        let pool = objects.pool(&PoolName::default()).await?;
        let name = key_name(key);
        let created =
            objects.create_multipart(&pool, name.clone(), labels("seed", seed), labels(TAG, seed));
        let id = created.await?;
        let upload = objects.multipart(&pool, &name, id).await?;
        for (number, size) in (1..).zip(sizes) {
            let part = data.split_to(size as usize);
            // A part that is sent again takes the place of the first.
            for _ in 0..time.pick(&[1, 1, 1, 2]) {
                let (pool, upload) = (pool.clone(), upload.clone());
                objects.clone().put_part(pool, upload, number, None, body(part.clone())).await?;
            }
        }
        if time.below(5) == 0 {
            return objects.abort(&upload).await;
        }
        let staged = objects.staged(&upload).await?;
        objects.clone().complete(pool, upload, staged, Condition::None).await?;
        self.acknowledge_version("upload completed", key, id);
        Ok(())
    }

    async fn copy(&self, key: usize) -> Result<()> {
        let from = self.world.time.below(KEYS as u64) as usize;
        let source = self.objects.open(&PoolName::default(), key_name(from)).await?;
        let size = source.object.summary.size;
        let request = Put {
            pool: PoolName::default(),
            key: key_name(key),
            size: Some(size),
            attributes: source.object.attributes.clone(),
            headers: source.object.headers.clone(),
            condition: Condition::None,
        };
        let data: Vec<Bytes> = self.objects.clone().read(source, 0..size).try_collect().await?;
        let receipt = self.objects.clone().put(request, body(data.concat().into())).await?;
        self.acknowledge_version("copy acknowledged", key, receipt.object.version);
        Ok(())
    }

    async fn tag(&self, key: usize) -> Result<()> {
        let tags = labels(TAG, self.world.time.below(u64::MAX));
        let version = self.objects.open(&PoolName::default(), key_name(key)).await?;
        self.objects.clone().set_tags(version, tags).await?;
        self.world.note("tags acknowledged", key);
        Ok(())
    }

    /// One that finds the object gone is as good as one that has deleted it.
    async fn delete(&self, key: usize) -> Result<()> {
        let before = self.changes(key);
        let delete =
            self.objects.clone().delete(PoolName::default(), key_name(key), Condition::Exists);
        let first = match delete.await {
            Err(Error::NoSuchObject { .. }) if before == 0 => return Ok(()),
            Err(Error::NoSuchObject { .. }) => before - 1,
            outcome => outcome.map(|()| before)?,
        };
        // Its own tombstone is this one, or a later one.
        match self.changes_from(key, first).iter().find(|change| change.is_delete()) {
            Some(change) => self.acknowledge("delete acknowledged", key, change),
            None => assert!(self.world.is_recovering(), "the delete was never committed"),
        }
        Ok(())
    }

    fn acknowledge_version(&self, event: &'static str, key: usize, version: RecordId) {
        let changes = self.changes_from(key, 0);
        let change = changes.iter().find(|change| change.version() == Some(version));
        self.acknowledge(event, key, change.expect("the version was committed"));
    }

    /// The client has been told that `change` is safe.
    fn acknowledge(&self, event: &'static str, key: usize, change: &Change) {
        let world = &self.world;
        world.note(event, (key, change));
        let covers = |record: &Record| {
            Change::of(record, &key_name(key)).is_some_and(|other| other.stamp.0 >= change.stamp.0)
        };
        let copies =
            world.disks.read().values().filter(|disk| disk.bodies.values().any(covers)).count();
        assert!(copies > world.parity_columns, "{change:?} is acknowledged after {copies} copies");
        let acknowledged = &mut world.history.lock().keys[key].acknowledged;
        *acknowledged = change.stamp.0.max(*acknowledged);
    }

    /// Returns what it has read, which must have been current during the request.
    pub async fn get(&self, key: usize) -> Result<Option<State>> {
        let before = self.changes(key);
        let outcome = self.objects.open(&PoolName::default(), key_name(key)).await;
        let candidates = self.changes_from(key, before.saturating_sub(1));
        let version = match outcome {
            Err(Error::NoSuchObject { .. }) => {
                let was_absent = before == 0 || candidates.iter().any(Change::is_delete);
                let is_excused = was_absent || self.world.is_recovering();
                assert!(is_excused, "key {key} is not found, though it has {candidates:?}");
                return Ok(None);
            }
            outcome => outcome?,
        };
        let object = version.object.clone();
        let tags = self.objects.changed_tags(&version).await?.unwrap_or(object.headers.clone());
        let state = Some(State {
            version: object.version,
            etag: object.headers.get(ETAG).cloned(),
            tag: tags.get(TAG).cloned(),
        });
        let was_current = candidates.iter().any(|change| change.state == state);
        assert!(was_current, "{state:?} is read in place of one of {candidates:?}");

        let size = object.summary.size;
        let whole = contents(object.attributes["seed"].parse().unwrap(), size);
        let mut rest = &whole[..];
        let mut data = self.objects.clone().read(version, 0..size);
        // Piece by piece, since even a download that fails must serve no wrong byte.
        while let Some(piece) = data.try_next().await? {
            rest = rest
                .strip_prefix(&piece[..])
                .unwrap_or_else(|| panic!("wrong bytes in {object:?}"));
        }
        assert!(rest.is_empty(), "{object:?} is short");
        self.world.note("get checked", (key, object.version));
        Ok(state)
    }
}
