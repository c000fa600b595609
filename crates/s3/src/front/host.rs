//! Finds the bucket that a request names.

use hyper::http::request::Parts;
use percent_encoding::percent_decode_str;
use regrow_types::PoolName;
use s3s::S3Result;
use s3s::host::{S3Host, VirtualHost};
use s3s::validation::NameValidation;

use crate::query::header;

/// Any host outside the domain takes paths. s3s's own parser would read it as a bucket's name.
#[derive(Clone)]
pub struct Domain {
    suffix: Option<String>,
}

impl Domain {
    pub fn new(domain: Option<String>) -> Self {
        Self { suffix: domain.map(|domain| format!(".{}", domain.to_ascii_lowercase())) }
    }

    pub fn bucket(&self, host: &str) -> Option<String> {
        let name = host.rsplit_once(':').map_or(host, |(name, _port)| name).to_ascii_lowercase();
        name.strip_suffix(self.suffix.as_ref()?).map(String::from)
    }

    /// The bucket of a request that s3s does not route, and whether its path names a key too.
    pub fn bucket_of(&self, head: &Parts) -> Option<(String, bool)> {
        let path = head.uri.path().strip_prefix('/')?;
        if let Some(bucket) = self.bucket(header(&head.headers, "host").unwrap_or_default()) {
            return Some((bucket, !path.is_empty()));
        }
        let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
        let bucket = percent_decode_str(bucket).decode_utf8().ok().filter(|it| !it.is_empty())?;
        Some((bucket.into_owned(), !key.is_empty()))
    }
}

impl S3Host for Domain {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        Ok(match self.bucket(host) {
            Some(bucket) => VirtualHost::new(host).with_bucket(bucket),
            None => VirtualHost::new(host),
        })
    }
}

/// Only a new bucket must have a name that S3 allows.
pub struct AnyPool;

impl NameValidation for AnyPool {
    fn validate_bucket_name(&self, name: &str) -> bool {
        name.parse::<PoolName>().is_ok()
    }
}
