//! Buckets have no versions, so each object has only the one that S3 calls "null".

use crate::refusal::{Code, Result, refuse};

pub const ONLY_VERSION: &str = "null";

/// Refuses any other version with `code`, which depends on the operation.
pub fn check_version(version: Option<&str>, code: Code) -> Result<()> {
    if version.is_some_and(|version| version != ONLY_VERSION) {
        return refuse(code, "buckets have no versions");
    }
    Ok(())
}
