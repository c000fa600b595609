//! gRPC channels and listeners: TLS, tokens, flow control and byte counting. Also the HTTP port.
//!
//! Internal to Regrow: this crate's API may change in any release.

mod access;
mod count;
mod descriptors;
mod dial;
mod gate;
mod issue;
mod listen;
mod metrics;
mod port;
mod secrets;
mod text;
mod web;

use std::time::Duration;

use access::Role;
pub use access::Token;
pub use count::ByteCounter;
pub use dial::{COORDINATOR_PORT, Channel, Dialer, Url, cause, check_health, is_unreachable};
pub use hyper::StatusCode;
pub use issue::create_secrets;
pub use listen::{Health, Listener, Security};
pub use metrics::Metrics;
use secrets::TlsFiles;
pub use secrets::{Daemon, Secrets};
pub use text::{read_pem, read_text};
pub use web::{Document, Site, WebListener};

/// What a receiver buffers for one stream that nobody reads.
const STREAM_WINDOW_BYTES: u32 = 1 << 20;
const STREAMS_PER_CONNECTION: u32 = 1024;
/// Above what all streams can buffer together, or a few unread ones would block the rest.
const CONNECTION_WINDOW_BYTES: u32 = (STREAMS_PER_CONNECTION + 64) * STREAM_WINDOW_BYTES;
const FRAME_BYTES: u32 = 256 << 10;
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(20);

/// A set-up that cannot work. The text gives the cause and the next step, and never a secret.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(String);
