//! Keeps a figure for `status` that is costly to work out, so that no caller has to wait for long.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use regrow_catalog::{Catalog, Revision};
use regrow_cluster::{Result, to_completion};
use tokio::time::{Instant, timeout};

/// The background rests this many times as long as it has worked.
const REST_FACTOR: u32 = 20;
const SHORTEST_REST: Duration = Duration::from_secs(1);
/// How long a caller waits for a new figure.
const PATIENCE: Duration = Duration::from_millis(100);
/// A figure that has been due for this long is not given any more.
const OUTDATED_AFTER: Duration = Duration::from_secs(120);

#[derive(Clone, Copy)]
struct Last<T> {
    figure: T,
    revision: Revision,
    next: Instant,
}

pub struct Estimate<T> {
    last: Arc<Mutex<Option<Last<T>>>>,
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl<T: Copy + Send + 'static> Estimate<T> {
    pub fn new() -> Self {
        Self { last: Arc::default(), turn: Arc::default() }
    }

    pub fn invalidate(&self) {
        *self.last.lock() = None;
    }

    /// Unless the `work` is cheap, it is done in the background, and the caller gets the last figure.
    pub async fn get(
        &self,
        catalog: &Catalog,
        is_cheap: bool,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<Option<T>> {
        let revision = catalog.revision().await?;
        let last = *self.last.lock();
        let figure = last.map(|last| last.figure);
        let is_resting = |last: Last<T>| !is_cheap && Instant::now() < last.next;
        if last.is_some_and(|last| last.revision == revision || is_resting(last)) {
            return Ok(figure);
        }
        let figure = figure.filter(|_| last.is_some_and(|it| it.next.elapsed() < OUTDATED_AFTER));
        let turn = match self.turn.clone().try_lock_owned() {
            Ok(turn) => turn,
            Err(_) if is_cheap => self.turn.clone().lock_owned().await,
            Err(_) => return Ok(figure),
        };
        let place = self.last.clone();
        let renewal = async move {
            let (_turn, started) = (turn, Instant::now());
            let figure = work.await?;
            let next = Instant::now() + SHORTEST_REST.max(REST_FACTOR * started.elapsed());
            *place.lock() = Some(Last { figure, revision, next });
            Ok(Some(figure))
        };
        if is_cheap {
            return renewal.await;
        }
        timeout(PATIENCE, to_completion(renewal)).await.unwrap_or(Ok(figure))
    }
}

#[cfg(test)]
mod tests {
    use regrow_catalog::store::MemoryStore;

    use super::*;

    #[tokio::test]
    async fn the_last_figure_stands_in_for_a_slow_one_until_it_is_outdated() {
        let catalog = Catalog::new(Arc::new(MemoryStore::default()));
        let revision = catalog.revision().await.unwrap() + 1;
        for (age, expected) in [(Duration::ZERO, Some(1)), (OUTDATED_AFTER, None)] {
            let next = Instant::now() - age;
            let estimate = Estimate::new();
            *estimate.last.lock() = Some(Last { figure: 1, revision, next });
            let figure = estimate.get(&catalog, false, std::future::pending()).await;
            assert_eq!(figure.unwrap(), expected);
        }
    }
}
