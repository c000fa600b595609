//! The S3 front end: a bucket is a pool, and an object is the same as through gRPC.
//!
//! `front` checks each request's signature, rights and body. The crate s3s routes it, and reads and
//! writes XML. `operations` are what that calls.
//!
//! Internal to Regrow: this crate's API may change in any release.

mod checksum;
mod digests;
mod front;
mod keys;
mod operations;
mod query;
mod refusal;
mod server;
mod values;

pub use front::Traffic;
pub use keys::Keys;
pub use server::{Config, Server};
