//! Simulated time and chance. A task waits by saying when it wants to be polled again.

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

#[derive(Clone)]
pub struct Time(Arc<Mutex<State>>);

struct State {
    now: Duration,
    alarm: Option<Duration>,
    random: Rng,
    /// In a thousand calls. 0 once the faults have ended.
    mishap_rate: u64,
}

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

impl Time {
    pub fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let mishap_rate = random.choice([1, 5, 15, 40]).unwrap();
        Self(Arc::new(Mutex::new(State { now: ms(0), alarm: None, random, mishap_rate })))
    }

    pub fn now(&self) -> Duration {
        self.0.lock().now
    }

    pub fn advance_to(&self, now: Duration) {
        self.0.lock().now = now;
    }

    /// The earliest time that the task that was polled last is waiting for.
    pub fn take_alarm(&self) -> Duration {
        self.0.lock().alarm.take().expect("a task waits only for time")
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

    pub fn id<const BYTES: usize>(&self) -> [u8; BYTES] {
        std::array::from_fn(|_| self.below(256) as u8)
    }

    pub fn calm_down(&self) {
        self.0.lock().mishap_rate = 0;
    }

    pub fn is_calm(&self) -> bool {
        self.0.lock().mishap_rate == 0
    }

    /// Whether something goes wrong that does so `weight` times as often as the rarest.
    pub fn mishap(&self, weight: u64) -> bool {
        let mut state = self.0.lock();
        state.random.u64(..1000) < state.mishap_rate * weight
    }

    pub async fn sleep(&self, pause: Duration) {
        let end = self.now() + pause;
        let mut begun = false;
        let wait = std::future::poll_fn(|context| {
            let mut state = self.0.lock();
            if std::mem::replace(&mut begun, true) && state.now >= end {
                return Poll::Ready(());
            }
            state.alarm = Some(state.alarm.map_or(end, |alarm| alarm.min(end)));
            // A large join polls only those of its futures that have been woken.
            context.waker().wake_by_ref();
            Poll::Pending
        });
        wait.await
    }

    /// One way over the network.
    pub async fn travel(&self) {
        self.sleep(ms(self.below(if self.mishap(1) { 2000 } else { 8 }))).await
    }
}
