//! The `regrow.v1` protocol, compiled, and its conversions to and from domain types.
//!
//! Internal to Regrow: the `.proto` files are the stable interface, and this crate's API may
//! change in any release.

mod convert;

pub use convert::{invalid, required};

tonic::include_proto!("regrow.v1");

/// The encoded `FileDescriptorSet`, for the reflection service.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
