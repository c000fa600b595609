//! A bucket with every form of object that S3 makes, with tags, deletes and an unfinished upload.

use std::collections::BTreeMap;

use bytes::Bytes;
use regrow_harness::{Cluster, data};

use crate::s3::client::{Answer, Request, S3};

pub const NAME: &str = "bucket";
const FORMS: [&str; 4] = ["packed", "large", "parts", "copy"];
const UNFINISHED: &str = "unfinished";
const PART_BYTES: usize = 3000;
/// More than a segment of these tests holds.
const LARGE_BYTES: usize = 300_000;
/// What a get must go on saying as it did at first.
const KEPT_HEADERS: [&str; 5] =
    ["etag", "last-modified", "content-type", "x-amz-meta-key", "x-amz-mp-parts-count"];

struct Object {
    bytes: Bytes,
    headers: [String; KEPT_HEADERS.len()],
    tag: String,
}

struct Upload {
    target: String,
    parts: Vec<(u32, String)>,
    bytes: Vec<u8>,
}

#[derive(Default)]
pub struct Bucket {
    objects: BTreeMap<String, Object>,
    unfinished: Option<Upload>,
    changes: usize,
}

impl Bucket {
    pub async fn store(cluster: &Cluster) -> Self {
        let mut bucket = Self::default();
        let s3 = &S3::at(&cluster.coordinator);
        s3.put(&format!("/{NAME}"), "").await;
        s3.put(&format!("/{NAME}?tagging"), tagging(NAME)).await;
        for form in FORMS {
            bucket.put(s3, "kept", form).await;
            bucket.put(s3, "retagged", form).await;
            bucket.retag(s3, &format!("retagged/{form}")).await;
        }
        bucket.unfinished = Some(Upload::begin(s3, UNFINISHED).await);
        bucket
    }

    /// Puts an object of each form, retags those of the change before, and deletes those of the
    /// one before that. The upload gets a part. The coordinators take turns.
    pub async fn change(&mut self, cluster: &Cluster) {
        let ports = ports(cluster);
        let s3 = &ports[self.changes % ports.len()];
        for form in FORMS {
            self.put(s3, &self.changes.to_string(), form).await;
            if let Some(earlier) = self.changes.checked_sub(1) {
                self.retag(s3, &format!("{earlier}/{form}")).await;
            }
            if let Some(earlier) = self.changes.checked_sub(2) {
                let key = format!("{earlier}/{form}");
                s3.send("DELETE", &path(&key), "").await.ok();
                self.objects.remove(&key);
            }
        }
        if let Some(upload) = &mut self.unfinished {
            upload.add(s3, data(self.changes as u64, PART_BYTES)).await;
        }
        self.changes += 1;
    }

    pub fn count_staged_parts(&self) -> usize {
        self.unfinished.as_ref().map_or(0, |upload| upload.parts.len())
    }

    pub async fn finish_upload(&mut self, cluster: &Cluster) {
        self.verify(cluster).await;
        let s3 = &S3::at(&cluster.coordinator);
        let mut upload = self.unfinished.take().unwrap();
        upload.add(s3, "the last part".into()).await;
        let bytes = upload.complete(s3).await;
        self.remember(s3, UNFINISHED, bytes).await;
    }

    async fn put(&mut self, s3: &S3, folder: &str, form: &str) {
        let key = &format!("{folder}/{form}");
        let seed = key.bytes().fold(0, |seed: u64, byte| seed.rotate_left(7) ^ u64::from(byte));
        let put = described(s3.request("PUT", &path(key)), key);
        let bytes = match form {
            "parts" => {
                let mut upload = Upload::begin(s3, key).await;
                upload.add(s3, data(seed, PART_BYTES)).await;
                upload.add(s3, data(!seed, LARGE_BYTES)).await;
                upload.complete(s3).await
            }
            "copy" => {
                let source = format!("{folder}/parts");
                let directives = [
                    ("x-amz-metadata-directive", "REPLACE"),
                    ("x-amz-tagging-directive", "REPLACE"),
                ];
                put.header("x-amz-copy-source", path(&source))
                    .headers(&directives)
                    .send()
                    .await
                    .ok();
                self.objects[&source].bytes.clone()
            }
            _ => {
                let bytes = data(seed, if form == "large" { LARGE_BYTES } else { 500 });
                put.body(bytes.clone()).send().await.ok();
                bytes
            }
        };
        self.remember(s3, key, bytes).await;
    }

