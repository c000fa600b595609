//! Signatures as AWS describes them, made without the code under test.

use std::collections::BTreeMap;
use std::time::SystemTime;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use sha2::{Digest, Sha256};

pub fn sha256(data: &[u8]) -> String {
    hex::encode(Sha256::digest(data))
}

fn hmac(key: &[u8], text: &str) -> Vec<u8> {
    Hmac::<Sha256>::new_from_slice(key).unwrap().chain_update(text).finalize().into_bytes().to_vec()
}

/// For a path or a query.
pub fn escape(text: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte);
    text.bytes()
        .map(
            |byte| {
                if is_plain(byte) { char::from(byte).to_string() } else { format!("%{byte:02X}") }
            },
        )
        .collect()
}

pub fn version2(secret: &str, text: &str) -> String {
    STANDARD.encode(
        Hmac::<Sha1>::new_from_slice(secret.as_bytes())
            .unwrap()
            .chain_update(text)
            .finalize()
            .into_bytes(),
    )
}

pub struct Signer {
    pub date: String,
    pub scope: String,
    key: Vec<u8>,
}

impl Signer {
    pub fn new(secret: &str, time: SystemTime) -> Self {
        Self::in_region(secret, time, "us-east-1")
    }

    pub fn in_region(secret: &str, time: SystemTime, region: &str) -> Self {
        let date = humantime::format_rfc3339_seconds(time).to_string().replace(['-', ':'], "");
        let scope = format!("{}/{region}/s3/aws4_request", &date[..8]);
        let key = [&date[..8], region, "s3", "aws4_request"]
            .into_iter()
            .fold(format!("AWS4{secret}").into_bytes(), |key, step| hmac(&key, step));
        Self { date, scope, key }
    }

    fn sign(&self, kind: &str, text: &str) -> String {
        hex::encode(hmac(&self.key, &format!("{kind}\n{}\n{}\n{text}", self.date, self.scope)))
    }

    pub fn policy(&self, encoded: &str) -> String {
        hex::encode(hmac(&self.key, encoded))
    }

    /// `target` is a path and a query, both escaped.
    pub fn request(
        &self,
        method: &str,
        target: &str,
        headers: &BTreeMap<String, String>,
        payload: &str,
    ) -> String {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let pairs = query.split('&').filter(|pair| !pair.is_empty());
        let pairs: BTreeMap<_, _> =
            pairs.map(|pair| pair.split_once('=').unwrap_or((pair, ""))).collect();
        let query: Vec<_> = pairs.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let lines: String =
            headers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
        let canonical =
            [method, path, &query.join("&"), &lines, &names(headers), payload].join("\n");
        self.sign("AWS4-HMAC-SHA256", &sha256(canonical.as_bytes()))
    }

    pub fn chunk(&self, previous: &str, data: &[u8]) -> String {
        self.sign(
            "AWS4-HMAC-SHA256-PAYLOAD",
            &format!("{previous}\n{}\n{}", sha256(b""), sha256(data)),
        )
    }

    /// `line` is `name:value`.
    pub fn trailer(&self, previous: &str, line: &str) -> String {
        let hash = sha256(format!("{line}\n").as_bytes());
        self.sign("AWS4-HMAC-SHA256-TRAILER", &format!("{previous}\n{hash}"))
    }
}

pub fn names(headers: &BTreeMap<String, String>) -> String {
    Vec::from_iter(headers.keys().cloned()).join(";")
}
