//! Writes the values of headers, and converts the times of s3s.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hyper::HeaderMap;
use hyper::header::HeaderValue;
use regrow_catalog::model::LAST_UNIX_MS;
use s3s::dto::{Timestamp, TimestampFormat};

/// A value that no header can carry is left out.
pub fn set(headers: &mut HeaderMap, name: &'static str, value: impl ToString) {
    if let Ok(value) = HeaderValue::from_bytes(value.to_string().as_bytes()) {
        headers.insert(name, value);
    }
}

pub fn time(unix_ms: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(unix_ms.min(LAST_UNIX_MS))
}

pub fn http_date(unix_ms: u64) -> String {
    httpdate::fmt_http_date(time(unix_ms))
}

/// `None` before 1970.
pub fn unix_ms(time: &Timestamp) -> Option<u64> {
    let mut text = Vec::new();
    time.format(TimestampFormat::EpochSeconds, &mut text).ok()?;
    let seconds: f64 = str::from_utf8(&text).ok()?.parse().ok()?;
    // The small addition keeps whole milliseconds whole.
    (seconds >= 0.0).then_some(((seconds * 1000.0 + 0.05) as u64).min(LAST_UNIX_MS))
}

pub fn parse_iso(text: &str) -> Option<u64> {
    let time = Timestamp::parse(TimestampFormat::DateTime, text).ok();
    unix_ms(&time.filter(|_| !text.contains(' '))?)
}
