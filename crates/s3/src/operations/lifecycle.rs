//! The lifecycle rules of a bucket. Its pool keeps their document, and those that are enabled as rules.

use std::collections::BTreeSet;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use regrow_catalog::model::{DAY_MS, Expiry, PoolSettings, Rule, Subject, Version};
use s3s::S3Request;
use s3s::dto::*;

use super::documents;
use super::store::{Store, absent};
use crate::refusal::{Code, Result, refuse};
use crate::values::{self, http_date};

/// Among a pool's headers.
const DOCUMENT: &str = "lifecycle";
const DOCUMENT_KIB: usize = 256;
const MOST_RULES: usize = 1000;
const ID_CHARACTERS: usize = 255;
const MOST_KEPT: i32 = 100;
const ESCAPED: &AsciiSet = &CONTROLS.add(b'"').add(b'%');

fn invalid<T>(cause: &str) -> Result<T> {
    refuse(Code::InvalidArgument, cause)
}

fn days(count: Option<i32>) -> Result<Option<u32>> {
    match count {
        Some(..=0) => invalid("a number of days must be positive"),
        count => Ok(count.map(|count| count as u32)),
    }
}

fn size(bytes: Option<i64>) -> Result<Option<u64>> {
    bytes.map(u64::try_from).transpose().or_else(|_| invalid("a size cannot be negative"))
}

/// A rule that has all these filters, and does nothing yet.
fn filtered(given: &LifecycleRule) -> Result<Rule> {
    let filter = given.filter.clone().unwrap_or_default();
    let and = filter.and.unwrap_or_default();
    let prefixes = [given.prefix.clone(), filter.prefix, and.prefix].into_iter().flatten();
    let mut prefixes = BTreeSet::from_iter(prefixes.filter(|prefix| !prefix.is_empty()));
    let smaller_than = [size(filter.object_size_less_than)?, size(and.object_size_less_than)?];
    let mut rule = Rule {
        prefix: prefixes.pop_last().unwrap_or_default(),
        larger_than: size(filter.object_size_greater_than)?
            .max(size(and.object_size_greater_than)?),
        smaller_than: smaller_than.into_iter().flatten().min(),
        ..Rule::default()
    };
    if !prefixes.iter().all(|other| rule.prefix.starts_with(other)) {
        return refuse(Code::MalformedXML, "no key has all the prefixes of this rule");
    }
    if rule.larger_than.zip(rule.smaller_than).is_some_and(|(least, most)| least >= most) {
        return invalid("ObjectSizeGreaterThan must be below ObjectSizeLessThan");
    }
    for Tag { key, value } in filter.tag.into_iter().chain(and.tags.into_iter().flatten()) {
        let Some(key) = key.filter(|key| !key.is_empty()) else {
            return invalid("a Tag needs a Key");
        };
        if rule.tags.insert(key, value.unwrap_or_default()).is_some() {
            return invalid("a rule names one Tag twice");
        }
    }
    Ok(rule)
}

fn translate(given: &LifecycleRule) -> Result<Rule> {
    if given.transitions.iter().flatten().count()
        + given.noncurrent_version_transitions.iter().flatten().count()
        > 0
    {
        return refuse(Code::NotImplemented, "there is one storage class, and so no transitions");
    }
    let mut rule = Rule { id: given.id.clone().unwrap_or_default(), ..filtered(given)? };
    if let Some(LifecycleExpiration { date, days: count, expired_object_delete_marker }) =
        &given.expiration
    {
        rule.removes_lone_markers = *expired_object_delete_marker == Some(true);
        rule.expiry =
            match (date.as_ref().map(values::unix_ms), days(*count)?, rule.removes_lone_markers) {
                (None, None, _) => None,
                (None, Some(count), false) => Some(Expiry::Days(count)),
                (Some(Some(time)), None, false) if time % DAY_MS == 0 => {
                    Some(Expiry::AtUnixMs(time))
                }
                (Some(_), None, false) => return invalid("a Date must be at midnight in UTC"),
                _ => {
                    return refuse(
                        Code::MalformedXML,
                        "an Expiration has one of Days, Date and ExpiredObjectDeleteMarker",
                    );
                }
            };
    }
    if let Some(older) = &given.noncurrent_version_expiration {
        rule.covered_kept = match older.newer_noncurrent_versions.unwrap_or(0) {
            kept @ 0..=MOST_KEPT => kept as u32,
            _ => return invalid("NewerNoncurrentVersions is at most 100"),
        };
        rule.covered_days = days(older.noncurrent_days)?.or((rule.covered_kept > 0).then_some(0));
        if rule.covered_days.is_none() {
            return refuse(Code::MalformedXML, "NoncurrentVersionExpiration needs NoncurrentDays");
        }
    }
    let upload = given.abort_incomplete_multipart_upload.as_ref();
    rule.upload_days = days(upload.and_then(|it| it.days_after_initiation))?;
    let needs_data = !rule.tags.is_empty() || rule.larger_than.or(rule.smaller_than).is_some();
    if needs_data && (rule.upload_days.is_some() || rule.removes_lone_markers) {
        return refuse(
            Code::InvalidRequest,
            "uploads and delete markers cannot be chosen by tags or size",
        );
    }
    if given.expiration.is_none() && rule.covered_days.or(rule.upload_days).is_none() {
        return refuse(Code::InvalidRequest, "a rule needs an action");
    }
    Ok(rule)
}

