//! The S3 port of a real cluster.

mod access;
mod buckets;
pub mod client;
mod durability;
mod honesty;
mod integrity;
mod keep_alive;
mod leniency;
mod multipart;
mod objects;
mod programs;

use regrow_harness::{Cluster, Setup};

use self::client::S3;

/// Each key's secret is its name and `-secret`.
pub const KEYS: &str = "admin admin-secret admin\nreader reader-secret read\n\
                        tenant tenant-secret write own\n";

fn setup(code: &str) -> Setup {
    crate::setup(code).batching().s3(KEYS).flag("--s3-part-size", "1KiB")
}

/// The smallest cluster, and its admin.
async fn start() -> (Cluster, S3) {
    let cluster = setup("rs:2+1").start(3).await;
    let s3 = S3::at(&cluster.coordinator);
    (cluster, s3)
}
