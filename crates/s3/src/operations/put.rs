//! Stores the body of a request, checking it on the way.

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use hyper::HeaderMap;
use regrow_cluster::Error;
use regrow_objects::{Body, Model, Piece, Receipt};
use s3s::S3Request;
use s3s::dto::*;

use super::store::{Store, admitted, etag};
use super::{conditions, metadata, receipt};
use crate::checksum::{FULL_OBJECT, Kind, checksums, with_checksums};
use crate::digests::{Digests, Trailers};
use crate::query::announced_bytes;
use crate::refusal::{Code, Result, refuse};

/// For one put, part or copy.
const MOST_BYTES: u64 = 5 << 30;

/// Data on its way into the store.
pub struct Intake {
    pub data: BoxStream<'static, regrow_cluster::Result<Bytes>>,
    /// A body in chunks need not announce it.
    pub size: Option<u64>,
    pub digests: Digests,
    pub trailers: Trailers,
    /// The CRC-64 of the data, if it is known beforehand.
    pub checksum: Option<u64>,
}

impl Intake {
    /// It computes a checksum of the kind `also`, beside any that the client sends.
    pub fn of_request<Input>(
        request: &S3Request<Input>,
        body: Option<StreamingBlob>,
        also: Option<Kind>,
    ) -> Result<Self> {
        let size = announced_bytes(&request.headers);
        let is_framed = ["content-length", "transfer-encoding"];
        if !is_framed.iter().any(|name| request.headers.contains_key(*name)) {
            return refuse(
                Code::MissingContentLength,
                "the request must give the length of its body, or send it in chunks",
            );
        }
        // The cause is the front's refusal, which comes back out of the put.
        let data =
            stream::iter(body).flatten().map_err(|cause| Error::Client(cause.into())).boxed();
        let digests = Digests::expecting(&request.headers)?.with(also);
        let trailers = admitted(request)?.trailers.clone();
        Ok(Self { data, size, digests, trailers, checksum: None })
    }

    /// Its end comes only if all checks hold, and without that nothing is stored.
    pub fn into_body(self) -> Result<Body> {
        check_size(self.size.unwrap_or(0))?;
        let pieces = stream::try_unfold(Some((self, 0)), |state| async {
            let Some((mut intake, taken_bytes)) = state else { return Ok(None) };
            if let Some(data) = intake.data.try_next().await? {
                let taken_bytes = taken_bytes + data.len() as u64;
                check_size(taken_bytes)?;
                intake.digests.update(&data);
                return Ok(Some((Piece::Data(data), Some((intake, taken_bytes)))));
            }
            let headers = intake.digests.finish(&intake.trailers)?;
            Ok(Some((Piece::End { checksum: intake.checksum, headers }, None)))
        });
        Ok(pieces.boxed())
    }
}

fn check_size(bytes: u64) -> Result<()> {
    if bytes > MOST_BYTES {
        return refuse(Code::EntityTooLarge, "one request stores at most 5 GiB; use parts");
    }
    Ok(())
}

pub async fn store_object<Input>(
    store: &Store,
    request: &S3Request<Input>,
    bucket: &str,
    key: &str,
    model: Model,
    intake: Intake,
) -> Result<Receipt> {
    let target = conditions::target(request, bucket, key)?;
    match store.objects.clone().put(target, model, intake.size, intake.into_body()?).await {
        Ok(receipt) => Ok(receipt),
        Err(error) => {
            Err(conditions::explain(store, bucket, key, &request.headers, error.into()).await)
        }
    }
}

pub async fn put_object(
    store: &Store,
    mut request: S3Request<PutObjectInput>,
) -> Result<(PutObjectOutput, HeaderMap)> {
    let body = request.input.body.take();
    let intake = Intake::of_request(&request, body, None)?;
    let PutObjectInput { bucket, key, .. } = &request.input;
    let model = metadata::model(store, &request.headers)?;
    let Receipt { pool, version, name, .. } =
        store_object(store, &request, bucket, key, model, intake).await?;
    let headers = &version.headers;
    let checksum_type = checksums(headers).next().map(|_| ChecksumType::from_static(FULL_OBJECT));
    let output = PutObjectOutput { e_tag: etag(headers), checksum_type, ..Default::default() };
    let receipt = receipt::of_change(store, &pool, key, &version, name).await;
    Ok((with_checksums!(output, checksums(headers)), receipt))
}
