//! Measures a real coordinator on a real PostgreSQL, with 1,000 nodes and a large catalog.
//! docs/performance.md gives the method.
//!
//! `cargo bench --bench large -- [NAME]... [COUNT]` runs `growth` and `fleet`, or those that are
//! named. COUNT is the number of objects in the largest catalog. It needs Linux.

mod commits;
mod contents;
mod fleet;
mod growth;
mod moving;
#[path = "../pairs.rs"]
mod pairs;
mod simulated;

use regrow_harness::{Postgres, Setup};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const BINARY: &str = env!("CARGO_BIN_EXE_regrow");
const NODES: usize = 1000;
const ZONES: usize = 10;
const OBJECTS: u64 = 10_000_000;

fn setup(postgres: &Postgres) -> Setup {
    Setup::new(BINARY, "6+2").by_default().sharing(&postgres.url(), 1)
}

/// With the settings that the manual recommends.
async fn database() -> Postgres {
    let mut postgres = Postgres::start().await;
    let primary = &mut postgres.primary;
    primary.shut_down();
    primary.settings.extend(["shared_buffers=4GB", "max_wal_size=8GB"].map(String::from));
    primary.start().await;
    postgres
}

fn mib(bytes: u64) -> u64 {
    bytes >> 20
}

#[tokio::main]
async fn main() {
    regrow_transport::raise_descriptor_limit();
    let arguments = Vec::from_iter(std::env::args().skip(1).filter(|it| !it.starts_with('-')));
    let (counts, names): (Vec<_>, Vec<_>) =
        arguments.iter().partition(|it| it.parse::<u64>().is_ok());
    let is_wanted = |name: &str| names.is_empty() || names.iter().any(|it| *it == name);
    if is_wanted("growth") {
        growth::up_to(counts.first().map_or(OBJECTS, |count| count.parse().unwrap())).await;
    }
    if is_wanted("fleet") {
        fleet::idle_and_in_repair().await;
    }
}
