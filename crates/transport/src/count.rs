//! Counts the bytes that cross a socket.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::descriptors;

/// A count of bytes. Clones share it.
#[derive(Debug, Clone, Default)]
pub struct ByteCounter(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    total: AtomicU64,
    taken: AtomicU64,
}

impl ByteCounter {
    pub fn add(&self, bytes: u64) {
        self.0.total.fetch_add(bytes, Ordering::Relaxed);
    }

    pub fn total(&self) -> u64 {
        self.0.total.load(Ordering::Relaxed)
    }

    /// The bytes since the last call.
    pub fn take(&self) -> u64 {
        let total = self.total();
        total.saturating_sub(self.0.taken.fetch_max(total, Ordering::Relaxed))
    }
}

/// A socket that counts both directions. It sits below TLS, so records and handshakes count.
/// Every outgoing connection is one, and ends at its first write if descriptors are short.
pub(crate) struct Counted {
    pub socket: TcpStream,
    pub counter: ByteCounter,
}

impl Counted {
    fn count(&self, written: io::Result<usize>) -> Poll<io::Result<usize>> {
        Poll::Ready(written.inspect(|&bytes| self.counter.add(bytes as u64)))
    }
}

impl AsyncRead for Counted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(cx, buffer))?;
        self.counter.add((buffer.filled().len() - before) as u64);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Counted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &[u8],
    ) -> Poll<io::Result<usize>> {
        descriptors::check(&self.socket)?;
        let written = ready!(Pin::new(&mut self.socket).poll_write(cx, buffer));
        self.count(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        descriptors::check(&self.socket)?;
        let written = ready!(Pin::new(&mut self.socket).poll_write_vectored(cx, buffers));
        self.count(written)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
