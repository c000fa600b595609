//! The wait for a caller that streams its requests.

use std::time::Duration;

use tonic::Status;

/// Longer than a coordinator waits for a client, so that the coordinator decides.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// Waits for the next message of a stream that must go on.
pub async fn next<T>(
    message: impl Future<Output = Result<Option<T>, Status>>,
) -> Result<T, Status> {
    let message = tokio::time::timeout(IDLE_TIMEOUT, message).await;
    message
        .map_err(|_| Status::deadline_exceeded("the caller sent nothing for too long"))??
        .ok_or_else(|| Status::aborted("the stream ended early"))
}
