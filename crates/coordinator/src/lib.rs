//! The coordinator: wires the cluster's state, the objects and the maintenance together, and serves
//! them over gRPC, S3 and HTTP.
//!
//! Internal to Regrow: this crate's API may change in any release.

mod config;
mod credentials;
mod daemon;
mod grpc;
mod open;
mod parts;
mod status;
mod upgrade;
mod web;

pub use config::Config;
pub use credentials::{Credentials, KeyFile};
pub use daemon::Coordinator;
pub use open::{Offline, StartError};
pub use parts::{Parts, Settings};
pub use regrow_s3::Config as S3Config;
