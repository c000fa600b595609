//! The two ACLs that there are: `private`, and `public-read`.

use hyper::HeaderMap;
use s3s::S3Request;
use s3s::dto::*;

use super::public::{is_listable, set_listable};
use super::store::{OWNER, Store, owner, right, signer};
use crate::keys::Role;
use crate::query::header;
use crate::refusal::{Code, Result, refuse};

pub const PUBLIC_READ: &str = "public-read";
const ALL_USERS: &str = "http://acs.amazonaws.com/groups/global/AllUsers";

fn grants(is_public: bool) -> Option<Vec<Grant>> {
    let grant = |type_, id: Option<&str>, uri: Option<&str>, permission| {
        let (id, uri) = (id.map(String::from), uri.map(String::from));
        let grantee = Grantee {
            display_name: id.clone(),
            email_address: None,
            id,
            type_: Type::from_static(type_),
            uri,
        };
        Grant { grantee: Some(grantee), permission: Some(Permission::from_static(permission)) }
    };
    let of_all = is_public.then(|| grant(Type::GROUP, None, Some(ALL_USERS), Permission::READ));
    let of_owner = grant(Type::CANONICAL_USER, Some(OWNER), None, Permission::FULL_CONTROL);
    Some(of_all.into_iter().chain([of_owner]).collect())
}

/// Whether a request asks for `public-read`, by its header or in a document. The front has refused
/// the headers of all other ACLs.
pub fn wants_public(
    store: &Store,
    headers: &HeaderMap,
    document: Option<&AccessControlPolicy>,
) -> Result<bool> {
    let mut is_public = header(headers, "x-amz-acl") == Some(PUBLIC_READ);
    let mut keeps_owner = document.is_none();
    for Grant { grantee, permission } in document.iter().flat_map(|it| it.grants.iter().flatten()) {
        let grantee = grantee.as_ref().map(|it| (it.id.as_deref(), it.uri.as_deref()));
        match (grantee.unwrap_or_default(), permission.as_ref().map(Permission::as_str)) {
            ((Some(OWNER), _), permission) => {
                keeps_owner |= permission == Some(Permission::FULL_CONTROL)
            }
            ((None, Some(ALL_USERS)), Some(Permission::READ)) => is_public = true,
            _ => return refuse(Code::NotImplemented, "the only ACLs are private and public-read"),
        }
    }
    if !keeps_owner {
        return refuse(Code::NotImplemented, "an ACL must leave the owner full control");
    }
    is_public.then(|| store.check_may_publish()).transpose().map(|_| is_public)
}

pub async fn get_object_acl(
    store: &Store,
    request: S3Request<GetObjectAclInput>,
) -> Result<GetObjectAclOutput> {
    let GetObjectAclInput { bucket, key, version_id, .. } = &request.input;
    let is_public = store.open(bucket, key, version_id).await?.version.is_public;
    Ok(GetObjectAclOutput { grants: grants(is_public), owner: owner(), ..Default::default() })
}

pub async fn put_object_acl(
    store: &Store,
    request: S3Request<PutObjectAclInput>,
) -> Result<PutObjectAclOutput> {
    let PutObjectAclInput { bucket, key, version_id, access_control_policy, .. } = &request.input;
    let object = store.open(bucket, key, version_id).await?;
    let is_public = wants_public(store, &request.headers, access_control_policy.as_ref())?;
    if is_public == object.version.is_public {
        store.objects.confirm(&object).await?;
    } else if signer(&request)?.role < Role::Write {
        return refuse(Code::AccessDenied, "the role append cannot change an ACL");
    } else {
        store
            .objects
            .clone()
            .edit(object, right(&request)?, move |it| it.is_public = is_public)
            .await?;
    }
    Ok(PutObjectAclOutput::default())
}

pub async fn get_bucket_acl(
    store: &Store,
    request: S3Request<GetBucketAclInput>,
) -> Result<GetBucketAclOutput> {
    let settings = store.settings(&request.input.bucket).await?;
    Ok(GetBucketAclOutput { grants: grants(is_listable(&settings)), owner: owner() })
}

pub async fn put_bucket_acl(
    store: &Store,
    request: S3Request<PutBucketAclInput>,
) -> Result<PutBucketAclOutput> {
    let PutBucketAclInput { bucket, access_control_policy, .. } = &request.input;
    let was_public = is_listable(&*store.settings(bucket).await?);
    let is_public = wants_public(store, &request.headers, access_control_policy.as_ref())?;
    if signer(&request)?.role == Role::Admin {
        store.configure(bucket, |it| set_listable(it, is_public)).await?;
    } else if is_public != was_public {
        return refuse(Code::AccessDenied, "to change the ACL of a bucket needs an admin key");
    }
    Ok(PutBucketAclOutput::default())
}
