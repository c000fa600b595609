//! Reads the messages of a put: a header, data and a trailer.

use std::sync::Arc;

use futures::{StreamExt, stream};
use regrow_catalog::Condition;
use regrow_catalog::rows::Labels;
use regrow_cluster::{Error, Result};
use regrow_objects::{Body, IDLE_TIMEOUT, Piece, Put};
use regrow_proto::PutRequest;
use regrow_proto::put_request::Part;
use regrow_types::{Invalid, limits};
use tonic::{Code, Status, Streaming};

use super::answer::pool_name;

/// Waits for the header. The rest is read as the body is.
pub async fn receive(mut messages: Streaming<PutRequest>) -> Result<(Put, Body)> {
    let first = tokio::time::timeout(IDLE_TIMEOUT, next_part(&mut messages)).await;
    let Part::Header(header) = first.map_err(|_| Error::Stalled)?? else {
        return Err(invalid("the first message must be the header"));
    };
    let key = header.key.parse()?;
    let request = Put {
        pool: pool_name(&header.pool)?,
        key,
        size: header.size,
        attributes: header.attributes,
        headers: Labels::new(),
        condition: Condition::None,
    };
    check_attributes(&request.attributes)?;
    let body = stream::unfold(messages, |mut messages| async {
        Some((next_piece(&mut messages).await, messages))
    });
    Ok((request, body.boxed()))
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

async fn next_piece(messages: &mut Streaming<PutRequest>) -> Result<Piece> {
    match next_part(messages).await? {
        Part::Header(_) => Err(invalid("there is a second header")),
        Part::Data(data) if data.len() > limits::PAYLOAD_BYTES => Err(too_large()),
        Part::Data(data) => Ok(Piece::Data(data)),
        Part::Trailer(trailer) => {
            Ok(Piece::End { checksum: trailer.checksum, headers: Labels::new() })
        }
    }
}

async fn next_part(messages: &mut Streaming<PutRequest>) -> Result<Part> {
    let status = match messages.message().await {
        Ok(Some(message)) => return message.part.ok_or_else(|| invalid("a message is empty")),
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
