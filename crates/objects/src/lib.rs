//! Put, get, copy, list and delete on byte streams, and the pools, records and pins behind them.
//!
//! It knows no protocol: a front end turns its own messages into these calls.
//!
//! A request's work ends when its future is dropped. A commit that is already on its way may still
//! land, but it is guarded by what it has read, and so never undoes a change that began later.
//!
//! Internal to Regrow: this crate's API may change in any release.

mod batcher;
mod blob_writer;
mod buffer;
mod complete;
mod copy;
mod delete;
mod delivery;
mod edit;
mod encryption;
mod get;
mod incoming;
mod list;
mod memory;
mod multipart;
mod objects;
mod open;
mod packer;
mod pins;
mod pools;
mod put;
mod read;
pub mod records;
mod request;
mod safety;
mod spool;
mod stripes;

pub use blob_writer::BlobWriter;
pub use complete::Staged;
pub use copy::PartCopy;
pub use delete::Deleted;
pub use encryption::{DataKey, Keyring, MasterKeys, Opener, Sealer};
pub use get::{Download, Get};
pub use incoming::{Body, Piece};
pub use list::{ColumnStatus, Page, Query, SegmentStatus, Stat};
pub use multipart::{StagedPart, Upload};
pub use objects::{Objects, Settings};
pub use open::OpenObject;
pub use pins::{Pins, publish_pins};
pub use pools::{PoolStatus, first_pool};
pub use read::SegmentRead;
pub use request::{Model, Receipt, Target};
pub use spool::Spools;
