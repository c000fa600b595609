//! The coordinator's flags for S3.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::builder::BoolishValueParser;
use regrow_coordinator::S3Config;
use regrow_transport::S3_KEYS_FILE;
use regrow_types::tidy;

use crate::parse::{self, S3_PORT};

#[derive(clap::Args)]
pub struct S3Arguments {
    /// Serve S3 here [default: no S3 port].
    #[arg(long, env = "REGROW_S3", value_name = "ADDR", value_parser = parse::address::<S3_PORT>)]
    s3: Option<SocketAddr>,
    /// Take an S3 request to BUCKET.DOMAIN as one for that bucket.
    #[arg(long, env = "REGROW_S3_DOMAIN", value_name = "DOMAIN", value_parser = domain)]
    s3_domain: Option<String>,
    /// Lines of `ACCESS_KEY SECRET ROLE [POOL...]`. SIGHUP reads it again [default: s3.keys in --secrets].
    #[arg(long, env = "REGROW_S3_KEYS", value_name = "FILE")]
    s3_keys: Option<PathBuf>,
    /// Let ACLs and policies make data public, and serve that without a signature.
    #[arg(long, env = "REGROW_S3_PUBLIC", value_parser = BoolishValueParser::new())]
    s3_public: bool,
    /// The least size of each part of an upload but the last. For tests.
    #[arg(long, env = "REGROW_S3_PART_SIZE", hide = true, default_value = "5MiB", value_parser = parse::segment_size)]
    s3_part_size: u64,
}

fn domain(text: &str) -> Result<String, &'static str> {
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    let domain = tidy(text);
    let is_name = domain.split('.').all(is_label);
    is_name
        .then(|| domain.to_owned())
        .ok_or("give a name like s3.example.com, with no scheme and no port")
}

impl S3Arguments {
    pub fn load(self, secrets: Option<&Path>) -> Result<Option<S3Config>> {
        let Some(address) = self.s3 else { return Ok(None) };
        let keys = self.s3_keys.or(secrets.map(|secrets| secrets.join(S3_KEYS_FILE)));
        let keys =
            keys.context("--s3 needs keys: pass --s3-keys, or --secrets with s3.keys in it")?;
        Ok(Some(S3Config {
            address,
            domain: self.s3_domain,
            keys,
            is_public: self.s3_public,
            least_part_bytes: self.s3_part_size,
        }))
    }
}
