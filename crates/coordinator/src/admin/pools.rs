//! Creating, listing and removing pools.

use std::sync::Arc;

use regrow_catalog::rows::{Change, Record, Subject};
use regrow_codec::{Code, CodeSpec};
use regrow_proto as wire;
use regrow_types::{Invalid, PoolId, PoolName, RecordId};

use crate::context::Context;
use crate::error::{Error, Result};
use crate::records;

/// The record of a new pool. It holds the code's coefficients, which never change afterwards.
pub async fn pool_record(name: PoolName, spec: CodeSpec) -> Result<Record> {
    let constructed = tokio::task::spawn_blocking(move || Code::new(spec))
        .await
        .map_err(|error| Error::Unavailable(error.to_string()))?;
    let code = constructed.map_err(|error| Invalid(error.to_string()))?;
    let change = Change::Pool { id: PoolId::random(), code: code.to_bytes() };
    Ok(Record {
        id: RecordId::random(),
        revision: 0,
        copies: spec.r() as u8 + 1,
        subject: Subject::Pool(name),
        change,
    })
}

pub async fn create(context: Arc<Context>, request: wire::CreatePoolRequest) -> Result<wire::Pool> {
    let name: PoolName = request.name.parse()?;
    let spec: CodeSpec =
        request.code.parse().map_err(|error: regrow_codec::Error| Invalid(error.to_string()))?;
    context.ready().await?;
    let commit = records::prepare(&context, pool_record(name.clone(), spec).await?).await?;
    records::make_durable(&context, context.catalog.create_pool(&name, &commit).await?).await?;
    context.refresh().await?;
    Ok(wire::Pool { name: request.name, code: spec.to_string(), objects: 0 })
}

pub async fn list(context: &Context) -> Result<wire::ListPoolsResponse> {
    context.ready().await?;
    let mut pools = Vec::new();
    for pool in context.catalog.pools().await? {
        let code = context.codecs.get(&pool.code)?.code.spec().to_string();
        pools.push(wire::Pool {
            name: (&pool.name).into(),
            code,
            objects: context.catalog.count_objects(pool.id).await?,
        });
    }
    Ok(wire::ListPoolsResponse { pools })
}

pub async fn remove(
    context: Arc<Context>,
    request: wire::RemovePoolRequest,
) -> Result<wire::RemovePoolResponse> {
    let name: PoolName = request.name.parse()?;
    let pool = context.pool(name.as_str()).await?;
    let tombstone = records::new_record(&context, &pool, Subject::Pool(name), Change::Tombstone)?;
    let commit = records::prepare(&context, tombstone).await?;
    records::make_durable(&context, context.catalog.remove_pool(&pool, &commit).await?).await?;
    context.refresh().await?;
    Ok(wire::RemovePoolResponse {})
}
