//! The headers that say which version a request has stored or read, and how that is protected.

use hyper::HeaderMap;
use regrow_catalog::model::{Version, VersionName};
use regrow_catalog::rows::Pool;

use super::lifecycle;
use super::store::Store;
use crate::values::set;

pub const ENCRYPTION: &str = "x-amz-server-side-encryption";
pub const AES256: &str = "AES256";

pub fn of_version(version: &Version, name: Option<VersionName>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    name.inspect(|name| set(&mut headers, "x-amz-version-id", name));
    version.cipher.as_ref().inspect(|_| set(&mut headers, ENCRYPTION, AES256));
    headers
}

/// For a version that has just been stored. As at Amazon, the null version goes unnamed.
pub async fn of_change(
    store: &Store,
    pool: &Pool,
    key: &str,
    version: &Version,
    name: Option<VersionName>,
) -> HeaderMap {
    of_latest(store, pool, key, version, name.filter(|name| *name != VersionName::Null)).await
}

/// For the latest version of a key, with its expiry. That is only a courtesy, for which no
/// request fails.
pub async fn of_latest(
    store: &Store,
    pool: &Pool,
    key: &str,
    version: &Version,
    name: Option<VersionName>,
) -> HeaderMap {
    let mut headers = of_version(version, name);
    if pool.protection.rules_edition.is_some()
        && let Ok(settings) = store.objects.settings_of(pool).await
        && let Some(value) = lifecycle::expiration(&settings.rules, key, version)
    {
        set(&mut headers, "x-amz-expiration", value);
    }
    headers
}
