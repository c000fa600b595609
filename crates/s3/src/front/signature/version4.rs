//! Signatures of version 4, of a request and of the chunks of its body.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hmac::{Hmac, KeyInit, Mac};
use hyper::header::HeaderValue;
use hyper::http::request::Parts;
use hyper::{HeaderMap, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use sha2::{Digest, Sha256};

use super::common::{SKEW, WEEK, check_is_recent, expired, find_key, mismatch, undated};
use crate::keys::{Key, Keys};
use crate::query::{Query, header, parse_date};
use crate::refusal::{Code, Refusal, Result, refuse};

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const PAYLOAD: &str = "x-amz-content-sha256";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
pub const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED.remove(b'/');

pub struct Signed {
    pub key: Arc<Key>,
    /// Only version 4 can sign the chunks of a body.
    pub chain: Option<Chain>,
}

/// What a request says of its signature. Its time has been checked.
pub struct Claim<'a> {
    credential: &'a str,
    signed_headers: &'a str,
    signature: &'a str,
    time: SystemTime,
    /// What the client may have signed for the body.
    payloads: Vec<&'a str>,
    /// For a fault in these fields.
    malformed: Code,
}

pub fn in_header<'a>(fields: &'a str, head: &'a Parts) -> Result<Claim<'a>> {
    let malformed = Code::AuthorizationHeaderMalformed;
    let field = |name: &str| {
        let mut values = fields
            .split(',')
            .filter_map(|field| field.trim().strip_prefix(name)?.strip_prefix('='));
        match (values.next(), values.next()) {
            (Some(value), None) => Ok(value),
            _ => refuse(malformed.clone(), format!("Authorization must have one {name}")),
        }
    };
    let (credential, signed_headers, signature) =
        (field("Credential")?, field("SignedHeaders")?, field("Signature")?);
    let date = header(&head.headers, "x-amz-date").or(header(&head.headers, "date"));
    let time = date.and_then(parse_date).ok_or_else(undated)?;
    check_is_recent(time)?;
    let Some(payload) = header(&head.headers, PAYLOAD) else {
        return refuse(Code::InvalidRequest, format!("the header {PAYLOAD} is missing"));
    };
    Ok(Claim { credential, signed_headers, signature, time, payloads: vec![payload], malformed })
}

pub fn in_url<'a>(query: &'a Query, all_headers: &'a HeaderMap) -> Result<Claim<'a>> {
    let malformed = Code::AuthorizationQueryParametersError;
    let fault = |cause: &str| Refusal::new(malformed.clone(), cause);
    let field = |name: &str| query.get(name).ok_or_else(|| fault(&format!("{name} is missing")));
    if field("X-Amz-Algorithm")? != ALGORITHM {
        return Err(fault("X-Amz-Algorithm must be AWS4-HMAC-SHA256"));
    }
    let life = match field("X-Amz-Expires")?.parse::<i64>() {
        Ok(..=0) => return Err(expired()),
        Ok(seconds) if seconds as u64 <= WEEK.as_secs() => Duration::from_secs(seconds as u64),
        _ => {
            let cause = "X-Amz-Expires must be at most 604800 seconds";
            return Err(Refusal::custom(
                StatusCode::FORBIDDEN,
                "AuthorizationQueryParametersError",
                cause,
            ));
        }
    };
    let time = parse_date(field("X-Amz-Date")?).ok_or_else(|| fault("X-Amz-Date is no time"))?;
    let now = SystemTime::now();
    if time > now + SKEW {
        check_is_recent(time)?;
    }
    if time + life < now {
        return Err(expired());
    }
    Ok(Claim {
        credential: field("X-Amz-Credential")?,
        signed_headers: field("X-Amz-SignedHeaders")?,
        signature: field("X-Amz-Signature")?,
        time,
        payloads: ["UNSIGNED-PAYLOAD"].into_iter().chain(header(all_headers, PAYLOAD)).collect(),
        malformed,
    })
}

pub fn check(claim: Claim, head: &Parts, query: &Query, keys: &Keys) -> Result<Signed> {
    let mut names: Vec<&str> = claim.signed_headers.split(';').collect();
    names.sort_unstable();
    names.dedup();
    check_all_are_signed(&head.headers, &names)?;
    let time = humantime::format_rfc3339_seconds(claim.time).to_string().replace(['-', ':'], "");
    let (access_key, scope) = claim.credential.split_once('/').unwrap_or_default();
    let day = &time[..8];
    let region = scope.strip_prefix(day).and_then(|rest| rest.strip_prefix('/'));
    let Some(region) = region.and_then(|rest| rest.strip_suffix("/s3/aws4_request")) else {
        let cause = format!("the credential must be KEY/{day}/REGION/s3/aws4_request");
        return refuse(claim.malformed, cause);
    };
    let key = find_key(keys, access_key)?;
    let mac = signing_key(&key, day, region);
    let mut chain = Chain { mac, time_and_scope: format!("{time}\n{scope}"), last: String::new() };

    let (query, list) = (canonical_query(query), names.join(";"));
    let spellings = header_spellings(&head.headers, &names);
    for path in path_spellings(head.uri.path()) {
        let start = Sha256::new_with_prefix(format!("{}\n{path}\n{query}\n", head.method));
        for lines in &spellings {
            for payload in &claim.payloads {
                let end = format!("\n{list}\n{payload}");
                let hash = start.clone().chain_update(lines).chain_update(end).finalize();
                if chain.accepts("", &hex::encode(hash), claim.signature) {
                    return Ok(Signed { key, chain: Some(chain) });
                }
            }
        }
    }
    Err(mismatch())
}

