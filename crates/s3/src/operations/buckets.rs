//! Buckets, which are pools.

use percent_encoding::{CONTROLS, utf8_percent_encode};
use regrow_catalog::model::{PoolSettings, Versioning};
use regrow_catalog::rows::Pool;
use s3s::S3Request;
use s3s::dto::*;

use super::store::{Store, admitted, owner, signer, timestamp};
use super::{acl, public, tags};
use crate::keys::Role;
use crate::query::header;
use crate::refusal::{Code, Refusal, Result, refuse};

/// Among a pool's headers. It is only given back: a request may be signed for any region.
const LOCATION: &str = "location";
pub const LOCKS: &str = "x-amz-bucket-object-lock-enabled";
const LOCATION_BYTES: usize = 64;
/// That of a bucket without a location, as at Amazon.
const FIRST_REGION: &str = "us-east-1";

async fn region(store: &Store, pool: &Pool) -> Result<String> {
    let location = store.objects.settings_of(pool).await?.headers.get(LOCATION).cloned();
    let fits_header =
        |name: &String| !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_graphic());
    Ok(location.filter(fits_header).unwrap_or_else(|| FIRST_REGION.to_owned()))
}

pub async fn list_buckets(
    store: &Store,
    request: S3Request<ListBucketsInput>,
) -> Result<ListBucketsOutput> {
    let key = signer(&request)?;
    let ListBucketsInput { bucket_region, continuation_token, max_buckets, prefix } =
        &request.input;
    let limit = match *max_buckets {
        None => usize::MAX,
        Some(limit @ 1..) => limit as usize,
        Some(_) => return refuse(Code::InvalidArgument, "max-buckets must be at least 1"),
    };
    let mut pools = store.objects.pools().await?;
    pools.retain(|pool| {
        let name = pool.name.as_str();
        let is_due = name > continuation_token.as_deref().unwrap_or_default();
        is_due && key.opens(name) && name.starts_with(prefix.as_deref().unwrap_or_default())
    });
    let bucket_region = bucket_region.clone().filter(|wanted| !wanted.is_empty());
    if let Some(wanted) = &bucket_region {
        for pool in std::mem::take(&mut pools) {
            if region(store, &pool).await? == *wanted {
                pools.push(pool);
            }
        }
    }
    let continuation_token = (pools.len() > limit).then(|| String::from(&pools[limit - 1].name));
    let describe = |pool: &Pool| Bucket {
        name: Some((&pool.name).into()),
        creation_date: Some(timestamp(pool.created_unix_ms)),
        bucket_region: bucket_region.clone(),
    };
    let buckets = Some(pools.iter().take(limit).map(describe).collect());
    Ok(ListBucketsOutput { buckets, continuation_token, owner: owner(), prefix: prefix.clone() })
}

pub async fn head_bucket(
    store: &Store,
    request: S3Request<HeadBucketInput>,
) -> Result<HeadBucketOutput> {
    let pool = store.pool(&request.input.bucket).await?;
    Ok(HeadBucketOutput { bucket_region: Some(region(store, &pool).await?), ..Default::default() })
}

pub async fn get_bucket_location(
    store: &Store,
    request: S3Request<GetBucketLocationInput>,
) -> Result<GetBucketLocationOutput> {
    let location = store.settings(&request.input.bucket).await?.headers.get(LOCATION).cloned();
    Ok(GetBucketLocationOutput { location_constraint: location.map(Into::into) })
}

/// For a bucket that is there it succeeds and changes nothing, as in AWS's first region.
pub async fn create_bucket(
    store: &Store,
    request: S3Request<CreateBucketInput>,
) -> Result<CreateBucketOutput> {
    let name = &request.input.bucket;
    let configuration = request.input.create_bucket_configuration.as_ref();
    if configuration.is_some_and(|it| it.bucket.is_some() || it.location.is_some()) {
        return refuse(Code::NotImplemented, "directory buckets are not supported");
    }
    let tags = tags::of_new_bucket(&admitted(&request)?.document)?;
    let mut model = PoolSettings { headers: tags.clone(), ..PoolSettings::default() };
    let is_listable = acl::wants_public(store, &request.headers, None)?;
    public::set_listable(&mut model, is_listable);
    let has_locks =
        header(&request.headers, LOCKS).is_some_and(|it| it.eq_ignore_ascii_case("true"));
    if has_locks {
        (model.protection.has_locks, model.protection.versioning) = (true, Versioning::On);
    }
    let outcome = match store.pool(name).await {
        Err(Refusal { code: Code::NoSuchBucket, .. }) => create(store, &request, model).await,
        found => Ok(store.objects.confirm_pool(found?.name).await?),
    };
    match outcome {
        Ok(()) | Err(Refusal { code: Code::BucketAlreadyOwnedByYou, .. }) => {}
        Err(refusal) => return Err(refusal),
    }
    if !tags.is_empty() || is_listable || has_locks {
        let kept = store.settings(name).await?;
        if tags.iter().any(|(name, value)| kept.headers.get(name) != Some(value))
            || (is_listable && !public::is_listable(&kept))
            || (has_locks && !kept.protection.has_locks)
        {
            return refuse(
                Code::BucketAlreadyOwnedByYou,
                "the bucket exists, without the tags, ACL or locks that are asked for",
            );
        }
    }
    Ok(CreateBucketOutput { location: Some(format!("/{}", utf8_percent_encode(name, CONTROLS))) })
}

async fn create(
    store: &Store,
    request: &S3Request<CreateBucketInput>,
    mut model: PoolSettings,
) -> Result<()> {
    let CreateBucketInput { bucket, create_bucket_configuration: configuration, .. } =
        &request.input;
    if signer(request)?.role < Role::Admin {
        return refuse(
            Code::AccessDenied,
            "there is no such bucket, and to make it needs an admin key",
        );
    }
    if !s3s::path::check_bucket_name(bucket) {
        return refuse(
            Code::InvalidBucketName,
            "a name has 3 to 63 small letters, digits, dots and hyphens",
        );
    }
    if let Some(location) = configuration.as_ref().and_then(|it| it.location_constraint.as_ref()) {
        if location.as_str().len() > LOCATION_BYTES {
            return refuse(Code::InvalidLocationConstraint, "a location has at most 64 bytes");
        }
        model.headers.insert(LOCATION.to_owned(), location.as_str().to_owned());
    }
    Ok(store.objects.clone().create_pool(bucket.parse()?, None, model).await?)
}

pub async fn delete_bucket(
    store: &Store,
    request: S3Request<DeleteBucketInput>,
) -> Result<DeleteBucketOutput> {
    store.objects.clone().remove_pool(request.input.bucket.parse()?).await?;
    Ok(DeleteBucketOutput::default())
}
