//! Stores the body of a request, checking it on the way.

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use hyper::HeaderMap;
use regrow_catalog::rows::Labels;
use regrow_cluster::Error;
use regrow_objects::{Body, Piece, Put, Receipt};
use s3s::dto::*;
use s3s::{S3Request, TrailingHeaders};

use super::store::{Store, etag};
use super::{conditions, metadata};
use crate::checksum::{FULL_OBJECT, Kind, checksums, with_checksums};
use crate::digests::Digests;
use crate::query::{Payload, announced_bytes};
use crate::refusal::{Code, Refusal, Result, refuse};

/// For one put, part or copy.
const MOST_BYTES: u64 = 5 << 30;

/// Data on its way into the store.
pub struct Intake {
    pub data: BoxStream<'static, regrow_cluster::Result<Bytes>>,
    pub size: u64,
    pub digests: Digests,
    pub trailers: Option<TrailingHeaders>,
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
        let Some(size) = announced_bytes(&request.headers) else {
            return refuse(
                Code::MissingContentLength,
                "the request must give the length of its body",
            );
        };
        // The front has its own word for a body that is cut off or badly framed. What is left for
        // s3s to find, and to report in a private type, is that it is not what was signed.
        let forged = match Payload::of(&request.headers) {
            Payload::Chunks { are_signed: true } => {
                Refusal::new(Code::SignatureDoesNotMatch, "a chunk does not match its signature")
            }
            Payload::Hashed(_) => Refusal::wrong_payload_hash(),
            _ => Refusal::new(Code::IncompleteBody, "the end of the body is malformed"),
        };
        let data =
            stream::iter(body).flatten().map_err(move |_| Error::from(forged.clone())).boxed();
        let digests = Digests::expecting(&request.headers)?.with(also);
        Ok(Self { data, size, digests, trailers: request.trailing_headers.clone(), checksum: None })
    }

    /// Its end comes only if all checks hold, and without that nothing is stored.
    pub fn into_body(self) -> Result<Body> {
        if self.size > MOST_BYTES {
            return refuse(Code::EntityTooLarge, "one request stores at most 5 GiB; use parts");
        }
        let pieces = stream::try_unfold(Some(self), |intake| async {
            let Some(mut intake) = intake else { return Ok(None) };
            if let Some(data) = intake.data.try_next().await? {
                intake.digests.update(&data);
                return Ok(Some((Piece::Data(data), Some(intake))));
            }
            let trailers = intake.trailers.and_then(|trailers| trailers.take());
            let headers = intake.digests.finish(&trailers.unwrap_or_default())?;
            Ok(Some((Piece::End { checksum: intake.checksum, headers }, None)))
        });
        Ok(pieces.boxed())
    }
}

/// Where an object goes, and what is kept with it.
pub struct Target<'a> {
    pub bucket: &'a str,
    pub key: &'a str,
    pub attributes: Labels,
    pub headers: Labels,
}

/// `conditions` are among the request's headers.
pub async fn store_object(
    store: &Store,
    target: Target<'_>,
    conditions: &HeaderMap,
    intake: Intake,
) -> Result<Receipt> {
    let Target { bucket, key, attributes, headers } = target;
    let put = Put {
        pool: bucket.parse()?,
        key: key.parse()?,
        size: Some(intake.size),
        attributes,
        headers,
        condition: conditions::of_change(conditions)?,
    };
    match store.objects.clone().put(put, intake.into_body()?).await {
        Ok(receipt) => Ok(receipt),
        Err(error) => Err(conditions::explain(store, bucket, key, conditions, error.into()).await),
    }
}

pub async fn put_object(
    store: &Store,
    mut request: S3Request<PutObjectInput>,
) -> Result<PutObjectOutput> {
    let body = request.input.body.take();
    let intake = Intake::of_request(&request, body, None)?;
    let PutObjectInput { bucket, key, metadata, .. } = &request.input;
    let attributes = metadata::attributes(&request, metadata)?;
    let target = Target { bucket, key, attributes, headers: metadata::headers(&request)? };
    let headers = store_object(store, target, &request.headers, intake).await?.headers;
    let checksum_type = checksums(&headers).next().map(|_| ChecksumType::from_static(FULL_OBJECT));
    let output = PutObjectOutput { e_tag: etag(&headers), checksum_type, ..Default::default() };
    Ok(with_checksums!(output, checksums(&headers)))
}
