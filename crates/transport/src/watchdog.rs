//! Ends a connection whose other end gives no sign of life.
//!
//! HTTP/2's pings cannot tell that. On a slow link the answer waits behind megabytes of data.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

/// A server sends pings, so a connection that works is never silent for this long.
pub const LONGEST_SILENCE: Duration = Duration::from_secs(30);

/// Linux would take megabytes for a slow peer. They would cost its memory, and hide the peer's pace.
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
pub fn limit_unsent_bytes(socket: &TcpStream) {
    // The socket works without it.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(socket).set_tcp_notsent_lowat(128 << 10).ok();
}

pub struct Watchdog<S> {
    socket: S,
    /// When a byte last arrived, or a full socket had room again.
    alive_at: Instant,
    is_full: bool,
    patience: Duration,
    alarm: Pin<Box<Sleep>>,
}

impl<S> Watchdog<S> {
    pub fn new(socket: S, patience: Duration) -> Self {
        let alarm = Box::pin(sleep(patience));
        Self { socket, alive_at: Instant::now(), is_full: false, patience, alarm }
    }

    fn note<T>(&mut self, written: Poll<T>) -> Poll<T> {
        if std::mem::replace(&mut self.is_full, written.is_pending()) && written.is_ready() {
            self.alive_at = Instant::now();
        }
        written
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watchdog<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Poll::Ready(outcome) = Pin::new(&mut self.socket).poll_read(cx, buffer) {
            self.alive_at = Instant::now();
            return Poll::Ready(outcome);
        }
        loop {
            ready!(self.alarm.as_mut().poll(cx));
            let Some(left) =
                self.patience.checked_sub(self.alive_at.elapsed()).filter(|left| !left.is_zero())
            else {
                let cause = format!("no sign of life for {:?}", self.patience);
                return Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, cause)));
            };
            self.alarm.set(sleep(left));
        }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watchdog<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write(cx, buffer);
        self.note(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write_vectored(cx, buffers);
        self.note(written)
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

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex, split};

    use super::*;

    const STEP: Duration = Duration::from_secs(25);

    #[tokio::test(start_paused = true)]
    async fn a_connection_lasts_while_bytes_move_either_way_and_no_longer() {
        let (near, mut far) = duplex(4);
        let (mut reading, mut writing) = split(Watchdog::new(near, LONGEST_SILENCE));
        let started = Instant::now();
        let slow_peer = async {
            for step in 0..8 {
                sleep(STEP).await;
                match step < 4 {
                    true => drop(far.read_u8().await.unwrap()),
                    false => far.write_u8(0).await.unwrap(),
                }
            }
        };
        let mut received = Vec::new();
        let (_, written, read) =
            tokio::join!(slow_peer, writing.write_all(&[0; 8]), reading.read_to_end(&mut received));
        written.unwrap();
        assert_eq!(read.unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert_eq!(started.elapsed(), 8 * STEP + LONGEST_SILENCE);
    }
}
