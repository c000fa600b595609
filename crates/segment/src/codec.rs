//! Codes and their compiled plans, kept for reuse, and the running of plans off the async threads.

use std::collections::HashMap;
use std::hash::Hash;
use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;
use regrow_codec::{Code, Error, Plan};
use regrow_types::{ColumnIndex, Geometry, Invalid, SegmentDescription, limits};
use tokio::runtime::{Handle, RuntimeFlavor};

use crate::disk_time;
use crate::room::Room;

/// Below this, handing work to another thread costs more than doing it.
const INLINE_BYTES: usize = 256 << 10;

const CACHED_CODES: usize = 64;
/// A plan's size follows l. With two nodes away, the segments of 10+4 have 182 patterns.
const CACHED_SUB_CHUNKS: usize = 16 << 10;
const CACHED_PLANS: RangeInclusive<usize> = 64..=512;

/// How a plan may get its columns.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Method {
    Decode,
    OneDigit,
    Cheapest,
}

/// A map that starts afresh when it is full. What is in use is soon made again.
#[derive(Debug)]
struct Cache<K, V> {
    entries: Mutex<HashMap<K, V>>,
    capacity: usize,
}

impl<K: Eq + Hash, V: Clone> Cache<K, V> {
    fn new(capacity: usize) -> Self {
        Self { entries: Mutex::default(), capacity }
    }

    fn get_or_make(&self, key: K, make: impl FnOnce() -> Result<V, Error>) -> Result<V, Error> {
        if let Some(value) = self.entries.lock().get(&key) {
            return Ok(value.clone());
        }
        let value = slowly(make)?;
        let mut entries = self.entries.lock();
        if entries.len() >= self.capacity {
            entries.clear();
        }
        entries.insert(key, value.clone());
        Ok(value)
    }
}

/// Does work of many milliseconds, in which this thread's other tasks must go on.
pub fn slowly<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|handle| handle.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

/// The codes that a daemon has met, by their stored form.
#[derive(Debug)]
pub struct Codecs {
    known: Cache<Vec<u8>, Arc<Codec>>,
    room: Room,
}

impl Default for Codecs {
    fn default() -> Self {
        Self { known: Cache::new(CACHED_CODES), room: Room::default() }
    }
}

impl Codecs {
    pub fn get(&self, stored: &[u8]) -> Result<Arc<Codec>, Invalid> {
        let make = || {
            let code = Code::from_bytes(stored)?;
            let plans =
                (CACHED_SUB_CHUNKS / code.l()).clamp(*CACHED_PLANS.start(), *CACHED_PLANS.end());
            Ok(Arc::new(Codec {
                encode: code.encode_plan(),
                code,
                stored: stored.to_vec(),
                plans: Cache::new(plans),
                room: self.room.clone(),
                wide_from_bytes: OnceLock::new(),
            }))
        };
        self.known.get_or_make(stored.to_vec(), make).map_err(|error| Invalid(error.to_string()))
    }

    pub fn layout(&self, description: SegmentDescription) -> Result<Layout, Invalid> {
        let codec = self.get(&description.code)?;
        let code = &codec.code;
        let geometry = description.geometry;
        if (code.n(), code.k(), code.l())
            != (description.checksums.len(), geometry.data_columns(), geometry.sub_chunks())
        {
            return Err(Invalid(format!(
                "the segment's layout does not fit its code {}",
                code.spec()
            )));
        }
        Ok(Layout { codec, description: Arc::new(description) })
    }
}

/// A code with its plans.
#[derive(Debug)]
pub struct Codec {
    pub code: Code,
    pub(crate) stored: Vec<u8>,
    pub(crate) encode: Plan,
    plans: Cache<(Method, Vec<ColumnIndex>, Vec<ColumnIndex>), Plan>,
    pub(crate) room: Room,
    wide_from_bytes: OnceLock<Option<u64>>,
}

impl Codec {
    /// The layout of a full segment of about `segment_bytes`.
    pub fn full_geometry(&self, segment_bytes: u64) -> Geometry {
        Geometry::full(self.code.n(), self.code.k(), self.code.l(), segment_bytes)
    }

    /// The same for a segment that a rewrite makes, before it is widened.
    pub fn settled_geometry(&self, segment_bytes: u64) -> Geometry {
        Geometry::settled(self.code.n(), self.code.k(), self.code.l(), segment_bytes)
    }

    /// The least data for which a segment should be wide. `None` if it never should.
    pub fn wide_from_bytes(&self) -> Option<u64> {
        let find = || {
            let plans = disk_time::repair_plans(&self.code).ok()?;
            disk_time::wide_from_bytes(&plans, self.settled_geometry(limits::SEGMENT_BYTES))
        };
        let known = self.wide_from_bytes.get().copied();
        known.unwrap_or_else(|| slowly(|| *self.wide_from_bytes.get_or_init(find)))
    }

    /// The bytes of all columns of the first, and so the largest, stripe.
    pub fn stripe_bytes(&self, geometry: Geometry) -> usize {
        self.code.n() * geometry.column_stripe_bytes(0)
    }

    pub(crate) fn plan(
        &self,
        wanted: &[ColumnIndex],
        available: &[ColumnIndex],
        method: Method,
    ) -> Result<Plan, Error> {
        self.plans.get_or_make((method, wanted.to_vec(), available.to_vec()), || match method {
            Method::Decode => self.code.decode_plan(wanted, available),
            Method::OneDigit => self.code.repair_plan(wanted, available),
            Method::Cheapest => self.code.cheapest_plan(wanted, available),
        })
    }
}

/// A written segment, with a code that fits it.
#[derive(Debug, Clone)]
pub struct Layout {
    pub codec: Arc<Codec>,
    pub description: Arc<SegmentDescription>,
}

impl Layout {
    pub fn geometry(&self) -> Geometry {
        self.description.geometry
    }
}

/// Runs `plan` on one stripe. The inputs must have the lengths that the plan asks for.
pub(crate) fn run(plan: &Plan, inputs: &[Bytes], column_bytes: usize) -> Vec<Bytes> {
    let mut outputs = vec![vec![0; column_bytes]; plan.targets().len()];
    let inputs: Vec<&[u8]> = inputs.iter().map(AsRef::as_ref).collect();
    let mut slices: Vec<&mut [u8]> = outputs.iter_mut().map(AsMut::as_mut).collect();
    plan.run(&inputs, &mut slices, &mut plan.scratch()).expect("lengths are checked on arrival");
    outputs.into_iter().map(Bytes::from).collect()
}

/// Does `work`, which touches about `bytes`, where it cannot hold up other requests.
pub(crate) async fn compute<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if bytes <= INLINE_BYTES {
        return work();
    }
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and will drop this task.
        Err(_) => std::future::pending().await,
    }
}