pub fn check_policy(
    policy: &str,
    credential: &str,
    signature: &str,
    keys: &Keys,
) -> Result<Arc<Key>> {
    let [access_key, day, region, "s3", "aws4_request"] = Vec::from_iter(credential.split('/'))[..]
    else {
        return refuse(
            Code::InvalidArgument,
            "the credential must be KEY/DAY/REGION/s3/aws4_request",
        );
    };
    let key = find_key(keys, access_key)?;
    let signature = hex::decode(signature).unwrap_or_default();
    let mac = signing_key(&key, day, region).chain_update(policy);
    mac.verify_slice(&signature).map(|()| key).map_err(|_| mismatch())
}

fn signing_key(key: &Key, day: &str, region: &str) -> Hmac<Sha256> {
    let root = keyed(format!("AWS4{}", key.secret.expose()).as_bytes());
    let derive = |mac: Hmac<Sha256>, step| keyed(&mac.chain_update(step).finalize().into_bytes());
    [day, region, "s3", "aws4_request"].into_iter().fold(root, derive)
}

/// Otherwise the holder of a URL for a put could add x-amz-copy-source, and read as the signer.
fn check_all_are_signed(headers: &HeaderMap, sorted_names: &[&str]) -> Result<()> {
    let needs_signing =
        |name: &&str| *name == "host" || name.starts_with("x-amz-") && *name != PAYLOAD;
    let mut names = headers.keys().map(|name| name.as_str()).filter(needs_signing);
    match names.find(|name| sorted_names.binary_search(name).is_err()) {
        Some(name) => refuse(Code::AccessDenied, format!("the header {name} is not signed")),
        None => Ok(()),
    }
}

/// Some clients sign the path as they send it, and not in its canonical form.
fn path_spellings(path: &str) -> Vec<String> {
    let decoded: Vec<u8> = percent_decode_str(path).collect();
    let mut paths = vec![percent_encode(&decoded, ESCAPED_IN_PATH).to_string(), path.to_owned()];
    paths.dedup();
    paths
}

fn canonical_query(query: &Query) -> String {
    let escape = |text: &str| percent_encode(text.as_bytes(), ESCAPED).to_string();
    let signed = query.pairs().filter(|(name, _)| *name != "X-Amz-Signature");
    let mut pairs: Vec<_> = signed.map(|(name, value)| [escape(name), escape(value)]).collect();
    pairs.sort_unstable();
    Vec::from_iter(pairs.iter().map(|pair| pair.join("="))).join("&")
}

/// A run of white space is signed as one space. To boto3 that is any in Unicode, and to Go only " ".
fn header_spellings(headers: &HeaderMap, names: &[&str]) -> Vec<Vec<u8>> {
    let mut spellings = vec![Vec::new(), Vec::new()];
    for name in names {
        let value = headers.get(*name).map_or(&[][..], HeaderValue::as_bytes);
        let words = value.split(|byte| *byte == b' ').filter(|word| !word.is_empty());
        let narrow = Vec::from_iter(words).join(&b' ');
        let wide =
            str::from_utf8(value).map(|text| Vec::from_iter(text.split_whitespace()).join(" "));
        let wide = wide.as_ref().map_or(&narrow[..], String::as_bytes);
        for (lines, value) in spellings.iter_mut().zip([wide, &narrow]) {
            lines.extend([name.as_bytes(), b":", value, b"\n"].into_iter().flatten());
        }
    }
    spellings.dedup();
    spellings
}

fn keyed(key: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("a key may have any length")
}

/// The signature of each chunk covers the one before it, back to that of the request.
pub struct Chain {
    mac: Hmac<Sha256>,
    time_and_scope: String,
    last: String,
}

impl Chain {
    /// The comparison takes a constant time.
    fn accepts(&mut self, kind: &str, text: &str, signature: &str) -> bool {
        let text = format!("{ALGORITHM}{kind}\n{}\n{text}", self.time_and_scope);
        let bytes = hex::decode(signature).unwrap_or_default();
        let fits = self.mac.clone().chain_update(text).verify_slice(&bytes).is_ok();
        if fits {
            self.last = hex::encode(bytes);
        }
        fits
    }

    pub fn accepts_chunk(&mut self, data: Sha256, signature: &str) -> bool {
        let [of_nothing, of_data] = [Sha256::new(), data].map(|hash| hex::encode(hash.finalize()));
        self.accepts("-PAYLOAD", &format!("{}\n{of_nothing}\n{of_data}", self.last), signature)
    }

    /// `lines` are `name:value`, each with a line feed.
    pub fn accepts_trailers(&mut self, lines: &str, signature: &str) -> bool {
        let text = format!("{}\n{}", self.last, hex::encode(Sha256::digest(lines)));
        self.accepts("-TRAILER", &text, signature)
    }
}
