//! The rules by which pages of other origins may use a bucket.

use hyper::HeaderMap;
use s3s::S3Request;
use s3s::dto::*;

use super::documents;
use super::store::{Store, absent};
use crate::refusal::{Code, Result, refuse};
use crate::values::set;

/// Among a pool's headers.
const DOCUMENT: &str = "cors";
const DOCUMENT_KIB: usize = 64;
const MOST_RULES: usize = 100;
const METHODS: [&str; 5] = ["GET", "PUT", "POST", "DELETE", "HEAD"];

/// What a page wants to do.
pub struct Wish<'a> {
    pub origin: &'a str,
    pub method: &'a str,
    /// Their names, with commas between. Only a preflight request has any.
    pub headers: &'a str,
}

/// One `*` stands for any text.
fn matches(pattern: &str, text: &str) -> bool {
    let (pattern, text) = (pattern.to_ascii_lowercase(), text.to_ascii_lowercase());
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == text,
    }
}

fn allows(rule: &CORSRule, wish: &Wish<'_>) -> bool {
    let mut names = wish.headers.split(',').map(str::trim).filter(|name| !name.is_empty());
    rule.allowed_origins.iter().any(|pattern| matches(pattern, wish.origin))
        && rule.allowed_methods.iter().any(|method| method == wish.method)
        && names.all(|name| rule.allowed_headers.iter().flatten().any(|it| matches(it, name)))
}

impl Store {
    /// The headers that grant `wish`, if a rule of the bucket does.
    pub async fn grant(&self, bucket: &str, wish: &Wish<'_>) -> Result<Option<HeaderMap>> {
        let settings = self.settings(bucket).await?;
        let Some(document) = settings.headers.get(DOCUMENT) else { return Ok(None) };
        let CORSConfiguration { cors_rules } = documents::read(document)?;
        let Some(rule) = cors_rules.iter().find(|rule| allows(rule, wish)) else { return Ok(None) };
        let mut headers = HeaderMap::new();
        if rule.allowed_origins.iter().any(|pattern| pattern == "*") {
            set(&mut headers, "access-control-allow-origin", "*");
        } else {
            set(&mut headers, "access-control-allow-origin", wish.origin);
            set(&mut headers, "access-control-allow-credentials", true);
        }
        set(&mut headers, "access-control-allow-methods", rule.allowed_methods.join(", "));
        if !wish.headers.is_empty() {
            set(&mut headers, "access-control-allow-headers", wish.headers);
        }
        if let Some(names) = rule.expose_headers.as_ref().filter(|names| !names.is_empty()) {
            set(&mut headers, "access-control-expose-headers", names.join(", "));
        }
        rule.max_age_seconds
            .inspect(|seconds| set(&mut headers, "access-control-max-age", seconds));
        Ok(Some(headers))
    }
}

pub async fn put_bucket_cors(
    store: &Store,
    request: S3Request<PutBucketCorsInput>,
) -> Result<PutBucketCorsOutput> {
    let configuration = &request.input.cors_configuration;
    if configuration.cors_rules.len() > MOST_RULES {
        return refuse(Code::InvalidRequest, "there may be at most 100 rules");
    }
    for rule in &configuration.cors_rules {
        if let Some(method) = rule.allowed_methods.iter().find(|it| !METHODS.contains(&it.as_str()))
        {
            return refuse(
                Code::InvalidRequest,
                format!("{method:.40?} is not one of {}", METHODS.join(", ")),
            );
        }
        let mut patterns = rule.allowed_origins.iter().chain(rule.allowed_headers.iter().flatten());
        if let Some(pattern) = patterns.find(|pattern| pattern.matches('*').count() > 1) {
            return refuse(Code::InvalidRequest, format!("{pattern:.200?} has more than one *"));
        }
    }
    let document = documents::write(configuration, DOCUMENT_KIB)?;
    store
        .configure(&request.input.bucket, |it| {
            drop(it.headers.insert(DOCUMENT.to_owned(), document.clone()))
        })
        .await?;
    Ok(PutBucketCorsOutput::default())
}

pub async fn get_bucket_cors(
    store: &Store,
    request: S3Request<GetBucketCorsInput>,
) -> Result<GetBucketCorsOutput> {
    let settings = store.settings(&request.input.bucket).await?;
    let Some(document) = settings.headers.get(DOCUMENT) else {
        return absent("NoSuchCORSConfiguration", "rules for CORS");
    };
    let CORSConfiguration { cors_rules } = documents::read(document)?;
    Ok(GetBucketCorsOutput { cors_rules: Some(cors_rules) })
}

pub async fn delete_bucket_cors(
    store: &Store,
    request: S3Request<DeleteBucketCorsInput>,
) -> Result<DeleteBucketCorsOutput> {
    store.configure(&request.input.bucket, |it| drop(it.headers.remove(DOCUMENT))).await?;
    Ok(DeleteBucketCorsOutput::default())
}
