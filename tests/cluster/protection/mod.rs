//! Versions, locks, lifecycle rules, encryption, quotas, the access log, and what browsers need.

mod browser;
mod encryption;
pub mod forms;
mod golden;
mod lifecycle;
mod locks;
mod log;
mod public;
mod quotas;
mod versions;

use std::time::{Duration, SystemTime};

use regrow_harness::{Cluster, MASTER_KEY, Setup};

use crate::s3::client::{Answer, S3};

pub const KEYS: &str = "admin admin-secret admin\nwriter writer-secret write\n\
                    adder adder-secret append\nreader reader-secret read\n";

fn setup(code: &str) -> Setup {
    crate::setup(code).batching().s3(KEYS).encryption(MASTER_KEY).flag("--s3-part-size", "1KiB")
}

/// The smallest cluster, and its admin.
async fn start(setup: Setup) -> (Cluster, S3) {
    let cluster = setup.start(3).await;
    let s3 = S3::at(&cluster.coordinator);
    (cluster, s3)
}

pub async fn make_locked_bucket(s3: &S3, path: &str) {
    s3.request("PUT", path).header("x-amz-bucket-object-lock-enabled", true).send().await.ok();
}

fn versioning(status: &str) -> String {
    format!("<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>")
}

/// Each of `rules` is what an enabled rule holds beside its status.
pub fn lifecycle(rules: &[&str]) -> String {
    let rules = rules.iter().map(|rule| format!("<Rule><Status>Enabled</Status>{rule}</Rule>"));
    format!("<LifecycleConfiguration>{}</LifecycleConfiguration>", String::from_iter(rules))
}

pub fn hold(status: &str) -> String {
    format!("<LegalHold><Status>{status}</Status></LegalHold>")
}

pub fn time_in(seconds: u64) -> String {
    humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_secs(seconds)).to_string()
}

fn version(answer: &Answer) -> String {
    answer.header("x-amz-version-id").to_owned()
}

async fn warns(cluster: &Cluster, phrase: &str) {
    cluster.wait_for(phrase, |status| status.warnings.iter().any(|it| it.contains(phrase))).await;
}
