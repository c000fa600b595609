//! Gathers the small puts and other changes that arrive while earlier ones are being written.
//!
//! A batch costs much the same whatever it holds. Clients that have just been answered are likely
//! to send more, so the next batch gives them a moment. A client that is alone never waits.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use regrow_catalog::Change;
use regrow_catalog::model::Place;
use regrow_catalog::rows::Pool;
use regrow_cluster::{Error, Result, to_completion};
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, timeout_at};

use crate::packer::{Item, Packed, Packer};

/// One batch uses the processor while the other waits for its syncs.
const WRITERS: usize = 2;
const BATCH_BYTES: u64 = 8 << 20;
/// A batch never waits for more changes than this, by which its fixed cost is well shared.
const ENOUGH_COMPANY: usize = 64;
/// Nor for longer than this, or than half the time that the batch before it took.
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

/// Changes without data never fail with a put that finds no room, and only deletes can use the
/// spare files of a full disk. So each kind has its own lane.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct LaneId {
    /// That of the pool's settings.
    pool: Place,
    has_data: bool,
    only_deletes: bool,
}

#[derive(Default)]
struct Lane {
    waiting: VecDeque<Request>,
    writers: usize,
    /// The changes in the batches that are being written.
    writing: usize,
    /// The last batch could not take all that were waiting, so more would be of no use.
    has_backlog: bool,
    company: Option<Company>,
    arrivals: Arc<Notify>,
}

/// What the next batch waits for.
#[derive(Clone, Copy)]
struct Company {
    changes: usize,
    until: Instant,
}

struct Request {
    item: Item,
    reply: oneshot::Sender<Result<Packed>>,
}

pub struct Batcher {
    packer: Packer,
    most_objects: usize,
    lanes: Mutex<HashMap<LaneId, Lane>>,
}

impl Batcher {
    pub fn new(packer: Packer, most_objects: usize) -> Arc<Self> {
        Arc::new(Self { packer, most_objects, lanes: Mutex::default() })
    }

    /// Returns once the change is safe on the nodes.
    pub async fn submit(
        self: &Arc<Self>,
        pool: &Pool,
        change: Change,
        data: Bytes,
    ) -> Result<Packed> {
        // The batch goes on for the others if this future is dropped, but leaves this change out.
        let waiting = Arc::new(());
        let requester = Some(Arc::downgrade(&waiting));
        let item = Item { change: Change { requester, ..change }, data };
        let most_bytes = self.packer.capacity_bytes(pool)?.min(BATCH_BYTES);
        let id = LaneId {
            pool: pool.place,
            has_data: !item.data.is_empty(),
            only_deletes: item.change.only_deletes(),
        };
        let (reply, answer) = oneshot::channel();
        {
            let mut lanes = self.lanes.lock();
            let lane = lanes.entry(id).or_default();
            // While a batch is stuck, clients that give up and retry must not pile their data up.
            lane.waiting.retain(|request| !request.reply.is_closed());
            lane.waiting.push_back(Request { item, reply });
            if lane.company.take_if(|company| lane.waiting.len() >= company.changes).is_some() {
                lane.arrivals.notify_waiters();
            }
            // More writers are needed only where a batch cannot take all that wait.
            let most_writers = WRITERS.max(lane.waiting.len() / self.most_objects);
            if lane.writers < most_writers {
                lane.writers += 1;
                tokio::spawn(self.clone().write_batches(id, Arc::new(pool.clone()), most_bytes));
            }
        }
        answer
            .await
            .unwrap_or_else(|_| Err(Error::Panicked("the write was interrupted".to_owned())))
    }

    async fn write_batches(self: Arc<Self>, id: LaneId, pool: Arc<Pool>, most_bytes: u64) {
        loop {
            self.wait_for_company(id).await;
            let Some(batch) = self.next_batch(id, most_bytes) else { return };
            let (items, replies): (Vec<_>, Vec<_>) =
                batch.into_iter().map(|request| (request.item, request.reply)).unzip();
            let started = Instant::now();
            let batcher = self.clone();
            let pool = pool.clone();
            // A panic fails its own batch, and no later one.
            let write = to_completion(async move { batcher.packer.write(&pool, items).await });
            let outcomes = write.await.unwrap_or_else(|error| vec![Err(error); replies.len()]);
            self.end_batch(id, replies.len(), started.elapsed());
            for (reply, outcome) in replies.into_iter().zip(outcomes) {
                reply.send(outcome).ok();
            }
        }
    }

    async fn wait_for_company(&self, id: LaneId) {
        let Some(arrivals) = self.lanes.lock().get(&id).map(|lane| lane.arrivals.clone()) else {
            return;
        };
        let arrival = arrivals.notified();
        let company = self.lanes.lock().get(&id).and_then(|lane| lane.company);
        if let Some(company) = company.filter(|company| company.until > Instant::now()) {
            timeout_at(company.until, arrival).await.ok();
        }
    }

    fn end_batch(&self, id: LaneId, changes: usize, time: Duration) {
        let mut lanes = self.lanes.lock();
        let Some(lane) = lanes.get_mut(&id) else { return };
        let clients = lane.writing + lane.waiting.len();
        let company = Company {
            changes: clients.min(ENOUGH_COMPANY).min(self.most_objects),
            until: Instant::now() + LONGEST_PAUSE.min(time / 2),
        };
        let is_worth_a_wait = !lane.has_backlog && lane.waiting.len() < company.changes;
        lane.company = is_worth_a_wait.then_some(company);
        lane.writing -= changes;
    }

    /// `None` ends the caller's turn as a writer.
    fn next_batch(&self, id: LaneId, most_bytes: u64) -> Option<Vec<Request>> {
        let mut lanes = self.lanes.lock();
        let lane = lanes.get_mut(&id)?;
        let mut batch = Vec::new();

        let mut bytes = 0;
        while batch.len() < self.most_objects
            && let Some(next) = lane.waiting.pop_front()
        {
            if next.reply.is_closed() {
                continue;
            }
            let length = next.item.data.len() as u64;
            if !batch.is_empty() && bytes + length > most_bytes {
                lane.waiting.push_front(next);
                break;
            }
            bytes += length;
            batch.push(next);
        }

        if !batch.is_empty() {
            lane.writing += batch.len();
            lane.has_backlog = !lane.waiting.is_empty();
            return Some(batch);
        }
        lane.writers -= 1;
        if lane.writers == 0 {
            lanes.remove(&id);
        }
        None
    }
}
