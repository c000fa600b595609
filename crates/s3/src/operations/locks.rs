//! Object locks: a bucket's default, and the retention and legal hold of a version.

use hyper::{HeaderMap, StatusCode};
use regrow_catalog::model::{self, Lock, Mode, Retention};
use regrow_cluster::unix_ms as now_unix_ms;
use regrow_objects::OpenObject;
use s3s::S3Request;
use s3s::dto::*;

use super::store::{Store, absent, right};
use crate::query::header;
use crate::refusal::{Code, Refusal, Result, refuse};
use crate::values::{self, set};

pub const MODE: &str = "x-amz-object-lock-mode";
pub const UNTIL: &str = "x-amz-object-lock-retain-until-date";
pub const HOLD: &str = "x-amz-object-lock-legal-hold";
/// Of a bucket's default, as at Amazon.
const MOST_YEARS: i32 = 100;

fn parse_mode(text: &str) -> Option<Mode> {
    [Mode::Governance, Mode::Compliance].into_iter().find(|&mode| name(mode) == text)
}

fn name(mode: Mode) -> &'static str {
    match mode {
        Mode::Governance => "GOVERNANCE",
        Mode::Compliance => "COMPLIANCE",
    }
}

fn parse_hold(text: &str) -> Option<bool> {
    [true, false].into_iter().find(|&has_hold| hold_name(has_hold) == text)
}

fn hold_name(has_hold: bool) -> &'static str {
    if has_hold { "ON" } else { "OFF" }
}

fn retention(mode: Mode, until_unix_ms: Option<u64>) -> Result<Option<Retention>> {
    match until_unix_ms.filter(|&until| until > now_unix_ms()) {
        Some(until_unix_ms) => Ok(Some(Retention { mode, until_unix_ms })),
        None => refuse(
            Code::InvalidArgument,
            "a retention must end at a time in the future, in ISO 8601",
        ),
    }
}

/// That which the headers of a put ask for.
pub fn of_request(headers: &HeaderMap) -> Result<Lock> {
    let retention = match (header(headers, MODE).map(parse_mode), header(headers, UNTIL)) {
        (None, None) => None,
        (Some(Some(mode)), Some(until)) => retention(mode, values::parse_iso(until))?,
        (Some(None), _) => {
            return refuse(Code::InvalidArgument, format!("{MODE} is GOVERNANCE or COMPLIANCE"));
        }
        _ => return refuse(Code::InvalidArgument, format!("{MODE} and {UNTIL} go together")),
    };
    match header(headers, HOLD).map_or(Some(false), parse_hold) {
        Some(has_hold) => Ok(Lock { retention, has_hold }),
        None => refuse(Code::InvalidArgument, format!("{HOLD} is ON or OFF")),
    }
}

pub fn describe(headers: &mut HeaderMap, lock: Lock) {
    if let Some(Retention { mode, until_unix_ms }) = lock.retention {
        set(headers, MODE, name(mode));
        set(headers, UNTIL, humantime::format_rfc3339_millis(values::time(until_unix_ms)));
    }
    if lock.has_hold {
        set(headers, HOLD, hold_name(true));
    }
}

pub async fn get_object_lock_configuration(
    store: &Store,
    request: S3Request<GetObjectLockConfigurationInput>,
) -> Result<GetObjectLockConfigurationOutput> {
    let protection = store.pool(&request.input.bucket).await?.protection;
    if !protection.has_locks {
        return absent("ObjectLockConfigurationNotFoundError", "object locks");
    }
    let rule = protection.default_retention.map(
        |model::DefaultRetention { mode, count, counts_years }| {
            let count = Some(count as i32);
            let (days, years) = if counts_years { (None, count) } else { (count, None) };
            let mode = Some(ObjectLockRetentionMode::from_static(name(mode)));
            ObjectLockRule { default_retention: Some(DefaultRetention { days, mode, years }) }
        },
    );
    let object_lock_enabled = Some(ObjectLockEnabled::from_static(ObjectLockEnabled::ENABLED));
    let configuration = ObjectLockConfiguration { object_lock_enabled, rule };
    Ok(GetObjectLockConfigurationOutput { object_lock_configuration: Some(configuration) })
}

fn default_retention(rule: ObjectLockRule) -> Result<model::DefaultRetention> {
    let DefaultRetention { days, mode, years } = rule.default_retention.unwrap_or_default();
    let (mode, count, most) = match (mode.and_then(|mode| parse_mode(mode.as_str())), days, years) {
        (Some(mode), Some(days), None) => (mode, days, 365 * MOST_YEARS),
        (Some(mode), None, Some(years)) => (mode, years, MOST_YEARS),
        _ => {
            return refuse(
                Code::MalformedXML,
                "a default is GOVERNANCE or COMPLIANCE, for either Days or Years",
            );
        }
    };
    if !(1..=most).contains(&count) {
        let cause = "a default retention lasts from one day to 100 years";
        return Err(Refusal::custom(StatusCode::BAD_REQUEST, "InvalidRetentionPeriod", cause));
    }
    Ok(model::DefaultRetention { mode, count: count as u32, counts_years: years.is_some() })
}

