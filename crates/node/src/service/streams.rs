//! The wait for a caller that streams its requests.

use std::time::Duration;

use tonic::Status;

const IDLE_TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// Waits for the next message of a stream that must go on.
pub async fn next<T>(
    message: impl Future<Output = Result<Option<T>, Status>>,
) -> Result<T, Status> {
    let message = tokio::time::timeout(IDLE_TIMEOUT, message).await;
    message
        .map_err(|_| Status::deadline_exceeded("the caller sent nothing for too long"))??
        .ok_or_else(ended_early)
}

pub fn ended_early() -> Status {
    Status::aborted("the stream ended early")
}
