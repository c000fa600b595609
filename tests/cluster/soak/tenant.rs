//! A client with keys of its own. It repeats each change until that is acknowledged, so it always
//! knows what they hold.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};
use regrow_client::{Client, ErrorKind};
use regrow_harness::paced::{self, Pace};
use regrow_harness::{Cluster, data};
use serde_json::json;
use tokio::sync::RwLock;
use tokio_util::sync::CancellationToken;

use crate::protection::{forms, time_in};
use crate::s3::client::{Answer, Request, S3, list_of_parts};

/// Longer than any event lasts.
const PATIENCE: Duration = Duration::from_secs(300);
const RETENTION_SECONDS: u64 = 60;
const SLOW_BYTES_PER_SECOND: usize = 1_000_000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    /// Public objects without versions.
    Plain,
    /// Encrypted and locked versions, written with an `append` key. A rule removes the older ones.
    Vault,
    /// Large objects over a slow link through gRPC, and small ones from a browser's forms.
    Slow,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Plain, Self::Vault, Self::Slow];

    /// Its pool, the number of its keys, and the size of its largest object.
    fn needs(self) -> (&'static str, u32, f64) {
        match self {
            Self::Plain => ("plain", 200, 500e3),
            Self::Vault => ("vault", 100, 300e3),
            Self::Slow => ("default", 4, 24e6),
        }
    }
}

/// The seed and the length of an object's bytes.
#[derive(Clone, Copy)]
struct Contents(u64, usize);

impl Contents {
    fn bytes(self) -> Bytes {
        data(self.0, self.1)
    }
}

struct Locked {
    target: String,
    contents: Contents,
    until: Instant,
}

pub struct Tenant {
    kind: Kind,
    number: usize,
    client: Client,
    gateways: Vec<S3>,
    objects: BTreeMap<String, Contents>,
    locked: VecDeque<Locked>,
    changes: u64,
    reads: u64,
}

/// The cause for which an attempt has failed.
type Attempt<T> = Result<T, String>;