pub async fn put_object_lock_configuration(
    store: &Store,
    request: S3Request<PutObjectLockConfigurationInput>,
) -> Result<PutObjectLockConfigurationOutput> {
    let ObjectLockConfiguration { object_lock_enabled, rule } =
        request.input.object_lock_configuration.unwrap_or_default();
    if object_lock_enabled.is_none_or(|it| it.as_str() != ObjectLockEnabled::ENABLED) {
        return refuse(Code::MalformedXML, "ObjectLockEnabled must be Enabled");
    }
    let default = rule.map(default_retention).transpose()?;
    let enable = |settings: &mut model::PoolSettings| {
        settings.protection.has_locks = true;
        settings.protection.default_retention = default;
    };
    store.configure(&request.input.bucket, enable).await?;
    Ok(PutObjectLockConfigurationOutput::default())
}

async fn open(
    store: &Store,
    bucket: &str,
    key: &str,
    version: &Option<String>,
) -> Result<OpenObject> {
    if !store.pool(bucket).await?.protection.has_locks {
        // Clients look for these words.
        return refuse(Code::InvalidRequest, "Bucket is missing Object Lock Configuration");
    }
    store.open(bucket, key, version).await
}

pub async fn get_object_retention(
    store: &Store,
    request: S3Request<GetObjectRetentionInput>,
) -> Result<GetObjectRetentionOutput> {
    let GetObjectRetentionInput { bucket, key, version_id, .. } = &request.input;
    let lock = open(store, bucket, key, version_id).await?.version.lock;
    let Some(Retention { mode, until_unix_ms }) = lock.retention else {
        let cause = "the version has no retention";
        return Err(Refusal::custom(StatusCode::NOT_FOUND, "NoSuchObjectLockConfiguration", cause));
    };
    let mode = Some(ObjectLockRetentionMode::from_static(name(mode)));
    let retain_until_date = Some(values::time(until_unix_ms).into());
    Ok(GetObjectRetentionOutput {
        retention: Some(ObjectLockRetention { mode, retain_until_date }),
    })
}

pub async fn put_object_retention(
    store: &Store,
    request: S3Request<PutObjectRetentionInput>,
) -> Result<PutObjectRetentionOutput> {
    let PutObjectRetentionInput { bucket, key, version_id, retention: wanted, .. } = &request.input;
    let object = open(store, bucket, key, version_id).await?;
    let wanted = wanted
        .as_ref()
        .map(|it| (it.mode.as_ref().map(|mode| parse_mode(mode.as_str())), &it.retain_until_date));
    let wanted = match wanted {
        Some((None, None)) => None,
        Some((Some(Some(mode)), Some(until))) => retention(mode, values::unix_ms(until))?,
        _ => {
            return refuse(
                Code::MalformedXML,
                "a retention is GOVERNANCE or COMPLIANCE, with a RetainUntilDate",
            );
        }
    };
    store
        .objects
        .clone()
        .edit(object, right(&request)?, move |it| it.lock.retention = wanted)
        .await?;
    Ok(PutObjectRetentionOutput::default())
}

pub async fn get_object_legal_hold(
    store: &Store,
    request: S3Request<GetObjectLegalHoldInput>,
) -> Result<GetObjectLegalHoldOutput> {
    let GetObjectLegalHoldInput { bucket, key, version_id, .. } = &request.input;
    let has_hold = open(store, bucket, key, version_id).await?.version.lock.has_hold;
    let status = Some(ObjectLockLegalHoldStatus::from_static(hold_name(has_hold)));
    Ok(GetObjectLegalHoldOutput { legal_hold: Some(ObjectLockLegalHold { status }) })
}

pub async fn put_object_legal_hold(
    store: &Store,
    request: S3Request<PutObjectLegalHoldInput>,
) -> Result<PutObjectLegalHoldOutput> {
    let PutObjectLegalHoldInput { bucket, key, version_id, legal_hold, .. } = &request.input;
    let object = open(store, bucket, key, version_id).await?;
    let Some(has_hold) =
        legal_hold.as_ref().and_then(|it| parse_hold(it.status.as_ref()?.as_str()))
    else {
        return refuse(Code::MalformedXML, "the Status is ON or OFF");
    };
    store
        .objects
        .clone()
        .edit(object, right(&request)?, move |it| it.lock.has_hold = has_hold)
        .await?;
    Ok(PutObjectLegalHoldOutput::default())
}
