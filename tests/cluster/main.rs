//! Whole clusters of real processes. One binary, so that it is linked once.

mod access;
mod backup;
mod calls;
mod capacity;
mod chaos;
mod commands;
mod compatibility;
#[cfg(target_os = "linux")]
mod connections;
mod dashboard;
mod demo;
#[cfg(feature = "etcd")]
mod etcd;
mod families;
mod faults;
mod flow;
mod golden;
mod history;
mod http;
#[cfg(target_os = "linux")]
mod intent;
mod limits;
mod load;
mod membership;
mod migration;
mod objects;
mod packs;
mod postgres;
mod protection;
mod ranges;
mod reload;
mod repair;
mod s3;
mod sharing;
#[cfg(target_os = "linux")]
mod soak;
mod steering;
mod stopping;
mod tools;
#[cfg(target_os = "linux")]
mod tutorial;
mod web;
mod wide;
mod zones;

use regrow_harness::Setup;

const BINARY: &str = env!("CARGO_BIN_EXE_regrow");
const MIB: usize = 1 << 20;

fn setup(code: &str) -> Setup {
    Setup::new(BINARY, code)
}
