//! Deletes objects or versions. One that is not there counts as deleted, unless the request expects an ETag.

use futures::{StreamExt, stream};
use regrow_catalog::{Condition, Pattern, Right};
use regrow_cluster::Error;
use regrow_objects::{Deleted, Target};
use s3s::S3Request;
use s3s::dto::{self, *};
use serde_json::json;

use super::conditions;
use super::store::{Store, admitted, version_id, version_name};
use crate::refusal::{Code, Result, refuse};

const MOST_KEYS: usize = 1000;
/// Deletes that are under way together share their writes.
const AT_ONCE: usize = 256;

async fn delete(store: &Store, target: Target, version: &Option<String>) -> Result<Deleted> {
    if let Condition::Etag { differs: Some(_), .. } = target.condition {
        return refuse(Code::NotImplemented, "a delete takes only If-Match");
    }
    let expects_object = target.condition != Condition::None;
    let objects = store.objects.clone();
    let outcome = match version_name(version)? {
        Some(_) if target.right == Right::Append => {
            return refuse(Code::AccessDenied, "the role append cannot destroy a version");
        }
        Some(name) => objects.delete_version(target, name).await,
        None => objects.delete(target).await,
    };
    match outcome {
        Err(Error::NoSuchObject { .. } | Error::NoSuchVersion { .. }) if !expects_object => {
            Ok(Deleted::default())
        }
        outcome => Ok(outcome?),
    }
}

pub async fn delete_object(
    store: &Store,
    request: S3Request<DeleteObjectInput>,
) -> Result<DeleteObjectOutput> {
    let input = &request.input;
    let target = conditions::target(&request, &input.bucket, &input.key)?;
    let Deleted { name, is_marker } = delete(store, target, &input.version_id).await?;
    Ok(DeleteObjectOutput {
        delete_marker: is_marker.then_some(true),
        version_id: version_id(name),
        ..Default::default()
    })
}

async fn delete_listed(
    store: &Store,
    request: &S3Request<DeleteObjectsInput>,
    object: &ObjectIdentifier,
) -> Result<Deleted> {
    if let Err(refusal) = version_name(&object.version_id) {
        return refuse(Code::NoSuchVersion, refusal.message);
    }
    if object.size.is_some() || object.last_modified_time.is_some() {
        return refuse(Code::NotImplemented, "a delete can depend only on the ETag");
    }
    let condition = object.e_tag.as_ref().map_or(Condition::None, |etag| Condition::Etag {
        matches: Some(match etag.value() {
            "*" => Pattern::Any,
            etag => Pattern::OneOf(vec![etag.to_owned()]),
        }),
        differs: None,
    });
    let target = conditions::target(request, &request.input.bucket, &object.key)?;
    delete(store, Target { condition, ..target }, &object.version_id).await
}

pub async fn delete_objects(
    store: &Store,
    mut request: S3Request<DeleteObjectsInput>,
) -> Result<DeleteObjectsOutput> {
    let Delete { objects, quiet } = std::mem::take(&mut request.input.delete);
    if objects.len() > MOST_KEYS {
        return refuse(Code::MalformedXML, "one request deletes at most 1000 keys");
    }
    let request = &request;
    store.pool(&request.input.bucket).await?;
    let access = &admitted(request)?.access;
    let mut logged = Vec::new();
    let deletes = stream::iter(objects)
        .map(|object| async move { (delete_listed(store, request, &object).await, object) });
    let mut outcomes = deletes.buffered(AT_ONCE);
    let mut deleted = Vec::new();
    let mut errors = Vec::new();
    while let Some((outcome, ObjectIdentifier { key, version_id, .. })) = outcomes.next().await {
        if access.is_logged() {
            let result = outcome.as_ref().map_or_else(|refusal| refusal.code.as_str(), |_| "Ok");
            logged.push(json!({ "key": key, "version": version_id, "result": result }));
        }
        let key = Some(key);
        match outcome {
            Ok(_) if quiet == Some(true) => {}
            Ok(Deleted { name, is_marker }) => deleted.push(DeletedObject {
                key,
                version_id,
                delete_marker: is_marker.then_some(true),
                delete_marker_version_id: name.filter(|_| is_marker).map(|name| name.to_string()),
            }),
            Err(refusal) => errors.push(dto::Error {
                code: Some(refusal.code.as_str().to_owned()),
                key,
                message: Some(refusal.message),
                version_id,
            }),
        }
    }
    access.set("objects", logged);
    Ok(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
}
