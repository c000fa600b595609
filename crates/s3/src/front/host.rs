//! Finds the bucket that a request names.

use regrow_types::PoolName;
use s3s::S3Result;
use s3s::host::{S3Host, VirtualHost};
use s3s::validation::NameValidation;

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
