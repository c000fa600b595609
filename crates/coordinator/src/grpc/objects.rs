//! The `Objects` service.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::Condition;
use regrow_catalog::model::{Summary, Version};
use regrow_cluster::Cluster;
use regrow_maintenance::lost;
use regrow_objects::{Get, Objects, Page, Query, SegmentStatus, Target};
use regrow_proto::get_response::Part;
use regrow_proto::{self as wire, objects_server, stat_response};
use regrow_transport::bulk::{self, Answers, Inbound};
use tonic::{Request, Status};

use super::answer::{Answer, answer, pool_name};
use super::put;
use super::status_codes::to_status;

pub struct ObjectsService {
    pub objects: Arc<Objects>,
    pub cluster: Arc<Cluster>,
}

pub async fn put(
    objects: Arc<Objects>,
    requests: Inbound<wire::PutRequest>,
) -> Result<Answers<wire::PutResponse>, Status> {
    let (request, body) =
        put::receive(requests, objects.stall_timeout()).await.map_err(to_status)?;
    let key = String::from(&request.key);
    let receipt = objects.put(request, body).await.map_err(to_status)?;
    let object = Some(object(key, receipt.version));
    Ok(bulk::only(wire::PutResponse { object, columns_missing: receipt.columns_missing }))
}

pub async fn get(
    objects: Arc<Objects>,
    request: wire::GetRequest,
) -> Result<Answers<wire::GetResponse>, Status> {
    let wire::GetRequest { pool, key, offset, length, avoid_node } = request;
    let avoid_node = Some(avoid_node).filter(|name| !name.is_empty());
    let download = async {
        let request =
            Get { key: key.parse()?, pool: pool_name(&pool)?, offset, length, avoid_node };
        objects.get(request).await
    };
    let download = download.await.map_err(to_status)?;
    let header = stream::iter([Ok(Part::Object(object(key, download.version)))]);
    let parts = header.chain(download.data.map_ok(Part::Data).map_err(to_status));
    Ok(parts.map_ok(|part| wire::GetResponse { part: Some(part) }).boxed())
}

#[tonic::async_trait]
impl objects_server::Objects for ObjectsService {
    async fn list(&self, request: Request<wire::ListRequest>) -> Answer<wire::ListResponse> {
        let list = async { self.objects.list(query(request.get_ref())?).await };
        answer(list.await.map(page))
    }

    async fn list_lost(&self, request: Request<wire::ListRequest>) -> Answer<wire::ListResponse> {
        let list = async { lost::list(&self.cluster, query(request.get_ref())?).await };
        answer(list.await.map(page))
    }

    async fn stat(&self, request: Request<wire::StatRequest>) -> Answer<wire::StatResponse> {
        let request = request.into_inner();
        let stat = async {
            let key = request.key.parse()?;
            let stat =
                self.objects.stat(&pool_name(&request.pool)?, key, request.first_segment).await?;
            Ok(wire::StatResponse {
                version: stat.version.id.to_string(),
                object: Some(object(request.key, stat.version)),
                code: stat.code.to_string(),
                segment_count: stat.segment_count,
                segments: stat.segments.iter().map(segment).collect(),
            })
        };
        answer(stat.await)
    }

    async fn delete(&self, request: Request<wire::DeleteRequest>) -> Answer<wire::DeleteResponse> {
        let request = request.into_inner();
        let delete = async {
            let key = request.key.parse()?;
            self.objects.clone().delete(pool_name(&request.pool)?, key, Condition::Exists).await?;
            Ok(wire::DeleteResponse {})
        };
        answer(delete.await)
    }

    async fn copy(&self, request: Request<wire::CopyRequest>) -> Answer<wire::CopyResponse> {
        let wire::CopyRequest { pool, key, new_pool, new_key } = request.into_inner();
        let copy = async {
            let target = target(new_pool.as_ref().unwrap_or(&pool), &new_key)?;
            let source = self.objects.open(&pool_name(&pool)?, key.parse()?).await?;
            let model = source.version.clone();
            let copy = self.objects.clone().copy(source, target, model).await?;
            Ok(wire::CopyResponse { object: Some(object(new_key.clone(), copy)) })
        };
        answer(copy.await)
    }

    async fn rename(&self, request: Request<wire::RenameRequest>) -> Answer<wire::RenameResponse> {
        let wire::RenameRequest { pool, key, new_pool, new_key } = request.into_inner();
        let rename = async {
            let target = target(new_pool.as_ref().unwrap_or(&pool), &new_key)?;
            let renamed =
                self.objects.clone().rename(pool_name(&pool)?, key.parse()?, target).await?;
            Ok(wire::RenameResponse { object: Some(object(new_key.clone(), renamed)) })
        };
        answer(rename.await)
    }
}

fn target(pool: &str, key: &str) -> regrow_cluster::Result<Target> {
    Ok(Target { pool: pool_name(pool)?, key: key.parse()?, condition: Condition::None })
}

fn query(request: &wire::ListRequest) -> regrow_cluster::Result<Query<'_>> {
    Ok(Query {
        pool: pool_name(&request.pool)?,
        prefix: &request.prefix,
        after: Some(request.start_after.as_str()).filter(|after| !after.is_empty()),
        limit: if request.limit == 0 { usize::MAX } else { request.limit as usize },
    })
}

fn page(page: Page) -> wire::ListResponse {
    let objects =
        page.objects.into_iter().map(|(key, head)| describe(key, head.summary, BTreeMap::new()));
    wire::ListResponse { objects: objects.collect(), more: page.more }
}

fn object(key: String, version: Version) -> wire::Object {
    describe(key, version.summary, version.attributes)
}

fn describe(key: String, summary: Summary, attributes: BTreeMap<String, String>) -> wire::Object {
    let Summary { size, checksum, stored_unix_ms } = summary;
    wire::Object { key, size, checksum, stored_unix_ms, attributes }
}

fn segment(segment: &SegmentStatus) -> stat_response::Segment {
    let columns = (0..).zip(&segment.columns).map(|(index, column)| stat_response::Column {
        index,
        node: column.node.as_ref().map(Into::into).unwrap_or_default(),
        bytes: segment.column_bytes,
        available: column.is_readable,
    });
    stat_response::Segment {
        id: segment.id.to_string(),
        size: segment.data_bytes,
        offset: segment.offset,
        columns: columns.collect(),
    }
}
