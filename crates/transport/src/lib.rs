//! gRPC channels and listeners: TLS, tokens, flow control and byte counting. Also the HTTP port.
//!
//! Internal to Regrow: this crate's API may change in any release.

mod access;
mod access_log;
pub mod bulk;
mod call;
mod count;
mod descriptors;
mod dial;
mod error;
mod http;
mod http2;
mod issue;
mod listen;
mod metrics;
mod port;
mod secrets;
mod site;
mod text;
mod tls;
mod tokens;
mod url;
mod watchdog;
mod web;

use access::Role;
pub use access::Token;
pub use access_log::{Access, AccessLog};
pub use count::ByteCounter;
pub use descriptors::{most_drafts, most_spools, raise_limit as raise_descriptor_limit};
pub use dial::{Channel, Dialer, cause, check_health, is_unreachable};
pub use error::SetupError;
pub use http::{HttpBody, HttpPort};
pub use hyper::StatusCode;
pub use issue::{MASTER_KEYS_FILE, S3_KEYS_FILE, create_master_key, create_s3_key, create_secrets};
pub use listen::{Health, Listener, Security};
pub use metrics::{Latencies, Metric, Metrics};
pub use port::Caller;
pub use secrets::Secrets;
pub use site::{Document, Site};
pub use text::{read_pem, read_text};
pub use tls::Daemon;
pub use url::{COORDINATOR_PORT, Url};
pub use web::WebListener;
