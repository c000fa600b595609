//! Carries out the steps of a script, and records what each was told.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use regrow_client::Client;
use regrow_harness::Cluster;

use super::record::{Change, Condition, Event, Outcome, Record, Version};
use super::script::{Kind, Protocol, Step};
use super::{contents, grpc, s3};
use crate::s3::client::{Request, S3};

/// What the clients have seen in all rounds so far.
#[derive(Default)]
pub struct Experience {
    /// A read that got an answer counts as made.
    pub counts: RefCell<BTreeMap<(Kind, Outcome), u32>>,
    /// How long the last change of each kind took. Patience follows it, so that clients give up
    /// in every phase of a request on a fast machine and on a slow one.
    times: RefCell<BTreeMap<Kind, Duration>>,
}

/// All the clients of one round, which has keys of its own.
pub struct Clients<'a> {
    cluster: &'a Cluster,
    s3: S3,
    round: u32,
    writes: Cell<u32>,
    experience: &'a Experience,
    pub record: Record,
}

impl<'a> Clients<'a> {
    pub fn new(cluster: &'a Cluster, round: u32, experience: &'a Experience) -> Self {
        let s3 = S3::at(&cluster.coordinator);
        Self { cluster, s3, round, writes: Cell::new(1), experience, record: Record::default() }
    }

    pub async fn follow(&self, script: Vec<Step>) {
        for step in script {
            match step.kind {
                Kind::Read(protocol) => self.read(step.key, protocol).await,
                Kind::Put(protocol, _) => self.put(step, protocol).await,
                Kind::Swap(_) => self.swap(step).await,
                Kind::Copy => self.copy(step).await,
                Kind::Completion => self.complete(step).await,
                Kind::Delete(protocol) => self.delete(step, protocol).await,
            }
        }
    }

    pub async fn read(&self, key: usize, protocol: Protocol) {
        if protocol == Protocol::S3 {
            self.read_etag(key).await;
            return;
        }
        let began = self.record.now();
        let found = grpc::read(&self.cluster.client, &self.name(key)).await;
        if let Some(found) = self.count_read(protocol, found) {
            self.record.add(key, began, Event::Read(found));
        }
    }

    /// Returns `None` if the read has failed.
    async fn read_etag(&self, key: usize) -> Option<Option<(Version, String)>> {
        let began = self.record.now();
        let found = self.count_read(Protocol::S3, s3::read(&self.s3, &self.name(key)).await)?;
        self.record.add(key, began, Event::Read(found.as_ref().map(|(version, _)| *version)));
        Some(found)
    }

    async fn put(&self, step: Step, protocol: Protocol) {
        let (key, write) = (self.name(step.key), self.next_write());
        let bytes = contents::make(write, step.bytes);
        let change = Change::Put(Version::original(write), Condition::None);
        match protocol {
            Protocol::S3 => self.send(step, change, s3::put(&self.s3, &key, write, bytes)).await,
            Protocol::Grpc => {
                let put =
                    async |client: &Client| grpc::put(client, &key, write, bytes.clone()).await;
                self.call(step, change, put).await
            }
        }
    }

    async fn swap(&self, step: Step) {
        let Some(found) = self.read_etag(step.key).await else { return };
        let write = self.next_write();
        let put = s3::put(&self.s3, &self.name(step.key), write, contents::make(write, step.bytes));
        let (condition, put) = match found {
            Some((version, etag)) => (Condition::Matches(version), put.header("if-match", etag)),
            None => (Condition::Absent, put.header("if-none-match", "*")),
        };
        self.send(step, Change::Put(Version::original(write), condition), put).await
    }

    async fn delete(&self, step: Step, protocol: Protocol) {
        let key = self.name(step.key);
        match protocol {
            // Only gRPC says whether there was an object.
            Protocol::S3 => {
                self.send(step, Change::Delete(Condition::None), s3::delete(&self.s3, &key)).await
            }
            Protocol::Grpc => {
                let delete = async |client: &Client| grpc::delete(client, &key).await;
                self.call(step, Change::Delete(Condition::Exists), delete).await
            }
        }
    }

