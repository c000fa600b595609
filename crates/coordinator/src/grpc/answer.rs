//! Turns the outcome of a request into its gRPC answer.

use regrow_cluster::Result;
use regrow_transport::Access;
use regrow_types::{ObjectKey, PoolName};
use tonic::{Response, Status};

use super::status_codes::to_status;

pub type Answer<T> = std::result::Result<Response<T>, Status>;

pub fn answer<T>(outcome: Result<T>) -> Answer<T> {
    outcome.map(Response::new).map_err(to_status)
}

/// The pool that a request names, or `default` for none.
pub fn pool_name(text: &str) -> Result<PoolName> {
    Ok(if text.is_empty() { PoolName::default() } else { text.parse()? })
}

/// The object that a request is about. The access log notes it.
pub fn subject(pool: &str, key: &str) -> Result<(PoolName, ObjectKey)> {
    let key: ObjectKey = key.parse()?;
    Access::current().set("key", key.as_str());
    Ok((noted(pool_name(pool)?), key))
}

pub fn noted(pool: PoolName) -> PoolName {
    Access::current().set("pool", pool.as_str());
    pool
}
