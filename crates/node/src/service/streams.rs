//! The streams of requests and answers that the calls have in common.

use std::time::Duration;

use futures::stream::BoxStream;
use tonic::{Status, Streaming};

/// Longer than a coordinator waits for a client, so that the coordinator decides.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15 * 60);

pub type Answers<T> = BoxStream<'static, Result<T, Status>>;

/// The next message of a stream that must go on.
pub async fn next<T>(stream: &mut Streaming<T>) -> Result<T, Status> {
    let message = tokio::time::timeout(IDLE_TIMEOUT, stream.message()).await;
    message
        .map_err(|_| Status::deadline_exceeded("the caller sent nothing for too long"))??
        .ok_or_else(|| Status::aborted("the stream ended early"))
}
