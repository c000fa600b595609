//! The HTTP/2 settings that both ends of a gRPC connection use.

use std::time::Duration;

/// What a receiver buffers for one stream that nobody reads.
pub const STREAM_WINDOW_BYTES: u32 = 1 << 20;
pub const STREAMS_PER_CONNECTION: u32 = 1024;
/// Above what all streams can buffer together, or a few unread ones would block the rest.
pub const CONNECTION_WINDOW_BYTES: u32 = (STREAMS_PER_CONNECTION + 64) * STREAM_WINDOW_BYTES;
/// Each frame takes a system call or two, and a buffer of its own.
pub const FRAME_BYTES: u32 = STREAM_WINDOW_BYTES;
/// A frame is held until all of it has come, which takes long with a slow client.
pub const CLIENT_FRAME_BYTES: u32 = 128 << 10;

/// Pings only keep a sound connection from being silent. The watchdog ends one that is.
pub const PING_INTERVAL: Duration = Duration::from_secs(10);
pub const PING_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);
