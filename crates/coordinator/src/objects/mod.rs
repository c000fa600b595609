//! The `Objects` service.

mod get;
mod incoming;
mod memory;
mod pins;
mod put;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::stream::BoxStream;
pub use memory::Memory;
pub use pins::{Pins, publish_pins};
use regrow_catalog::rows::{Change, Manifest, Pool, Segment, Subject, Summary};
use regrow_proto::objects_server::Objects;
use regrow_proto::{self as wire, stat_response};
use regrow_types::{ObjectKey, RecordId, SegmentId};
use tonic::{Request, Response, Status, Streaming};

use crate::context::Context;
use crate::error::{Error, Result};
use crate::records;
use crate::service::{Answer, to_completion};

const LIST_PAGE: usize = 1000;
const STAT_PAGE: usize = 500;

pub struct Service(pub Arc<Context>);

/// One version of an object, which stays readable while this exists.
struct Version {
    pool: Pool,
    key: ObjectKey,
    id: RecordId,
    manifest: Manifest,
    _pin: pins::Pin,
}

impl Version {
    async fn current(context: &Context, pool_name: &str, key: &str) -> Result<Self> {
        let key: ObjectKey = key.parse()?;
        let pool = context.pool(pool_name).await?;
        let Some(head) = context.catalog.head(pool.id, &key).await? else {
            return Err(Error::NoSuchObject { pool: pool.name, key });
        };
        let _pin = context.pins.pin(head.record);
        match context.catalog.record(head.record).await?.map(|entry| entry.row.record.change) {
            Some(Change::Manifest(manifest)) => {
                Ok(Self { pool, key, id: head.record, manifest, _pin })
            }
            _ => Err(replaced()),
        }
    }

    async fn segment(&self, context: &Context, position: u32) -> Result<Segment> {
        context.catalog.segment(SegmentId::new(self.id, position)).await?.ok_or_else(replaced)
    }

    fn describe(&self) -> wire::Object {
        describe(
            self.key.as_str().to_owned(),
            self.manifest.summary,
            self.manifest.attributes.clone(),
        )
    }
}

fn replaced() -> Error {
    Error::Unavailable(
        "the object was replaced or deleted while it was being read; try again".to_owned(),
    )
}

fn describe(key: String, summary: Summary, attributes: BTreeMap<String, String>) -> wire::Object {
    wire::Object {
        key,
        size: summary.size,
        checksum: summary.checksum,
        stored_unix_ms: summary.stored_unix_ms,
        attributes,
    }
}

#[tonic::async_trait]
impl Objects for Service {
    type GetStream = BoxStream<'static, std::result::Result<wire::GetResponse, Status>>;

    async fn put(
        &self,
        request: Request<Streaming<wire::PutRequest>>,
    ) -> Answer<wire::PutResponse> {
        to_completion(put::put(self.0.clone(), request.into_inner())).await
    }

    async fn get(&self, request: Request<wire::GetRequest>) -> Answer<Self::GetStream> {
        Ok(Response::new(get::get(self.0.clone(), request.into_inner()).await?))
    }

    async fn list(&self, request: Request<wire::ListRequest>) -> Answer<wire::ListResponse> {
        Ok(Response::new(list(&self.0, request.into_inner()).await?))
    }

    async fn stat(&self, request: Request<wire::StatRequest>) -> Answer<wire::StatResponse> {
        Ok(Response::new(stat(&self.0, request.into_inner()).await?))
    }

    async fn delete(&self, request: Request<wire::DeleteRequest>) -> Answer<wire::DeleteResponse> {
        to_completion(delete(self.0.clone(), request.into_inner())).await
    }
}

async fn list(context: &Context, request: wire::ListRequest) -> Result<wire::ListResponse> {
    let pool = context.pool(&request.pool).await?;
    let limit = if request.limit == 0 { LIST_PAGE } else { LIST_PAGE.min(request.limit as usize) };
    let after = Some(request.start_after.as_str()).filter(|after| !after.is_empty());
    let heads = context.catalog.list_objects(pool.id, &request.prefix, after, limit + 1).await?;
    let more = heads.len() > limit;
    Ok(wire::ListResponse {
        objects: heads
            .into_iter()
            .take(limit)
            .map(|(key, head)| describe(key, head.summary, BTreeMap::new()))
            .collect(),
        more,
    })
}

async fn stat(context: &Context, request: wire::StatRequest) -> Result<wire::StatResponse> {
    let version = Version::current(context, &request.pool, &request.key).await?;
    let roster = &context.members.view().roster;
    let segment_count = version.manifest.segment_count();
    let mut segments = Vec::new();
    for position in (request.first_segment..segment_count).take(STAT_PAGE) {
        let segment = version.segment(context, position).await?;
        let columns =
            (0..).zip(&segment.columns).map(|(index, &placement)| stat_response::Column {
                index,
                node: roster
                    .get(placement.disk)
                    .map(|node| (&node.name).into())
                    .unwrap_or_default(),
                bytes: segment.geometry.column_bytes(),
                available: roster.is_readable(placement),
            });
        segments.push(stat_response::Segment {
            id: segment.id.to_string(),
            size: segment.geometry.data_bytes(),
            columns: columns.collect(),
        });
    }
    let code = context.codecs.get(&version.pool.code)?.code.spec().to_string();
    Ok(wire::StatResponse {
        object: Some(version.describe()),
        code,
        version: version.id.to_string(),
        segment_count,
        segments,
    })
}

async fn delete(
    context: Arc<Context>,
    request: wire::DeleteRequest,
) -> Result<wire::DeleteResponse> {
    let key: ObjectKey = request.key.parse()?;
    let pool = context.pool(&request.pool).await?;
    let subject = Subject::Object(pool.id, key.clone());
    if context.catalog.head(pool.id, &key).await?.is_some() {
        let tombstone = records::new_record(&context, &pool, subject.clone(), Change::Tombstone)?;
        if let Some(entry) =
            context.catalog.delete_object(&records::prepare(&context, tombstone).await?).await?
        {
            records::make_durable(&context, entry).await?;
            return Ok(wire::DeleteResponse {});
        }
    }
    Err(Error::NoSuchObject { pool: pool.name, key })
}
