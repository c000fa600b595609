//! The objects that every store gets, in rounds.

use std::cell::Cell;
use std::time::Instant;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use futures::future::join_all;
use md5::{Digest, Md5};
use regrow_harness::{data, eventually};

use crate::client::Connection;

pub const BUCKET: &str = "bench";

#[derive(Clone, Copy)]
pub struct Workload {
    pub name: &'static str,
    object_bytes: usize,
    /// In one round.
    objects: usize,
    connections: usize,
    /// Ceph pads each object to whole stripes, and repairs faster from long ones.
    pub ceph_stripe_unit_bytes: usize,
}

struct Object {
    path: String,
    data: Bytes,
    md5: String,
}

impl Workload {
    pub const LARGE: Self = Self {
        name: "large",
        object_bytes: 48 << 20,
        objects: 8,
        connections: 4,
        ceph_stripe_unit_bytes: 64 << 10,
    };
    pub const SMALL: Self = Self {
        name: "small",
        object_bytes: 16 << 10,
        objects: 512,
        connections: 32,
        ceph_stripe_unit_bytes: 4 << 10,
    };

    pub fn round_bytes(self) -> u64 {
        (self.objects * self.object_bytes) as u64
    }

    /// Stores the objects of `round`, and returns the seconds that it took.
    pub async fn put(self, address: &str, round: usize) -> f64 {
        self.time(address, round, async |connection, object| {
            connection.put(&object.path, object.data.clone(), Some(&object.md5)).await.unwrap()
        })
        .await
    }

    /// Fetches and compares the objects of `round`, and returns the seconds that it took.
    pub async fn get(self, address: &str, round: usize) -> f64 {
        self.time(address, round, async |connection, object| {
            connection.get_and_compare(&object.path, &object.data).await
        })
        .await
    }

    async fn time(
        self,
        address: &str,
        round: usize,
        request: impl AsyncFn(&mut Connection, &Object),
    ) -> f64 {
        let object = |number: usize| {
            let data = data((round * self.objects + number) as u64, self.object_bytes);
            let md5 = STANDARD.encode(Md5::digest(&data));
            Object { path: format!("/{BUCKET}/{round}/{number}"), data, md5 }
        };
        let objects: Vec<Object> = (0..self.objects).map(object).collect();
        // What a store has left unsynced must not be written in the other's time.
        rustix::fs::sync();
        let connections = join_all((0..self.connections).map(|_| Connection::open(address))).await;
        let next = Cell::new(0);
        let work = async |connection: Option<Connection>| {
            let mut connection = connection.expect("the store listens");
            while let Some(object) = objects.get(next.replace(next.get() + 1)) {
                request(&mut connection, object).await;
            }
        };
        let started = Instant::now();
        join_all(connections.into_iter().map(work)).await;
        started.elapsed().as_secs_f64()
    }
}

/// Waits until the store takes a put.
pub async fn create_bucket(address: &str) {
    for (path, body) in [(format!("/{BUCKET}"), ""), (format!("/{BUCKET}/first"), "1")] {
        let body = Bytes::from(body);
        eventually("the store takes a put", async || {
            Connection::open(address).await?.put(&path, body.clone(), None).await.ok()
        })
        .await
    }
}
