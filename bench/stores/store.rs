//! What the benchmark asks of a store.

use std::fmt;

use futures::future::LocalBoxFuture;

use crate::disks::{Disks, empty_the_page_cache};
use crate::namespace::loopback_bytes;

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

/// The kernel's counts of bytes.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    /// Between all daemons.
    pub network_bytes: u64,
    pub read_bytes: u64,
}

impl Traffic {
    pub fn so_far(disks: &Disks) -> Self {
        Self { network_bytes: loopback_bytes(), read_bytes: disks.read_bytes() }
    }

    pub fn since(disks: &Disks, before: Self) -> Self {
        let now = Self::so_far(disks);
        Self {
            network_bytes: now.network_bytes - before.network_bytes,
            read_bytes: now.read_bytes - before.read_bytes,
        }
    }
}

#[derive(Default)]
pub struct Refill {
    pub seconds: f64,
    pub traffic: Traffic,
}

pub trait Store {
    /// Where it serves S3.
    fn address(&self) -> String;

    fn empty_cache(&self) {
        empty_the_page_cache();
    }
}

/// A store that keeps parity.
pub trait CodedStore: Store {
    /// Whether its columns cross sockets.
    fn has_network(&self) -> bool {
        true
    }

    /// What the objects take on all disks. The store's own database is left out.
    fn disk_bytes(&self) -> u64;

    /// Swaps the first disk for an empty one, and has the store fill it on a cold cache.
    fn refill(&mut self) -> LocalBoxFuture<'_, Refill>;

    /// It stays away, and is not rebuilt.
    fn stop_second_disk(&mut self) -> LocalBoxFuture<'_, ()>;
}