pub async fn put_bucket_lifecycle_configuration(
    store: &Store,
    request: S3Request<PutBucketLifecycleConfigurationInput>,
) -> Result<PutBucketLifecycleConfigurationOutput> {
    let mut configuration = request.input.lifecycle_configuration.unwrap_or_default();
    if !(1..=MOST_RULES).contains(&configuration.rules.len()) {
        return refuse(Code::MalformedXML, "there must be 1 to 1000 rules");
    }
    let mut ids = BTreeSet::new();
    let mut rules = Vec::new();
    for given in &mut configuration.rules {
        given.id.take_if(|id| id.is_empty());
        let id = given.id.get_or_insert_with(|| format!("{:032x}", fastrand::u128(..)));
        if id.chars().count() > ID_CHARACTERS || !ids.insert(id.clone()) {
            return invalid("each rule needs an ID of its own, of at most 255 characters");
        }
        let rule = translate(given)?;
        // s3s would write another time zone's clock as if it were UTC.
        if let (Some(expiration), Some(Expiry::AtUnixMs(time))) =
            (&mut given.expiration, rule.expiry)
        {
            expiration.date = Some(values::time(time).into());
        }
        match given.status.as_str() {
            ExpirationStatus::ENABLED => rules.push(rule),
            ExpirationStatus::DISABLED => {}
            _ => return refuse(Code::MalformedXML, "the Status is Enabled or Disabled"),
        }
    }
    let document = documents::write(&configuration, DOCUMENT_KIB)?;
    let set = |settings: &mut PoolSettings| {
        settings.headers.insert(DOCUMENT.to_owned(), document.clone());
        settings.rules = rules.clone();
    };
    store.configure(&request.input.bucket, set).await?;
    Ok(PutBucketLifecycleConfigurationOutput::default())
}

pub async fn get_bucket_lifecycle_configuration(
    store: &Store,
    request: S3Request<GetBucketLifecycleConfigurationInput>,
) -> Result<GetBucketLifecycleConfigurationOutput> {
    let settings = store.settings(&request.input.bucket).await?;
    let Some(document) = settings.headers.get(DOCUMENT) else {
        return absent("NoSuchLifecycleConfiguration", "lifecycle rules");
    };
    let BucketLifecycleConfiguration { rules } = documents::read(document)?;
    Ok(GetBucketLifecycleConfigurationOutput { rules: Some(rules), ..Default::default() })
}

pub async fn delete_bucket_lifecycle(
    store: &Store,
    request: S3Request<DeleteBucketLifecycleInput>,
) -> Result<DeleteBucketLifecycleOutput> {
    let clear = |settings: &mut PoolSettings| {
        settings.headers.remove(DOCUMENT);
        settings.rules.clear();
    };
    store.configure(&request.input.bucket, clear).await?;
    Ok(DeleteBucketLifecycleOutput::default())
}

/// The value of `x-amz-expiration` for the latest version of a key. It counts real days.
pub fn expiration(rules: &[Rule], key: &str, version: &Version) -> Option<String> {
    let (size, stored_unix_ms) = (version.summary.size, version.summary.stored_unix_ms);
    let subject = Subject { key, size, tags: &version.tags, stored_unix_ms };
    let (time, id) =
        rules.iter().filter_map(|rule| Some((rule.expires(subject, DAY_MS)?, &rule.id))).min()?;
    Some(format!(
        r#"expiry-date="{}", rule-id="{}""#,
        http_date(time),
        utf8_percent_encode(id, ESCAPED)
    ))
}
