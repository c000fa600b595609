//! Refuses a header if to ignore it would give a wrong result, or less protection than it asks for.

use hyper::HeaderMap;

use crate::checksum::Kind;
use crate::keys::Role;
use crate::operations::{
    AES256, ENCRYPTION, HOLD, LOCKS, MODE, OWNER, PUBLIC_READ, UNTIL, role_for,
};
use crate::query::header;
use crate::refusal::{Code, Result, refuse};

/// The starts of the names of headers that ask for what Regrow does not give.
const UNSUPPORTED: [&str; 6] = [
    "x-amz-server-side-encryption",
    "x-amz-copy-source-server-side-encryption",
    "x-amz-object-lock-",
    "x-amz-rename-source",
    "x-amz-write-offset-bytes",
    "x-amz-if-match-",
];

/// Each trades speed or safety for a price, so the one class that Regrow has does for all.
const STORAGE_CLASSES: [&str; 9] = [
    "STANDARD",
    "REDUCED_REDUNDANCY",
    "STANDARD_IA",
    "ONEZONE_IA",
    "EXPRESS_ONEZONE",
    "INTELLIGENT_TIERING",
    "GLACIER_IR",
    "GLACIER",
    "DEEP_ARCHIVE",
];

pub fn check(operation: &str, headers: &HeaderMap) -> Result<()> {
    for name in headers.keys().map(|name| name.as_str()) {
        let value = header(headers, name).unwrap_or_default();
        if name == "x-amz-storage-class" && !STORAGE_CLASSES.contains(&value) {
            return refuse(Code::InvalidStorageClass, format!("{value:?} is not a storage class"));
        }
        if name == ENCRYPTION && role_for(operation) == Some(Role::Read) {
            return refuse(Code::InvalidArgument, format!("a read takes no {name}"));
        }
        if !is_granted(operation, name, value) {
            let cause = format!("Regrow cannot do what {name} asks of {operation}");
            return refuse(Code::NotImplemented, cause);
        }
    }
    Ok(())
}

fn is_granted(operation: &str, name: &str, value: &str) -> bool {
    let is_read = || role_for(operation) == Some(Role::Read);
    let makes_version = matches!(operation, "PutObject" | "CopyObject" | "CreateMultipartUpload");
    match name {
        "if-match" | "if-none-match" => {
            let takes_it = matches!(
                operation,
                "PutObject" | "CopyObject" | "CompleteMultipartUpload" | "DeleteObject"
            );
            takes_it || is_read()
        }
        "if-unmodified-since" => is_read(),
        "content-range" => operation != "PutObject" || is_whole(value),
        "x-amz-copy-source-range" => operation != "CopyObject",
        "x-amz-acl" => {
            matches!(
                value,
                "private" | PUBLIC_READ | "bucket-owner-full-control" | "bucket-owner-read"
            )
        }
        LOCKS if operation == "CreateBucket" && value.eq_ignore_ascii_case("true") => true,
        LOCKS => value.eq_ignore_ascii_case("false"),
        ENCRYPTION => value == AES256 && (makes_version || operation.contains("Upload")),
        // It only saves calls to a KMS.
        "x-amz-server-side-encryption-bucket-key-enabled" => true,
        MODE | UNTIL => makes_version,
        HOLD => makes_version || value == "OFF",
        "x-amz-checksum-mode" | "x-amz-checksum-type" | "x-amz-checksum-algorithm" => true,
        _ if name.starts_with("x-amz-checksum-") => Kind::parse(name).is_ok(),
        _ if name.starts_with("x-amz-grant-") => value.split(',').all(is_owner),
        _ => !UNSUPPORTED.iter().any(|start| name.starts_with(start)),
    }
}

fn is_owner(grantee: &str) -> bool {
    grantee.trim().strip_prefix("id=").is_some_and(|id| id.trim_matches('"') == OWNER)
}

/// A put of any other range would replace the object with a piece of it.
fn is_whole(content_range: &str) -> bool {
    let ends = content_range.strip_prefix("bytes 0-").and_then(|rest| rest.split_once('/'));
    ends.is_some_and(|(last, size)| {
        matches!((last.parse::<u64>(), size.parse::<u64>()), (Ok(last), Ok(size @ 1..)) if last == size - 1)
    })
}
