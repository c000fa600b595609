//! What both versions of a signature check alike.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::keys::{Key, Keys};
use crate::refusal::{Code, Refusal, Result, refuse};

/// The longest life of a presigned URL.
pub const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);
/// The most by which the clocks of a client and the coordinator may differ.
pub const SKEW: Duration = Duration::from_secs(15 * 60);

pub fn find_key(keys: &Keys, access_key: &str) -> Result<Arc<Key>> {
    keys.get(access_key)
        .ok_or_else(|| Refusal::new(Code::InvalidAccessKeyId, "there is no such access key"))
}

/// Otherwise whoever has seen a request could repeat it for ever.
pub fn check_is_recent(time: SystemTime) -> Result<()> {
    let now = SystemTime::now();
    if time > now + SKEW || time < now - SKEW {
        let cause = format!(
            "the request's time is over 15 minutes from the server's, which is {}",
            httpdate::fmt_http_date(now)
        );
        return refuse(Code::RequestTimeTooSkewed, cause);
    }
    Ok(())
}

/// Clients look for these words.
pub fn expired() -> Refusal {
    Refusal::new(Code::AccessDenied, "Request has expired")
}

pub fn undated() -> Refusal {
    Refusal::new(Code::AccessDenied, "the request needs a valid x-amz-date or Date")
}

pub fn mismatch() -> Refusal {
    let cause = "the signature is not that of this request. Check the secret key, and that no \
                 proxy changes the host, the path or a signed header";
    Refusal::new(Code::SignatureDoesNotMatch, cause)
}
