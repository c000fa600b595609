//! Decides whether a request whose signature holds may go on.

use std::sync::Arc;

use async_trait::async_trait;
use hyper::HeaderMap;
use s3s::S3Result;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};

use super::exchange::Exchange;
use crate::checksum::Kind;
use crate::keys::{Key, Keys, Role};
use crate::operations::role_for;
use crate::query::{Query, header};
use crate::refusal::{Code, Refusal, Result, refuse};
use crate::versions::check_version;

/// Headers that ask for what Regrow does not give. To ignore one would be to pretend.
const UNSUPPORTED: [&str; 10] = [
    "x-amz-server-side-encryption",
    "x-amz-copy-source-server-side-encryption",
    "x-amz-object-lock-",
    "x-amz-grant-",
    "x-amz-mfa",
    "x-amz-rename-source",
    "x-amz-write-offset-bytes",
    "x-amz-website-redirect-location",
    "x-amz-if-match-",
    "x-amz-expected-bucket-owner",
];

pub struct Access(pub Arc<Keys>);

pub fn find_key(keys: &Keys, access_key: &str) -> Result<Arc<Key>> {
    keys.get(access_key)
        .ok_or_else(|| Refusal::new(Code::InvalidAccessKeyId, "there is no such access key"))
}

#[async_trait]
impl S3Auth for Access {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        Ok(find_key(&self.0, access_key)?.secret.clone())
    }
}

#[async_trait]
impl S3Access for Access {
    /// The operation finds its key among the request's extensions.
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result<()> {
        let operation = context.s3_op().name().to_owned();
        if let Some(exchange) = context.extensions_mut().get::<Arc<Exchange>>() {
            exchange.set_operation(&operation);
        }
        let key = find_key(&self.0, context.credentials().map_or("", |signer| &signer.access_key))?;
        check_rights(&key, &operation, context.s3_path().get_bucket_name())?;
        let query = Query::of(context.uri());
        check_parameters(&operation, &query)?;
        check_wishes(context.headers(), &query)?;
        context.extensions_mut().insert(key);
        Ok(())
    }
}

fn check_rights(key: &Key, operation: &str, bucket: Option<&str>) -> Result<()> {
    if bucket.is_some_and(|bucket| !key.opens(bucket)) {
        return refuse(Code::AccessDenied, "this key is not for this bucket");
    }
    match role_for(operation) {
        None => refuse(Code::NotImplemented, format!("{operation} is not supported")),
        Some(role) if role <= key.role => Ok(()),
        Some(Role::Admin) => refuse(Code::AccessDenied, format!("{operation} needs an admin key")),
        Some(_) => refuse(Code::AccessDenied, "this key may only read"),
    }
}

/// s3s takes a request with a parameter that it does not know for the plain operation on its path.
/// So `DELETE /bucket?something` would remove the bucket.
fn check_parameters(operation: &str, query: &Query) -> Result<()> {
    check_version(query.get("versionId"), Code::InvalidArgument)?;
    if let Some((name, _)) = query.pairs().find(|&(name, value)| is_ignored_in_url(name, value)) {
        return refuse(
            Code::NotImplemented,
            format!("send {name} as a header, and not in the URL"),
        );
    }
    let is_plain_change = matches!(
        operation,
        "PutObject" | "CopyObject" | "DeleteObject" | "CreateBucket" | "DeleteBucket"
    );
    let is_known = |name: &str| {
        let is_of_a_url = matches!(
            name,
            "AWSAccessKeyId" | "Expires" | "Signature" | "content-type" | "content-md5"
        );
        is_of_a_url
            || matches!(name, "x-id" | "versionId")
            || name.to_ascii_lowercase().starts_with("x-amz-")
    };
    match query.pairs().find(|(name, _)| is_plain_change && !is_known(name)) {
        Some((name, _)) => {
            refuse(Code::NotImplemented, format!("the parameter {name:?} is not supported here"))
        }
        None => Ok(()),
    }
}

/// Such a copy would be a put of nothing, and such a checksum would go unchecked. One SDK adds the
/// CRC-32 of no data to every presigned put, and means nothing by it.
fn is_ignored_in_url(name: &str, value: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let is_checksum = Kind::ALL.iter().any(|kind| kind.header() == name) && value != "AAAAAA==";
    is_checksum || name.starts_with("x-amz-copy-source")
}

/// Some clients move headers into a presigned URL.
fn check_wishes(headers: &HeaderMap, query: &Query) -> Result<()> {
    let names = headers.keys().map(|name| name.as_str());
    let headers = names.map(|name| (name, header(headers, name).unwrap_or_default()));
    for (name, value) in headers.chain(query.pairs()) {
        let name = name.to_ascii_lowercase();
        let is_supported = match name.as_str() {
            "x-amz-acl" => {
                matches!(value, "private" | "bucket-owner-full-control" | "bucket-owner-read")
            }
            "x-amz-storage-class" => matches!(value, "STANDARD" | "REDUCED_REDUNDANCY"),
            "x-amz-bucket-object-lock-enabled" => value.eq_ignore_ascii_case("false"),
            "x-amz-checksum-mode" | "x-amz-checksum-type" | "x-amz-checksum-algorithm" => true,
            name if name.starts_with("x-amz-checksum-") => Kind::parse(name).is_ok(),
            name => !UNSUPPORTED.iter().any(|start| name.starts_with(start)),
        };
        if !is_supported {
            return refuse(Code::NotImplemented, format!("Regrow cannot do what {name} asks"));
        }
    }
    Ok(())
}
