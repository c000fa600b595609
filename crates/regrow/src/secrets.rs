//! `secrets`: makes tokens and certificates, and says what goes where.

use std::path::Path;

use anyhow::Result;

use crate::{output, parse};

pub fn run(directory: &Path, hosts: &[String], json: bool) -> Result<()> {
    let hosts = hosts.iter().flat_map(|hosts| parse::list(hosts));
    // An IPv6 address has brackets in a URL, and none in a certificate.
    let hosts: Vec<String> = hosts.map(|host| host.trim_matches(['[', ']']).to_owned()).collect();
    regrow_transport::create_secrets(directory, &hosts)?;
    let at = |name: &str| directory.join(name).display().to_string();
    let paths = serde_json::json!({ "coordinator": at("coordinator"), "node": at("node"), "ca": at("ca.pem"), "admin_token": at("admin.token"), "s3_keys": at("coordinator/s3.keys"), "encryption_keys": at("coordinator/encryption.keys") });
    output::show(json, &paths, |_| {
        format!(
            "coordinators:  --secrets {}\nnodes:         --secrets {}\nclients:       --tls-ca {} --token-file {}\n\
             S3 clients:    the key in {}\n\
             Beside admin.token are write.token, read.token and monitor.token. Keep ca-key.pem to yourself.\n\
             Back up {} before you encrypt anything: without it, that data is lost.",
            at("coordinator"),
            at("node"),
            at("ca.pem"),
            at("admin.token"),
            at("s3.credentials"),
            at("coordinator/encryption.keys")
        )
    })
}
