//! Stops work in good order when the process is asked to end.

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

use crate::output::Interrupted;

/// Ends when the process is asked to stop. From this call on, those signals no longer kill it.
pub fn interruption() -> Result<impl Future<Output = ()> + Send + use<>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Drops `work` at a signal, so that it cleans up after itself.
pub async fn until_interrupted<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let interruption = interruption()?;
    tokio::select! {
        outcome = work => outcome,
        () = interruption => Err(Interrupted.into()),
    }
}
