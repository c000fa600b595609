//! Deletes objects. A key that has none counts as deleted, unless the request expects an ETag.

use futures::{StreamExt, stream};
use regrow_catalog::{Condition, Pattern};
use regrow_cluster::Error;
use s3s::S3Request;
use s3s::dto::{self, *};

use super::conditions;
use super::store::Store;
use crate::refusal::{Code, Result, refuse};
use crate::versions::check_version;

const MOST_KEYS: usize = 1000;
/// Deletes that are under way together share their writes.
const AT_ONCE: usize = 256;

async fn delete(store: &Store, bucket: &str, key: &str, condition: Condition) -> Result<()> {
    let condition = match condition {
        Condition::None => Condition::Exists,
        Condition::Etag { differs: Some(_), .. } => {
            return refuse(Code::NotImplemented, "a delete takes only If-Match");
        }
        condition => condition,
    };
    let expects_object = condition != Condition::Exists;
    match store.objects.clone().delete(bucket.parse()?, key.parse()?, condition).await {
        Err(Error::NoSuchObject { .. }) if !expects_object => Ok(()),
        outcome => Ok(outcome?),
    }
}

pub async fn delete_object(
    store: &Store,
    request: S3Request<DeleteObjectInput>,
) -> Result<DeleteObjectOutput> {
    let condition = conditions::of_change(&request.headers);
    delete(store, &request.input.bucket, &request.input.key, condition).await?;
    Ok(DeleteObjectOutput::default())
}

async fn delete_listed(store: &Store, bucket: &str, object: &ObjectIdentifier) -> Result<()> {
    check_version(object.version_id.as_deref(), Code::NoSuchVersion)?;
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
    delete(store, bucket, &object.key, condition).await
}

pub async fn delete_objects(
    store: &Store,
    request: S3Request<DeleteObjectsInput>,
) -> Result<DeleteObjectsOutput> {
    let DeleteObjectsInput { bucket, delete: Delete { objects, quiet }, .. } = request.input;
    if objects.len() > MOST_KEYS {
        return refuse(Code::MalformedXML, "one request deletes at most 1000 keys");
    }
    let bucket = &bucket;
    store.pool(bucket).await?;
    let deletes = stream::iter(objects)
        .map(|object| async move { (delete_listed(store, bucket, &object).await, object) });
    let mut outcomes = deletes.buffered(AT_ONCE);
    let mut deleted = Vec::new();
    let mut errors = Vec::new();
    while let Some((outcome, ObjectIdentifier { key, version_id, .. })) = outcomes.next().await {
        let key = Some(key);
        match outcome {
            Ok(()) if quiet == Some(true) => {}
            Ok(()) => deleted.push(DeletedObject { key, version_id, ..Default::default() }),
            Err(refusal) => errors.push(dto::Error {
                code: Some(refusal.code.as_str().to_owned()),
                key,
                message: Some(refusal.message),
                version_id,
            }),
        }
    }
    Ok(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
}
