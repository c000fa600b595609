//! What the gRPC services share.

use tonic::{Response, Status};

use crate::error::Result;

pub type Answer<T> = std::result::Result<Response<T>, Status>;

/// Runs a change to its end even if the client hangs up, so that it is never left half made.
pub async fn to_completion<T: Send + 'static>(
    change: impl Future<Output = Result<T>> + Send + 'static,
) -> Answer<T> {
    Ok(Response::new(
        tokio::spawn(change).await.map_err(|error| Status::internal(error.to_string()))??,
    ))
}
