//! Everything is private to the one owner. Clients may ask for that, and for nothing else.

use s3s::S3Request;
use s3s::dto::*;

use super::store::{OWNER, Store, owner};
use crate::refusal::{Code, Result, refuse};

fn grants() -> Option<Vec<Grant>> {
    let grantee = Grantee {
        display_name: Some(OWNER.to_owned()),
        email_address: None,
        id: Some(OWNER.to_owned()),
        type_: Type::from_static(Type::CANONICAL_USER),
        uri: None,
    };
    let permission = Permission::from_static(Permission::FULL_CONTROL);
    Some(vec![Grant { grantee: Some(grantee), permission: Some(permission) }])
}

fn check_is_private(policy: Option<AccessControlPolicy>) -> Result<()> {
    let is_full = |grant: &Grant| {
        grant.permission.as_ref().map(Permission::as_str) == Some(Permission::FULL_CONTROL)
    };
    let is_ours = |grant: &Grant| {
        grant.grantee.as_ref().and_then(|grantee| grantee.id.as_deref()) == Some(OWNER)
    };
    match policy.map(|policy| policy.grants.unwrap_or_default()) {
        None => Ok(()),
        Some(grants) if grants.iter().all(is_ours) && grants.iter().any(is_full) => Ok(()),
        Some(_) => refuse(Code::NotImplemented, "the only ACL is private"),
    }
}

pub async fn get_object_acl(
    store: &Store,
    request: S3Request<GetObjectAclInput>,
) -> Result<GetObjectAclOutput> {
    store.open(&request.input.bucket, &request.input.key).await?;
    Ok(GetObjectAclOutput { grants: grants(), owner: owner(), ..Default::default() })
}

pub async fn put_object_acl(
    store: &Store,
    request: S3Request<PutObjectAclInput>,
) -> Result<PutObjectAclOutput> {
    store.open(&request.input.bucket, &request.input.key).await?;
    check_is_private(request.input.access_control_policy)?;
    Ok(PutObjectAclOutput::default())
}

pub async fn get_bucket_acl(
    store: &Store,
    request: S3Request<GetBucketAclInput>,
) -> Result<GetBucketAclOutput> {
    store.pool(&request.input.bucket).await?;
    Ok(GetBucketAclOutput { grants: grants(), owner: owner() })
}

pub async fn put_bucket_acl(
    store: &Store,
    request: S3Request<PutBucketAclInput>,
) -> Result<PutBucketAclOutput> {
    store.pool(&request.input.bucket).await?;
    check_is_private(request.input.access_control_policy)?;
    Ok(PutBucketAclOutput::default())
}