    async fn remember(&mut self, s3: &S3, key: &str, bytes: Bytes) {
        let headers = kept_headers(s3, key).await;
        assert_eq!(headers[2..4], ["text/plain", key]);
        self.objects.insert(key.to_owned(), Object { bytes, headers, tag: "put".to_owned() });
    }

    async fn retag(&mut self, s3: &S3, key: &str) {
        let tag = format!("change{}", self.changes);
        s3.put(&format!("{}?tagging", path(key)), tagging(&tag)).await;
        self.objects.get_mut(key).unwrap().tag = tag;
    }

    /// Asserts that every coordinator shows exactly these objects and this upload.
    pub async fn verify(&self, cluster: &Cluster) {
        for s3 in &ports(cluster) {
            let get = async |target: String| -> Answer { s3.get(&target).await.ok() };
            assert_eq!(get(format!("/{NAME}?tagging")).await.texts("Value"), [NAME]);
            let listed = get(format!("/{NAME}?list-type=2")).await.texts("Key");
            assert!(listed.iter().eq(self.objects.keys()), "{listed:?}");
            for (key, object) in &self.objects {
                assert!(get(path(key)).await.body == object.bytes, "{key} differs");
                assert_eq!(kept_headers(s3, key).await, object.headers, "{key}");
                let tags = get(format!("{}?tagging", path(key))).await.texts("Value");
                assert_eq!(tags, [object.tag.as_str()], "{key}");
            }
            let part = get(format!("{}?partNumber=2", path("kept/parts"))).await;
            assert!(part.body == self.objects["kept/parts"].bytes[PART_BYTES..]);

            let uploads = get(format!("/{NAME}?uploads")).await.texts("Key");
            assert_eq!(uploads, Vec::from_iter(self.unfinished.as_ref().map(|_| UNFINISHED)));
            if let Some(upload) = &self.unfinished {
                let etags = get(upload.target.clone()).await.texts("ETag");
                assert!(etags.iter().eq(upload.parts.iter().map(|(_, etag)| etag)), "{etags:?}");
            }
        }
    }
}

impl Upload {
    async fn begin(s3: &S3, key: &str) -> Self {
        let begin = described(s3.request("POST", &format!("{}?uploads", path(key))), key);
        let id = begin.send().await.ok().text("UploadId");
        Self {
            target: format!("{}?uploadId={id}", path(key)),
            parts: Vec::new(),
            bytes: Vec::new(),
        }
    }

    async fn add(&mut self, s3: &S3, bytes: Bytes) {
        self.bytes.extend(&bytes);
        self.parts.push(s3.put_part(&self.target, self.parts.len() as u32 + 1, bytes).await);
    }

    async fn complete(self, s3: &S3) -> Bytes {
        s3.complete(&self.target, &self.parts).await.ok();
        self.bytes.into()
    }
}

fn ports(cluster: &Cluster) -> Vec<S3> {
    std::iter::once(&cluster.coordinator).chain(&cluster.others).map(S3::at).collect()
}

fn path(key: &str) -> String {
    format!("/{NAME}/{key}")
}

fn described(request: Request, key: &str) -> Request {
    let headers =
        [("content-type", "text/plain"), ("x-amz-meta-key", key), ("x-amz-tagging", "stage=put")];
    request.headers(&headers)
}

/// Only a request for a part is told how many there are.
async fn kept_headers(s3: &S3, key: &str) -> [String; KEPT_HEADERS.len()] {
    let answer = s3.send("HEAD", &format!("{}?partNumber=1", path(key)), "").await.ok();
    KEPT_HEADERS.map(|name| answer.header(name).to_owned())
}

pub fn tagging(stage: &str) -> String {
    format!("<Tagging><TagSet><Tag><Key>stage</Key><Value>{stage}</Value></Tag></TagSet></Tagging>")
}
