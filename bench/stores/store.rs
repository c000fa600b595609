//! What the benchmark asks of a store that keeps parity.

use std::fmt;

use futures::future::LocalBoxFuture;

/// Every store knows this key.
pub const ACCESS_KEY: &str = "bench";
pub const SECRET_KEY: &str = "bench-secret";

/// A store has one disk for each column.
#[derive(Clone, Copy)]
pub struct Shape {
    pub k: usize,
    pub r: usize,
}

impl Shape {
    pub fn disks(self) -> usize {
        self.k + self.r
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.k, self.r)
    }
}

pub struct Refill {
    pub seconds: f64,
    /// By the kernel's count, between all of the store's daemons.
    pub network_bytes: u64,
}

pub trait CodedStore {
    /// What the objects take on all disks. The store's own database is left out.
    fn disk_bytes(&self) -> u64;

    /// Swaps the first disk for an empty one, and has the store fill it.
    fn refill(&mut self) -> LocalBoxFuture<'_, Refill>;

    /// It stays away, and is not rebuilt.
    fn stop_second_disk(&mut self) -> LocalBoxFuture<'_, ()>;
}
