//! The S3 requests of the chaos run. Each goes to any coordinator, and gives `None` if it fails as it may.

use bytes::Bytes;
use fastrand::Rng;
use regrow_harness::Cluster;

use crate::s3::client::{Answer, S3, list_of_parts};

pub struct Gateways(Vec<S3>);

/// No answer, an upload that has expired or lost a part, or a cluster that is not ready.
fn succeeded(answer: Answer) -> Option<Answer> {
    let may_fail = matches!(answer.status, 0 | 503)
        || matches!(&*answer.code(), "NoSuchUpload" | "InvalidPart");
    assert!(answer.status == 200 || may_fail, "{answer:?}");
    (answer.status == 200).then_some(answer)
}

impl Gateways {
    pub fn of(cluster: &Cluster) -> Self {
        let coordinators = cluster.others.iter().chain([&cluster.coordinator]);
        Self(coordinators.filter(|daemon| !daemon.s3_url.is_empty()).map(S3::at).collect())
    }

    pub fn exist(&self) -> bool {
        !self.0.is_empty()
    }

    fn any(&self, random: &mut Rng) -> &S3 {
        &self.0[random.usize(..self.0.len())]
    }

    /// In one request, or in up to three parts.
    pub async fn put(&self, key: &str, id: u64, data: Bytes, random: &mut Rng) -> Option<Answer> {
        let path = format!("/default/{key}");
        let id = id.to_string();
        if data.is_empty() || random.bool() {
            let put = self.any(random).request("PUT", &path).header("x-amz-meta-id", &id);
            return succeeded(put.body(data).send().await);
        }
        let create = self.any(random).request("POST", &format!("{path}?uploads"));
        let upload = succeeded(create.header("x-amz-meta-id", &id).send().await)?.text("UploadId");
        let path = format!("{path}?uploadId={upload}");
        let mut parts = Vec::new();
        for (number, part) in (1..).zip(data.chunks(data.len().div_ceil(random.usize(1..=3)))) {
            let put = self.any(random).request("PUT", &format!("{path}&partNumber={number}"));
            parts.push((
                number,
                succeeded(put.body(part.to_vec()).send().await)?.header("etag").to_owned(),
            ));
        }
        succeeded(self.any(random).request("POST", &path).body(list_of_parts(&parts)).send().await)
    }

    pub async fn get(&self, key: &str, random: &mut Rng) -> Option<Answer> {
        let answer = self.any(random).request("GET", &format!("/default/{key}")).send().await;
        if answer.code() == "NoSuchKey" { Some(answer) } else { succeeded(answer) }
    }
}
