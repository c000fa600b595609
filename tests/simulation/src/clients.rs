//! Clients that make every kind of request, give up and try again, and check each answer against
//! the history.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::model::{ETAG, Labels, Record, Slot};
use regrow_catalog::{Condition, Pattern, Right};
use regrow_cluster::{Error, Result};
use regrow_objects::{Body, Model, Objects, OpenObject, PartCopy, Piece, Target, Upload};

use regrow_types::checksum::Crc64;
use regrow_types::{PoolName, VersionId};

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
    /// It leaves its upload unfinished.
    BeginUpload,
    Copy,
    CopyInParts,
    Rename,
    Tag,
    Delete,
}

/// An object's bytes follow from a seed, which is kept as its attribute.
pub fn contents(seed: u64, size: u64) -> Bytes {
    // In whole words, so that a shorter object is the start of a longer one.
    let mut bytes = vec![0; size.next_multiple_of(8) as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    Bytes::from(bytes).split_to(size as usize)
}

pub fn labels(name: &str, seed: u64) -> Labels {
    [(name.to_owned(), seed.to_string())].into()
}

pub fn body(data: Bytes) -> Body {
    let end = Piece::End { checksum: None, headers: Labels::new() };
    stream::iter([Piece::Data(data), end]).map(Ok).boxed()
}

/// Under faults a request may fail, but not in just any way.
pub fn expect_passing(error: &Error) {
    let is_defect = matches!(
        error,
        Error::Panicked(_) | Error::Invalid(_) | Error::OutOfRange(_) | Error::MasterKey(_)
    );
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
            CopyInParts,
            Rename,
            Tag,
            Tag,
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
            Request::UploadInParts => self.complete(key, self.send_parts(key).await?).await,
            Request::BeginUpload => self.send_parts(key).await.map(drop),
            Request::CopyInParts => self.complete(key, self.copy_parts(key).await?).await,
            Request::Rename => self.rename(key).await,
            Request::Copy => self.copy(key).await,
            Request::Tag => self.tag(key).await,
            Request::Delete => self.delete(key).await,
        }
    }

    /// How many changes of `key` have been committed so far.
    fn changes(&self, key: usize) -> usize {
        self.world.history.lock().of(&self.world.slot(key)).committed.len()
    }

    fn changes_from(&self, key: usize, first: usize) -> Vec<Change> {
        self.world.history.lock().of(&self.world.slot(key)).committed[first..].to_vec()
    }

    pub fn draw_size(&self) -> u64 {
        let time = &self.world.time;
        match time.below(5) {
            0 => 0,
            1 => self.world.segment_bytes + 1 + time.below(300),
            _ => 1 + time.below(300),
        }
    }

    async fn put(&self, key: usize, condition: Condition) -> Result<VersionId> {
        let time = &self.world.time;
        let (seed, size) = (time.below(u64::MAX), self.draw_size());

        let model = Model {
            attributes: labels("seed", seed),
            headers: labels(ETAG, seed),
            tags: labels(TAG, seed),
            is_encrypted: time.below(3) == 0,
            ..Model::default()
        };
        let (target, announced) =
            (Target { condition, ..Self::target(key) }, (time.below(2) == 0).then_some(size));
        let receipt =
            self.objects.clone().put(target, model, announced, body(contents(seed, size))).await?;
        self.acknowledge_version("put acknowledged", key, receipt.version.id);
        Ok(receipt.version.id)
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

    async fn begin_upload(&self, key: usize, attributes: Labels) -> Result<Upload> {
        let pool = self.objects.pool(&PoolName::default()).await?;
        let tags = labels(TAG, self.world.time.below(u64::MAX));
        let model = Model {
            attributes,
            tags,
            is_encrypted: self.world.time.below(3) == 0,
            ..Model::default()
        };
        let id = self.objects.create_upload(&pool, key_name(key), model, Right::Write).await?.id;
        self.objects.upload(pool, key_name(key), id, Right::Write).await
    }

    async fn send_parts(&self, key: usize) -> Result<Upload> {
        let time = &self.world.time;
        let seed = time.below(u64::MAX);
        let sizes: Vec<u64> = (0..=time.below(3)).map(|_| self.draw_size()).collect();
        let mut data = contents(seed, sizes.iter().sum());
        let upload = self.begin_upload(key, labels("seed", seed)).await?;
        for (number, size) in (1..).zip(sizes) {
            let part = data.split_to(size as usize);
            // A part that is sent again takes the place of the first.
            for _ in 0..time.pick(&[1, 1, 1, 2]) {
                self.objects
                    .clone()
                    .put_part(upload.clone(), number, None, body(part.clone()))
                    .await?;
            }
        }
        Ok(upload)
    }

    /// Copies another object, or the start of it, in two parts.
    async fn copy_parts(&self, key: usize) -> Result<Upload> {
        let time = &self.world.time;
        let open = || self.objects.open(&self.world.pool.name, key_name(self.other_key(key)), None);
        let source = open().await?;
        let (name, version) = (source.key.clone(), source.version.clone());
        let upload = self.begin_upload(key, version.attributes).await?;
        let end = time.pick(&[version.summary.size, time.below(version.summary.size + 1)]);
        let middle = time.below(end + 1);
        let part =
            |number, range| PartCopy { number, range, headers: Labels::new(), checksum: None };
        self.objects.clone().copy_part(source, upload.clone(), part(1, 0..middle)).await?;
        let source = self.objects.open(&self.world.pool.name, name, None).await?;
        if source.version.id == version.id {
            self.objects.clone().copy_part(source, upload.clone(), part(2, middle..end)).await?;
        }
        Ok(upload)
    }

    async fn complete(&self, key: usize, upload: Upload) -> Result<()> {
        let objects = &self.objects;
        if self.world.time.below(5) == 0 {
            return objects.abort(&upload).await;
        }
        let id = upload.name.id;
        let staged = objects.staged(&upload).await?;
        let checksum = objects.checksum_of(&upload, &staged.parts).await?;
        objects.clone().complete(upload, staged, checksum, Condition::None).await?;
        self.acknowledge_version("upload completed", key, id);
        Ok(())
    }

    fn target(key: usize) -> Target {
        Target::new(PoolName::default(), key_name(key))
    }

    fn other_key(&self, key: usize) -> usize {
        (key + 1 + self.world.time.below(KEYS as u64 - 1) as usize) % KEYS
    }

    async fn copy(&self, key: usize) -> Result<()> {
        let source =
            self.objects.open(&PoolName::default(), key_name(self.other_key(key)), None).await?;
        let model = Model::of(&source.version);
        let copy = self.objects.clone().copy(source, Self::target(key), model).await?;
        self.acknowledge_version("copy acknowledged", key, copy.version.id);
        Ok(())
    }

    async fn rename(&self, key: usize) -> Result<()> {
        let from = self.other_key(key);
        let first = self.changes(from);
        let renamed = self
            .objects
            .clone()
            .rename(PoolName::default(), key_name(from), Self::target(key))
            .await?;
        self.acknowledge_version("rename acknowledged", key, renamed.version.id);
        let changes = self.changes_from(from, first);
        self.acknowledge(
            "delete acknowledged",
            from,
            changes.iter().find(|change| change.is_delete()).expect("the old key is gone"),
        );
        Ok(())
    }

    async fn tag(&self, key: usize) -> Result<()> {
        let tags = labels(TAG, self.world.time.below(u64::MAX));
        let version = self.objects.open(&PoolName::default(), key_name(key), None).await?;
        let tag = tags.get(TAG).cloned();
        self.objects.clone().edit(version, Right::Write, move |it| it.tags = tags.clone()).await?;
        // They are not set if a put or a delete has come between.
        let has_them =
            |change: &Change| change.state.as_ref().is_some_and(|state| state.tag == tag);
        if let Some(change) = self.changes_from(key, 0).into_iter().find(has_them) {
            self.acknowledge("tags acknowledged", key, &change);
        }
        Ok(())
    }

    /// One that finds the object gone is as good as one that has deleted it.
    async fn delete(&self, key: usize) -> Result<()> {
        let before = self.changes(key);
        let delete = self
            .objects
            .clone()
            .delete(Target { condition: Condition::Exists, ..Self::target(key) });
        let first = match delete.await {
            Err(Error::NoSuchObject { .. }) if before == 0 => return Ok(()),
            Err(Error::NoSuchObject { .. }) => before - 1,
            outcome => outcome.map(|_| before)?,
        };
        // Its own tombstone is this one, or a later one.
        match self.changes_from(key, first).iter().find(|change| change.is_delete()) {
            Some(change) => self.acknowledge("delete acknowledged", key, change),
            None => assert!(self.world.is_recovering(), "the delete was never committed"),
        }
        Ok(())
    }

    fn acknowledge_version(&self, event: &'static str, key: usize, version: VersionId) {
        let changes = self.changes_from(key, 0);
        let change = changes.iter().find(|change| change.version() == Some(version));
        self.acknowledge(event, key, change.expect("the version was committed"));
    }

    fn acknowledge(&self, event: &'static str, key: usize, change: &Change) {
        self.acknowledge_slot(event, &self.world.slot(key), change)
    }

    /// The client has been told that `change` is safe.
    pub fn acknowledge_slot(&self, event: &'static str, slot: &Slot, change: &Change) {
        let world = &self.world;
        world.note(event, (slot, change));
        let covers = |record: &Record| {
            Change::of(record, slot).is_some_and(|other| other.stamp >= change.stamp)
        };
        let copies =
            world.disks.read().values().filter(|disk| disk.bodies.values().any(covers)).count();
        assert!(copies > world.parity_columns, "{change:?} is acknowledged after {copies} copies");
        let mut history = world.history.lock();
        let acknowledged = &mut history.of(slot).acknowledged;
        *acknowledged = change.stamp.max(*acknowledged);
    }

    /// Returns what it has read, which must have been current during the request.
    pub async fn get(&self, key: usize) -> Result<Option<State>> {
        let before = self.changes(key);
        let outcome = self.objects.open(&PoolName::default(), key_name(key), None).await;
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
        let object = &version.version;
        let state = Some(State::of(object));
        let was_current = candidates.iter().any(|change| change.state == state);
        assert!(was_current, "{state:?} is read in place of one of {candidates:?}");

        self.check_contents(&version).await.map(|()| state)
    }

    pub async fn check_contents(&self, version: &OpenObject) -> Result<()> {
        let object = &version.version;
        let size = object.summary.size;
        let whole = contents(object.attributes["seed"].parse().unwrap(), size);
        assert_eq!(object.summary.checksum, Crc64::of(&whole), "{object:?} has a wrong checksum");
        let mut rest = &whole[..];
        let mut data = self.objects.clone().read(version, 0..size);
        // Piece by piece, since even a download that fails must serve no wrong byte.
        while let Some(piece) = data.try_next().await? {
            rest = rest
                .strip_prefix(&piece[..])
                .unwrap_or_else(|| panic!("wrong bytes in {object:?}"));
        }
        assert!(rest.is_empty(), "{object:?} is short");
        self.world.note(
            if object.cipher.is_some() { "decryption checked" } else { "get checked" },
            object.id,
        );
        Ok(())
    }
}
