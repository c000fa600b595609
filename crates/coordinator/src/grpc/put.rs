//! Reads the messages of a put: a header, data and a trailer.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::model::Labels;
use regrow_cluster::{Error, Result};
use regrow_objects::{Body, Model, Piece, Target};
use regrow_proto::PutRequest;
use regrow_proto::put_request::Part;
use regrow_transport::bulk::{Inbound, Received};
use regrow_types::{Invalid, limits};
use tonic::{Code, Status};

use super::answer::subject;

/// Waits for the header. The rest is read as the body is.
pub async fn receive(
    mut messages: Inbound<PutRequest>,
    stall_timeout: Duration,
) -> Result<(Target, Model, Option<u64>, Body)> {
    let first = tokio::time::timeout(stall_timeout, next(&mut messages)).await;
    let Some(Part::Header(header)) = first.map_err(|_| Error::Stalled)??.fields.part else {
        return Err(invalid("the first message must be the header"));
    };
    let (pool, key) = subject(&header.pool, &header.key)?;
    check_attributes(&header.attributes)?;
    let model = Model { attributes: header.attributes, ..Model::default() };
    messages.split_payloads();
    let body = stream::unfold(messages, |mut messages| async {
        Some((next(&mut messages).await.and_then(pieces), messages))
    });
    let body = body.map_ok(|pieces| stream::iter(pieces).map(Ok)).try_flatten().boxed();
    Ok((Target::new(pool, key), model, header.size, body))
}

fn check_attributes(attributes: &Labels) -> Result<()> {
    let count = attributes.len();
    let bytes: usize = attributes.iter().map(|(name, value)| name.len() + value.len()).sum();
    if count > limits::ATTRIBUTE_COUNT || bytes > limits::ATTRIBUTE_BYTES {
        return Err(invalid(&format!(
            "an object has at most {} attributes of {} bytes in all, and this one has {count} of {bytes}",
            limits::ATTRIBUTE_COUNT,
            limits::ATTRIBUTE_BYTES
        )));
    }
    Ok(())
}

fn pieces(message: Received<PutRequest>) -> Result<Vec<Piece>> {
    match (message.fields.part, message.payload) {
        (Some(Part::Header(_)), _) => Err(invalid("there is a second header")),
        (Some(Part::Trailer(trailer)), _) => {
            Ok(vec![Piece::End { checksum: trailer.checksum, headers: Labels::new() }])
        }
        (_, Some(data)) if data.len() > limits::PAYLOAD_BYTES => Err(too_large()),
        (_, Some(data)) => Ok(data.into_iter().map(Piece::Data).collect()),
        (_, None) => Err(invalid("a message is empty")),
    }
}

async fn next(messages: &mut Inbound<PutRequest>) -> Result<Received<PutRequest>> {
    let status = match messages.next().await {
        Ok(Some(message)) => return Ok(message),
        // A cancelled call looks just like one that has ended, which is why there is a trailer.
        Ok(None) => Status::aborted("the upload ended without its trailer; nothing was stored"),
        Err(status) if status.code() == Code::OutOfRange => return Err(too_large()),
        Err(status) => status,
    };
    Err(Error::Client(Arc::new(status)))
}

fn invalid(message: &str) -> Error {
    Invalid(format!("{message}; nothing was stored")).into()
}

fn too_large() -> Error {
    Error::Exhausted(
        "a message is above the limit of 4 MiB; send the data in smaller pieces".to_owned(),
    )
}
