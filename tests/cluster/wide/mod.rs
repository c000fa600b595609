//! Settled data in the wide layout: how it gets there, and how it is read and repaired.

#[cfg(target_os = "linux")]
mod cache;
mod reads;
mod repair;
mod settling;

use std::path::Path;

use regrow_codec::CodeSpec;
use regrow_harness::{Cluster, Setup};

/// With `--wide-from`, so that little data is needed.
pub fn setup(code: &str) -> Setup {
    crate::setup(code).flag("--wide-from", "1MiB")
}

/// A cluster of n nodes with the wide object `a`.
async fn with_object(setup: Setup, code: &str, length: usize) -> Cluster {
    let mut cluster = setup.start(code.parse::<CodeSpec>().unwrap().n()).await;
    cluster.put("a", length).await;
    cluster.compact().await;
    assert!(is_wide(&cluster.column_file("a", 0).await), "{code}");
    cluster
}

/// By the version in the file's envelope.
pub fn is_wide(column: &Path) -> bool {
    let bytes = std::fs::read(column).unwrap();
    bytes[bytes.len() - 14..][..2] == [2, 0]
}