    async fn copy(&self, step: Step) {
        let Step { key, source, .. } = step;
        self.attempts(step, async |patience| {
            // A second attempt may find other bytes, so it is another write.
            let write = self.next_write();
            let request = s3::copy(&self.s3, &self.name(source), &self.name(key), write);
            let began = self.record.now();
            let (outcome, code) = s3::send(request, patience).await;
            if code == "NoSuchKey" {
                self.record.add(source, began, Event::Read(None));
            } else {
                let change = Change::Copy { source, version: Version { write, contents: None } };
                self.record.add(key, began, Event::Change(change, outcome));
            }
            outcome
        })
        .await;
    }

    /// An upload is completed at most once, so all attempts together are one change.
    async fn complete(&self, step: Step) {
        let write = self.next_write();
        let bytes = contents::make(write, step.bytes);
        let request = match s3::upload(&self.s3, &self.name(step.key), write, bytes).await {
            Ok(request) => request,
            Err(answer) => return eprintln!("an upload has failed: {answer:?}"),
        };
        let began = self.record.now();
        let mut overall = None;
        self.attempts(step, async |patience| {
            let (outcome, code) = s3::send(request.clone(), patience).await;
            overall = Some(match (overall, outcome) {
                // Nobody aborts an upload, so the first attempt has completed it.
                (Some(_), _) if code == "NoSuchUpload" => Outcome::Made,
                (Some(Outcome::Abandoned), Outcome::Failed) => Outcome::Abandoned,
                _ => outcome,
            });
            outcome
        })
        .await;
        let change = Change::Completion(Version::original(write));
        self.record.add(step.key, began, Event::Change(change, overall.unwrap()));
    }

    async fn send(&self, step: Step, change: Change, request: Request) {
        self.change(step, change, async |patience| s3::send(request.clone(), patience).await.0)
            .await
    }

    async fn call(&self, step: Step, change: Change, call: impl AsyncFn(&Client) -> Outcome) {
        let address = self.cluster.coordinator.address;
        self.change(step, change, async |patience| match patience {
            Some(patience) => grpc::impatiently(address, patience, step.cancels, &call).await,
            None => call(&self.cluster.client).await,
        })
        .await
    }

    /// Records each attempt as a change of its own.
    async fn change(
        &self,
        step: Step,
        change: Change,
        attempt: impl AsyncFn(Option<Duration>) -> Outcome,
    ) {
        self.attempts(step, async |patience| {
            let began = self.record.now();
            let outcome = attempt(patience).await;
            self.record.add(step.key, began, Event::Change(change, outcome));
            outcome
        })
        .await
    }

    async fn attempts(
        &self,
        step: Step,
        mut attempt: impl AsyncFnMut(Option<Duration>) -> Outcome,
    ) {
        let times = &self.experience.times;
        let usual = times.borrow().get(&step.kind).copied().unwrap_or_default();
        for patience in [step.patience.map(|share| usual.mul_f64(share)), None] {
            let started = Instant::now();
            let outcome = attempt(patience).await;
            self.count(step.kind, outcome);
            if patience.is_none() && outcome == Outcome::Made {
                times.borrow_mut().insert(step.kind, started.elapsed());
            }
            if !step.retries || matches!(outcome, Outcome::Made | Outcome::Refused) {
                break;
            }
        }
    }

    fn count_read<T>(
        &self,
        protocol: Protocol,
        read: Result<T, impl std::fmt::Debug>,
    ) -> Option<T> {
        self.count(
            Kind::Read(protocol),
            if read.is_ok() { Outcome::Made } else { Outcome::Failed },
        );
        read.inspect_err(|error| eprintln!("a read has failed: {error:?}")).ok()
    }

    fn count(&self, kind: Kind, outcome: Outcome) {
        *self.experience.counts.borrow_mut().entry((kind, outcome)).or_default() += 1;
    }

    fn name(&self, key: usize) -> String {
        format!("{}/{key}", self.round)
    }

    fn next_write(&self) -> u32 {
        self.writes.replace(self.writes.get() + 1)
    }
}
