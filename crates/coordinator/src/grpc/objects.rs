//! The `Objects` service.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::Condition;
use regrow_catalog::model::{Lock, Summary, Version, VersionName};
use regrow_cluster::Cluster;
use regrow_maintenance::lost;
use regrow_objects::{Deleted, Get, Model, Objects, Page, Query, Receipt, SegmentStatus, Target};
use regrow_proto::get_response::Part;
use regrow_proto::{self as wire, objects_server, stat_response};
use regrow_transport::Access;
use regrow_transport::bulk::{self, Answers, Inbound};
use regrow_types::{ObjectKey, PoolName};
use tonic::{Request, Status};

use super::answer::{Answer, answer, noted, pool_name, subject};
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
    let received = put::receive(requests, objects.stall_timeout()).await;
    let (target, model, size, body) = received.map_err(to_status)?;
    let key = String::from(&target.key);
    let receipt = objects.put(target, model, size, body).await.map_err(to_status)?;
    let columns_missing = receipt.columns_missing;
    Ok(bulk::only(wire::PutResponse { object: Some(stored(key, receipt)), columns_missing }))
}

pub async fn get(
    objects: Arc<Objects>,
    request: wire::GetRequest,
) -> Result<Answers<wire::GetResponse>, Status> {
    let wire::GetRequest { pool, key, offset, length, avoid_node, version } = request;
    let avoid_node = Some(avoid_node).filter(|name| !name.is_empty());
    let download = async {
        let ((pool, key), version) = (subject(&pool, &key)?, version_name(&version)?);
        objects.get(Get { pool, key, version, offset, length, avoid_node }).await
    };
    let download = download.await.map_err(to_status)?;
    let object = object(key, download.version, download.name, download.is_latest);
    let header = stream::iter([Ok(Part::Object(object))]);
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

    async fn list_versions(
        &self,
        request: Request<wire::ListVersionsRequest>,
    ) -> Answer<wire::ListResponse> {
        let wire::ListVersionsRequest { range, start_after_version } = request.into_inner();
        let range = range.unwrap_or_default();
        let list = async {
            self.objects.list_versions(query(&range)?, version_name(&start_after_version)?).await
        };
        answer(list.await.map(page))
    }

    async fn stat(&self, request: Request<wire::StatRequest>) -> Answer<wire::StatResponse> {
        let request = request.into_inner();
        let stat = async {
            let (pool, key) = subject(&request.pool, &request.key)?;
            let version = version_name(&request.version)?;
            let stat = self.objects.stat(&pool, key, version, request.first_segment).await?;
            Ok(wire::StatResponse {
                version: stat.version.id.to_string(),
                object: Some(object(request.key, stat.version, stat.name, stat.is_latest)),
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
            let (pool, key) = subject(&request.pool, &request.key)?;
            let target = Target { condition: Condition::Exists, ..Target::new(pool, key) };
            self.objects.clone().delete(target).await
        };
        answer(delete.await.map(deleted))
    }

    async fn delete_version(
        &self,
        request: Request<wire::DeleteVersionRequest>,
    ) -> Answer<wire::DeleteResponse> {
        let request = request.into_inner();
        let delete = async {
            let (pool, key) = subject(&request.pool, &request.key)?;
            let version: VersionName = request.version.parse()?;
            note(Some(version));
            self.objects.clone().delete_version(Target::new(pool, key), version).await
        };
        answer(delete.await.map(deleted))
    }

    async fn copy(&self, request: Request<wire::CopyRequest>) -> Answer<wire::CopyResponse> {
        let wire::CopyRequest { pool, key, new_pool, new_key } = request.into_inner();
        let copy = async {
            let (pool, key, target) = route(&pool, &key, new_pool, &new_key)?;
            let source = self.objects.open(&pool, key, None).await?;
            let model = Model::of(&source.version);
            let copy = self.objects.clone().copy(source, target, model).await?;
            Ok(wire::CopyResponse { object: Some(stored(new_key.clone(), copy)) })
        };
        answer(copy.await)
    }

    async fn rename(&self, request: Request<wire::RenameRequest>) -> Answer<wire::RenameResponse> {
        let wire::RenameRequest { pool, key, new_pool, new_key } = request.into_inner();
        let rename = async {
            let (pool, key, target) = route(&pool, &key, new_pool, &new_key)?;
            let renamed = self.objects.clone().rename(pool, key, target).await?;
            Ok(wire::RenameResponse { object: Some(stored(new_key.clone(), renamed)) })
        };
        answer(rename.await)
    }
}

/// The source and the target of a copy or a rename.
fn route(
    pool: &str,
    key: &str,
    new_pool: Option<String>,
    new_key: &str,
) -> regrow_cluster::Result<(PoolName, ObjectKey, Target)> {
    let (new_pool, new_key) = subject(new_pool.as_deref().unwrap_or(pool), new_key)?;
    let (pool, key): (_, ObjectKey) = (pool_name(pool)?, key.parse()?);
    Access::current().set("source", format!("{}/{}", pool.as_str(), key.as_str()));
    Ok((pool, key, Target::new(new_pool, new_key)))
}

fn version_name(text: &str) -> regrow_cluster::Result<Option<VersionName>> {
    Ok((!text.is_empty()).then(|| text.parse()).transpose()?)
}

fn note(version: Option<VersionName>) {
    version.inspect(|version| Access::current().set("version", version.to_string()));
}

fn deleted(Deleted { name, is_marker }: Deleted) -> wire::DeleteResponse {
    note(name);
    wire::DeleteResponse {
        version: name.map(|name| name.to_string()).unwrap_or_default(),
        delete_marker: is_marker,
    }
}

fn query(request: &wire::ListRequest) -> regrow_cluster::Result<Query<'_>> {
    Ok(Query {
        pool: noted(pool_name(&request.pool)?),
        prefix: &request.prefix,
        after: Some(request.start_after.as_str()).filter(|after| !after.is_empty()),
        limit: if request.limit == 0 { usize::MAX } else { request.limit as usize },
    })
}

fn page(page: Page) -> wire::ListResponse {
    let objects = page.objects.into_iter().map(|(key, head)| wire::Object {
        latest: head.covered_unix_ms.is_none(),
        delete_marker: head.is_marker,
        encrypted: head.master.is_some(),
        ..describe(key, head.rank.name(), head.summary, head.lock)
    });
    wire::ListResponse { objects: objects.collect(), more: page.more }
}

fn stored(key: String, receipt: Receipt) -> wire::Object {
    object(key, receipt.version, receipt.name, true)
}

fn object(key: String, version: Version, name: Option<VersionName>, latest: bool) -> wire::Object {
    note(name);
    wire::Object {
        latest,
        attributes: version.attributes,
        encrypted: version.cipher.is_some(),
        ..describe(key, name.unwrap_or(VersionName::Null), version.summary, version.lock)
    }
}

fn describe(key: String, name: VersionName, summary: Summary, lock: Lock) -> wire::Object {
    let Summary { size, checksum, stored_unix_ms } = summary;
    wire::Object {
        key,
        size,
        checksum,
        stored_unix_ms,
        version: name.to_string(),
        retention: lock.retention.map(|it| it.mode.to_string()).unwrap_or_default(),
        retained_until_unix_ms: lock.retention.map_or(0, |it| it.until_unix_ms),
        legal_hold: lock.has_hold,
        ..Default::default()
    }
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