async fn persist<'a, T>(attempt: impl Fn() -> BoxFuture<'a, Attempt<T>>) -> T {
    let started = Instant::now();
    loop {
        match attempt().await {
            Ok(value) => return value,
            Err(cause) => assert!(started.elapsed() < PATIENCE, "it keeps failing: {cause}"),
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

/// Sorts out the answers after which a client tries again.
fn settled(answer: Answer) -> Attempt<Answer> {
    let passing = ["ServiceUnavailable", "InsufficientStorage", "NoSuchUpload", "InvalidPart"];
    let length = answer.header("content-length").parse().unwrap_or(0);
    if answer.status == 0 || answer.body.len() < length || passing.contains(&&*answer.code()) {
        return Err(format!("{answer:?}"));
    }
    Ok(answer)
}

fn passing(error: regrow_client::Error) -> String {
    let kinds = [ErrorKind::Unreachable, ErrorKind::Unavailable, ErrorKind::Exhausted];
    assert!(kinds.contains(&error.kind()), "{:?}: {error}", error.kind());
    error.to_string()
}

impl Tenant {
    pub fn new(cluster: &Cluster, kind: Kind, number: usize) -> Self {
        let key = if kind == Kind::Vault { "adder" } else { "writer" };
        let coordinators = cluster.others.iter().chain([&cluster.coordinator]);
        let gateways = coordinators.map(|daemon| S3::at(daemon).with_key(key)).collect();
        let (client, objects) = (cluster.client.in_pool(kind.needs().0), BTreeMap::new());
        let locked = VecDeque::new();
        Self { kind, number, client, gateways, objects, locked, changes: 0, reads: 0 }
    }

    fn s3(&self) -> &S3 {
        fastrand::choice(&self.gateways).unwrap()
    }

    fn request(&self, method: &'static str, target: &str) -> Request {
        self.s3().request(method, &format!("/{}/{target}", self.kind.needs().0))
    }

    async fn send(&self, request: impl Fn() -> Request + Sync) -> Answer {
        persist(|| request().send().map(settled).boxed()).await
    }

    fn any_key(&self) -> String {
        format!("img/{}-{}", self.number, fastrand::u32(..self.kind.needs().1))
    }

    /// It holds `gate` for each step.
    pub async fn run(mut self, gate: Arc<RwLock<()>>, stop: CancellationToken) -> Self {
        while !stop.is_cancelled() {
            let open = gate.read().await;
            let key = self.any_key();
            match fastrand::u8(..10) {
                0..4 => self.put(key).await,
                4 => self.copy(key).await,
                5 => self.delete(key).await,
                6 if self.kind == Kind::Vault => self.attack_a_lock().await,
                6 if self.kind == Kind::Plain => self.tag(&key).await,
                _ => {
                    self.read(&key).await;
                    self.reads += 1;
                }
            }
            drop(open);
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..200))).await;
        }
        self
    }

    fn note(&mut self, key: String, contents: Option<Contents>) {
        self.changes += 1;
        match contents {
            Some(contents) => self.objects.insert(key, contents),
            None => self.objects.remove(&key),
        };
    }

    async fn put(&mut self, key: String) {
        let power = if self.kind == Kind::Slow { 2 } else { 4 };
        let length = self.kind.needs().2 * fastrand::f64().powi(power);
        let contents = Contents(fastrand::u64(..), length as usize);
        let bytes = contents.bytes();
        if self.kind == Kind::Slow {
            persist(|| self.put_slowly(&key, bytes.clone()).boxed()).await;
        } else {
            // The version that counts cannot be locked for less than this.
            let until = Instant::now() + Duration::from_secs(RETENTION_SECONDS - 2);
            let answer = persist(|| self.put_through_s3(&key, bytes.clone()).boxed()).await.ok();
            let version = answer.header("x-amz-version-id");
            if !version.is_empty() {
                let target = format!("{key}?versionId={version}");
                self.locked.push_back(Locked { target, contents, until });
            }
        }
        self.note(key, Some(contents));
    }

    async fn put_slowly(&self, key: &str, bytes: Bytes) -> Attempt<()> {
        if bytes.len() > SLOW_BYTES_PER_SECOND {
            let pace = Pace::new(SLOW_BYTES_PER_SECOND);
            return paced::put(&self.client, key, bytes, pace).await.map_err(passing);
        }
        let fields = forms::signed_fields("writer", &[json!(["content-length-range", 0, 1 << 20])]);
        let form = forms::form(self.s3(), &forms::with(fields, "key", key), &bytes);
        settled(form.send_as_it_is().await).map(|answer| drop(answer.ok()))
    }

    /// In one request, or in up to three parts.
    async fn put_through_s3(&self, key: &str, bytes: Bytes) -> Attempt<Answer> {
        let until = time_in(RETENTION_SECONDS);
        let headers: &[_] = match self.kind {
            Kind::Vault => &[
                ("x-amz-object-lock-mode", "COMPLIANCE"),
                ("x-amz-object-lock-retain-until-date", &until[..]),
            ],
            _ => &[("x-amz-acl", "public-read")],
        };
        if bytes.len() < 10_000 || fastrand::bool() {
            return settled(self.request("PUT", key).headers(headers).body(bytes).send().await);
        }
        let begin = self.request("POST", &format!("{key}?uploads")).headers(headers);
        let id = settled(begin.send().await)?.ok().text("UploadId");
        let (upload, mut parts) = (format!("{key}?uploadId={id}"), Vec::new());
        for (number, part) in (1..).zip(bytes.chunks(bytes.len().div_ceil(3))) {
            let put = self.request("PUT", &format!("{upload}&partNumber={number}"));
            let answer = settled(put.body(part.to_vec()).send().await)?.ok();
            parts.push((number, answer.header("etag").to_owned()));
        }
        settled(self.request("POST", &upload).body(list_of_parts(&parts)).send().await)
    }

    async fn copy(&mut self, key: String) {
        let source = self.any_key();
        let Some(&contents) = self.objects.get(&source).filter(|_| source != key) else { return };
        let source = format!("{}/{source}", self.kind.needs().0);
        let acl = if self.kind == Kind::Plain { "public-read" } else { "private" };
        let headers = [("x-amz-copy-source", &source[..]), ("x-amz-acl", acl)];
        self.send(|| self.request("PUT", &key).headers(&headers)).await.ok();
        self.note(key, Some(contents));
    }

    async fn delete(&mut self, key: String) {
        self.send(|| self.request("DELETE", &key)).await.ok();
        self.note(key, None);
    }

    async fn tag(&self, key: &str) {
        if self.objects.contains_key(key) {
            let (target, value) = (format!("{key}?tagging"), fastrand::u64(..).to_string());
            let tag = format!("<Tag><Key>k</Key><Value>{value}</Value></Tag>");
            let tags = format!("<Tagging><TagSet>{tag}</TagSet></Tagging>");
            self.send(|| self.request("PUT", &target).body(tags.clone())).await.ok();
            assert_eq!(self.send(|| self.request("GET", &target)).await.ok().text("Value"), value);
        }
    }

    /// The oldest version that is still locked must outlast both the rule and the admin.
    async fn attack_a_lock(&mut self) {
        self.locked.retain(|locked| locked.until > Instant::now());
        let Some(Locked { target, contents, until }) = self.locked.front() else { return };
        let got = self.send(|| self.request("GET", target)).await;
        assert!(*until < Instant::now() || got.ok().body == contents.bytes(), "{target} differs");
        // A delete that succeeded would take the key's object away.
        if *until > Instant::now() + Duration::from_secs(RETENTION_SECONDS / 2) {
            let delete = self.s3().with_key("admin").request("DELETE", &format!("/vault/{target}"));
            let status = delete.send().await.status;
            assert!(status / 100 != 2, "{target} was deleted under its lock");
        }
    }

    async fn read(&self, key: &str) {
        let Some(bytes) = self.objects.get(key).map(|contents| contents.bytes()) else {
            return self.send(|| self.request("GET", key)).await.fails(404, "NoSuchKey");
        };
        let body = match self.kind {
            Kind::Slow => {
                let pace = || Pace::new(2 * SLOW_BYTES_PER_SECOND);
                let get = || paced::get(&self.client, key, &bytes, pace()).map_err(passing).boxed();
                return persist(get).await;
            }
            Kind::Vault => self.send(|| self.request("GET", key)).await,
            Kind::Plain => {
                persist(|| self.request("GET", key).send_as_it_is().map(settled).boxed()).await
            }
        };
        assert!(body.ok().body == bytes, "{key} differs");
    }

    pub async fn verify(&self) {
        let prefix = format!("img/{}-", self.number);
        let page = persist(|| self.client.list(&prefix, None).map_err(passing).boxed()).await;
        assert!(page.objects.iter().map(|object| &object.key).eq(self.objects.keys()), "{self}");
        for key in self.objects.keys() {
            self.read(key).await;
        }
    }

    pub async fn leave(mut self) {
        for key in Vec::from_iter(self.objects.keys().cloned()) {
            self.delete(key).await;
        }
    }
}

impl fmt::Display for Tenant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, number, changes, reads, .. } = self;
        write!(f, "tenant {number}, {kind:?}: {changes} changes and {reads} reads")
    }
}
