//! What is public, and so can be had without a signature: by an ACL, or by the bucket's policy.

use regrow_catalog::model::PoolSettings;
use regrow_objects::OpenObject;
use s3s::S3Request;
use s3s::dto::*;

use super::policy;
use super::store::{Store, absent, admitted, unsigned};
use crate::refusal::{Code, Refusal, Result, refuse};

/// Among a pool's headers. The first is there only if anyone may list it.
const LISTABLE: &str = "public-read";
const POLICY: &str = "policy";

pub fn is_listable(settings: &PoolSettings) -> bool {
    settings.headers.contains_key(LISTABLE)
}

pub fn set_listable(settings: &mut PoolSettings, is_listable: bool) {
    keep(settings, LISTABLE, is_listable.then_some(""));
}

fn keep(settings: &mut PoolSettings, name: &str, value: Option<&str>) {
    match value {
        Some(value) => settings.headers.insert(name.to_owned(), value.to_owned()),
        None => settings.headers.remove(name),
    };
    settings.protection.is_public = is_listable(settings) || settings.headers.contains_key(POLICY);
}

impl Store {
    pub(super) fn check_may_publish(&self) -> Result<()> {
        match self.serves_public {
            true => Ok(()),
            false => refuse(
                Code::AccessDenied,
                "nothing can be made public, since the coordinator runs without --s3-public",
            ),
        }
    }

    /// For a request without a signature.
    pub async fn check_listable(&self, bucket: &str) -> Result<()> {
        if is_listable(&*self.settings(bucket).await?) { Ok(()) } else { Err(unsigned()) }
    }

    /// Without a signature, it gives only what is public, and does not tell which other keys exist.
    pub(super) async fn open_to_read<Input>(
        &self,
        request: &S3Request<Input>,
        bucket: &str,
        key: &str,
        version: &Option<String>,
    ) -> Result<OpenObject> {
        let outcome = self.open(bucket, key, version).await;
        if admitted(request)?.key.is_some() || outcome.as_ref().is_ok_and(|it| it.version.is_public)
        {
            return outcome;
        }
        let settings = self.settings(bucket).await?;
        let scopes = settings.headers.get(POLICY).map(|text| policy::parse(bucket, text));
        // A policy opens no older version.
        let is_covered =
            version.is_none() && scopes.into_iter().flatten().flatten().any(|it| it.covers(key));
        match outcome {
            _ if is_covered => outcome,
            Err(Refusal { code: Code::NoSuchKey, .. }) if is_listable(&settings) => outcome,
            Err(refusal) if refusal.status().is_server_error() => Err(refusal),
            _ => Err(unsigned()),
        }
    }
}

pub async fn put_bucket_policy(
    store: &Store,
    request: S3Request<PutBucketPolicyInput>,
) -> Result<PutBucketPolicyOutput> {
    let PutBucketPolicyInput { bucket, policy: text, .. } = &request.input;
    store.pool(bucket).await?;
    let is_public = !policy::parse(bucket, text)?.is_empty();
    if is_public {
        store.check_may_publish()?;
    }
    store.configure(bucket, |it| keep(it, POLICY, is_public.then_some(text))).await?;
    Ok(PutBucketPolicyOutput::default())
}

async fn policy_of(store: &Store, bucket: &str) -> Result<String> {
    let text = store.settings(bucket).await?.headers.get(POLICY).cloned();
    text.map_or_else(|| absent("NoSuchBucketPolicy", "policy"), Ok)
}

pub async fn get_bucket_policy(
    store: &Store,
    request: S3Request<GetBucketPolicyInput>,
) -> Result<GetBucketPolicyOutput> {
    Ok(GetBucketPolicyOutput { policy: Some(policy_of(store, &request.input.bucket).await?) })
}

pub async fn get_bucket_policy_status(
    store: &Store,
    request: S3Request<GetBucketPolicyStatusInput>,
) -> Result<GetBucketPolicyStatusOutput> {
    policy_of(store, &request.input.bucket).await?;
    Ok(GetBucketPolicyStatusOutput { policy_status: Some(PolicyStatus { is_public: Some(true) }) })
}

pub async fn delete_bucket_policy(
    store: &Store,
    request: S3Request<DeleteBucketPolicyInput>,
) -> Result<DeleteBucketPolicyOutput> {
    store.configure(&request.input.bucket, |it| keep(it, POLICY, None)).await?;
    Ok(DeleteBucketPolicyOutput::default())
}
