//! True time, and the one source of chance.

use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use regrow_cluster::Surroundings;

pub struct Time(Mutex<State>);

struct State {
    now: Duration,
    random: Rng,
    /// In a thousand calls.
    mishap_rate: u64,
    is_calm: bool,
}

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

impl Surroundings for Time {
    fn fill_randomly(&self, bytes: &mut [u8]) {
        self.fill(bytes)
    }

    fn unix_ms(&self) -> u64 {
        self.now().as_millis() as u64
    }
}

impl Time {
    pub fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let mishap_rate = random.choice([1, 2, 5, 15]).unwrap();
        Self(Mutex::new(State { now: ms(0), random, mishap_rate, is_calm: false }))
    }

    pub fn now(&self) -> Duration {
        self.0.lock().now
    }

    pub fn advance(&self, step: Duration) {
        self.0.lock().now += step;
    }

    pub fn below(&self, limit: u64) -> u64 {
        self.0.lock().random.u64(..limit)
    }

    pub fn pick<T: Clone>(&self, items: &[T]) -> T {
        items[self.below(items.len() as u64) as usize].clone()
    }

    pub fn shuffle<T>(&self, items: &mut [T]) {
        self.0.lock().random.shuffle(items)
    }

    pub fn fill(&self, bytes: &mut [u8]) {
        self.0.lock().random.fill(bytes)
    }

    pub fn id<const BYTES: usize>(&self) -> [u8; BYTES] {
        let mut id = [0; BYTES];
        self.fill(&mut id);
        id
    }

    /// While it is calm, no call is slow or lost.
    pub fn set_calm(&self, is_calm: bool) {
        self.0.lock().is_calm = is_calm;
    }

    /// Whether something goes wrong that does so `weight` times as often as the rarest.
    pub fn mishap(&self, weight: u64) -> bool {
        let mut state = self.0.lock();
        !state.is_calm && state.random.u64(..1000) < state.mishap_rate * weight
    }

    /// Waits on the clock of the calling coordinator, for up to `longest_ms`.
    pub async fn wait_up_to(&self, longest_ms: u64) {
        tokio::time::sleep(ms(1 + self.below(longest_ms))).await
    }

    /// One way over the network.
    pub async fn travel(&self) {
        self.wait_up_to(if self.mishap(1) { 2000 } else { 8 }).await
    }
}
