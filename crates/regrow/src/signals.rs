//! Stops work in good order when the process is asked to end, and hears when it is asked to reload.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use anyhow::Result;
use signal_hook::consts::{SIGINT, SIGTERM};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::output::Interrupted;

/// Set by the handler itself. The runtime hears of a signal only when one of its threads gets to it.
static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Whether a signal has come for [`until_interrupted`]. Linux runs the handler on the main thread
/// if it can, so on that thread this knows of every signal that has been sent.
pub fn was_interrupted() -> bool {
    INTERRUPTED.load(Ordering::SeqCst)
}

/// Ends when the process is asked to stop. From this call on, those signals no longer kill it.
pub fn interruption() -> Result<impl Future<Output = ()> + Send + use<>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// From this call on SIGHUP no longer kills the process, and one that comes early is kept.
pub fn hangups() -> Result<Signal> {
    Ok(signal(SignalKind::hangup())?)
}

/// Runs `reload`, which may block, after each hangup. Those that come meanwhile count as one.
pub fn reload_at(mut hangups: Signal, reload: impl Fn() + Clone + Send + 'static) {
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            if tokio::task::spawn_blocking(reload.clone()).await.is_ok() {
                tracing::info!("reloaded");
            }
        }
    });
}

/// Drops `work` at a signal, so that it cleans up after itself.
pub async fn until_interrupted<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, INTERRUPTED.clone())?;
    }
    let interruption = interruption()?;
    tokio::select! {
        outcome = work => {
            outcome.map_err(|error| if was_interrupted() { Interrupted.into() } else { error })
        }
        () = interruption => Err(Interrupted.into()),
    }
}
