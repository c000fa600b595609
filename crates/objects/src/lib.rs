//! Put, get, list and delete on byte streams, and the pools, records and pins behind them.
//!
//! It knows no protocol: a front end turns its own messages into these calls.
//!
//! A request's work ends when its future is dropped. A commit that is already on its way may still
//! land, but it is guarded by what it has read, and so never undoes a change that began later.
//!
//! Internal to Regrow: this crate's API may change in any release.

mod batcher;
mod buffer;
mod delete;
mod delivery;
mod get;
mod incoming;
mod list;
mod memory;
mod multipart;
mod objects;
mod packer;
mod pins;
mod pools;
mod put;
mod read;
pub mod records;
mod spool;
mod stripes;
mod tags;
mod upload;
mod version;

pub use get::{Download, Get};
pub use incoming::{Body, Piece};
pub use list::{ColumnStatus, Page, Query, SegmentStatus, Stat};
pub use multipart::Staged;
pub use objects::{Objects, Settings};
pub use packer::{Item, Packed, Packer};
pub use pins::{Pins, publish_pins};
pub use pools::{PoolStatus, pool_record};
pub use put::{Put, Receipt};
pub use read::SegmentRead;
pub use spool::Spools;
pub use version::{Object, Version};
