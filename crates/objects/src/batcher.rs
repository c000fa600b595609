//! Gathers the small puts, or the deletes, that arrive while earlier ones are being written.
//!
//! Nothing waits for company: a change that finds a writer free goes at once.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use regrow_catalog::rows::Pool;
use regrow_cluster::{Error, Result, to_completion};
use regrow_types::RecordId;
use tokio::sync::oneshot;

use crate::packer::{Item, Packed, Packer};

/// One batch uses the processor while the other waits for its syncs.
const WRITERS: usize = 2;
const BATCH_BYTES: u64 = 8 << 20;

/// Deletes have a lane of their own, so that they never fail with a put that finds no room.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct LaneId {
    /// The record of the pool's name.
    pool: RecordId,
    deletes: bool,
}

#[derive(Default)]
struct Lane {
    waiting: VecDeque<Request>,
    writers: usize,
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
    pub async fn submit(self: &Arc<Self>, pool: &Pool, item: Item) -> Result<Packed> {
        let most_bytes = self.packer.capacity_bytes(pool)?.min(BATCH_BYTES);
        let id = LaneId { pool: pool.record, deletes: item.proposal.entry.object.is_none() };
        let (reply, answer) = oneshot::channel();
        {
            let mut lanes = self.lanes.lock();
            let lane = lanes.entry(id).or_default();
            lane.waiting.push_back(Request { item, reply });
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
        while let Some(batch) = self.next_batch(id, most_bytes) {
            let batcher = self.clone();
            let pool = pool.clone();
            let write = async move {
                let (items, replies): (Vec<_>, Vec<_>) =
                    batch.into_iter().map(|request| (request.item, request.reply)).unzip();
                let outcomes = batcher.packer.write(&pool, items).await;
                for (reply, outcome) in replies.into_iter().zip(outcomes) {
                    reply.send(outcome).ok();
                }
                Ok(())
            };
            // A panic fails its own batch, whose replies are dropped, and no later one.
            to_completion(write).await.ok();
        }
    }

    /// `None` ends the caller's turn as a writer.
    fn next_batch(&self, id: LaneId, most_bytes: u64) -> Option<Vec<Request>> {
        let mut lanes = self.lanes.lock();
        let lane = lanes.get_mut(&id)?;
        let mut batch = Vec::new();
        let mut keys = HashSet::new();
        let mut repeats = Vec::new();
        let mut bytes = 0;
        while batch.len() < self.most_objects
            && let Some(next) = lane.waiting.pop_front()
        {
            let length = next.item.data.len() as u64;
            if !batch.is_empty() && bytes + length > most_bytes {
                lane.waiting.push_front(next);
                break;
            }
            if keys.insert(next.item.proposal.entry.key.clone()) {
                bytes += length;
                batch.push(next);
            } else {
                repeats.push(next);
            }
        }
        repeats.into_iter().rev().for_each(|repeat| lane.waiting.push_front(repeat));
        if !batch.is_empty() {
            return Some(batch);
        }
        lane.writers -= 1;
        if lane.writers == 0 {
            lanes.remove(&id);
        }
        None
    }
}
