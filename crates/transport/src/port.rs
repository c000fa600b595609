//! A listening socket that limits its connections.
//!
//! When it is full, the connection that has been idle for longest makes way for a new one. Clients
//! may keep only a part of it busy, so a daemon always gets in.

use std::collections::HashMap;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tonic::transport::server::{Connected, TcpConnectInfo};

use crate::{descriptors, watchdog};

/// How long running requests get to finish at shutdown.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);
/// How long a connection is safe before its first call and after a client's last.
const CLIENT_GRACE: Duration = Duration::from_secs(1);
/// Far above the time between two heartbeats.
const DAEMON_GRACE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);

pub struct Port {
    socket: TcpListener,
    table: Arc<Table>,
    accepted: u64,
}

struct Table {
    capacity: fn() -> usize,
    open: Mutex<HashMap<u64, Usage>>,
    closed: Notify,
    complained_at: Mutex<Option<Instant>>,
}

struct Usage {
    calls: usize,
    has_called: bool,
    safe_until: Instant,
    eviction: Arc<Eviction>,
}

impl Usage {
    fn is_idle(&self, now: Instant) -> bool {
        self.calls == 0 && now >= self.safe_until
    }

    fn is_busy(&self, now: Instant) -> bool {
        self.has_called && !self.is_idle(now)
    }
}

#[derive(Default)]
struct Eviction {
    is_ordered: AtomicBool,
    waker: AtomicWaker,
}

impl Eviction {
    fn order(&self) {
        self.is_ordered.store(true, Ordering::Release);
        self.waker.wake();
    }

    fn is_ordered(&self) -> bool {
        self.is_ordered.load(Ordering::Acquire)
    }
}

impl Table {
    fn complain(&self, cause: &dyn std::fmt::Display) {
        let mut last = self.complained_at.lock();
        if last.is_none_or(|at| at.elapsed() >= COMPLAINT_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!(%cause, "turning connections away");
        }
    }

    /// Closes the connection that has been idle for longest, if any is, and waits for a change.
    async fn make_room(&self) {
        let closed = self.closed.notified();
        {
            let open = self.open.lock();
            let now = Instant::now();
            let idle =
                open.values().filter(|usage| usage.is_idle(now) && !usage.eviction.is_ordered());
            if let Some(usage) = idle.min_by_key(|usage| usage.safe_until) {
                usage.eviction.order();
            }
        }
        tokio::time::timeout(RETRY_PAUSE, closed).await.ok();
    }
}

impl Port {
    pub fn new(socket: TcpListener, capacity: fn() -> usize) -> Self {
        let table = Table {
            capacity,
            open: Mutex::default(),
            closed: Notify::new(),
            complained_at: Mutex::default(),
        };
        Self { socket, table: Arc::new(table), accepted: 0 }
    }

    /// Runs `converse` for each connection until `stop`. Then the socket closes, and what still
    /// runs gets some time to end. To drop this future ends all connections.
    pub async fn serve<F: Future<Output = ()> + Send + 'static>(
        mut self,
        stop: &CancellationToken,
        converse: impl Fn(Connection) -> F,
    ) {
        let mut connections = JoinSet::new();
        while let Some(connection) = stop.run_until_cancelled(self.accept()).await {
            connections.spawn(converse(connection));
            while connections.try_join_next().is_some() {}
        }
        drop(self);
        let ended = async { while connections.join_next().await.is_some() {} };
        tokio::time::timeout(SHUTDOWN_GRACE, ended).await.ok();
    }

    /// The next connection, once there is room for it. It waits out errors.
    async fn accept(&mut self) -> Connection {
        let socket = loop {
            let accepted = self.socket.accept().await.map(|(socket, _)| socket);
            descriptors::read_limit();
            match accepted.and_then(|socket| descriptors::check(&socket).map(|()| socket)) {
                Ok(socket) if socket.set_nodelay(true).is_ok() => break socket,
                // Its caller has hung up already.
                Ok(_) => {}
                Err(error) => {
                    self.table.complain(&error);
                    self.table.make_room().await;
                }
            }
        };
        let capacity = (self.table.capacity)();
        while self.table.open.lock().len() >= capacity {
            self.table.complain(&format_args!("{capacity} are open, which is the limit"));
            self.table.make_room().await;
        }

        self.accepted += 1;
        let eviction = Arc::<Eviction>::default();
        let safe_until = Instant::now() + CLIENT_GRACE;
        let usage = Usage { calls: 0, has_called: false, safe_until, eviction: eviction.clone() };
        self.table.open.lock().insert(self.accepted, usage);
        let caller =
            Caller { table: self.table.clone(), number: self.accepted, tcp: socket.connect_info() };
        Connection { socket, caller, eviction }
    }
}

/// What a call knows of its connection.
#[derive(Clone)]
pub struct Caller {
    table: Arc<Table>,
    number: u64,
    pub tcp: TcpConnectInfo,
}

impl Caller {
    /// The error says why the client is turned away.
    pub fn begin_client_call(&self) -> Result<Call, String> {
        let mut open = self.table.open.lock();
        let now = Instant::now();
        let most = (self.table.capacity)() * 3 / 4;
        let is_newcomer = !open.get(&self.number).is_some_and(|usage| usage.is_busy(now));
        let count_busy = || open.values().filter(|usage| usage.is_busy(now)).count();
        if is_newcomer && open.len() > most && count_busy() >= most {
            let cause = format!("the daemon is busy with {most} connections, which is its limit");
            self.table.complain(&cause);
            return Err(format!("{cause}. Try again, or raise its limit of open files"));
        }
        Ok(self.begin(&mut open, CLIENT_GRACE))
    }

    pub fn begin_daemon_call(&self) -> Call {
        self.begin(&mut self.table.open.lock(), DAEMON_GRACE)
    }

    fn begin(&self, open: &mut HashMap<u64, Usage>, grace: Duration) -> Call {
        if let Some(usage) = open.get_mut(&self.number) {
            usage.calls += 1;
            usage.has_called = true;
        }
        Call { caller: self.clone(), grace }
    }
}

/// Keeps its connection open.
pub struct Call {
    caller: Caller,
    grace: Duration,
}

impl Drop for Call {
    fn drop(&mut self) {
        if let Some(usage) = self.caller.table.open.lock().get_mut(&self.caller.number) {
            usage.calls -= 1;
            usage.safe_until = Instant::now() + self.grace;
        }
    }
}

pub struct Connection {
    socket: TcpStream,
    caller: Caller,
    eviction: Arc<Eviction>,
}

impl Connection {
    pub fn caller(&self) -> Caller {
        self.caller.clone()
    }

    pub fn limit_unsent_bytes(&self) {
        watchdog::limit_unsent_bytes(&self.socket);
    }

    /// The socket, unless the connection has to make way.
    fn socket(&mut self, cx: &Context<'_>) -> io::Result<Pin<&mut TcpStream>> {
        self.eviction.waker.register(cx.waker());
        if self.eviction.is_ordered() {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        Ok(Pin::new(&mut self.socket))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.caller.table.open.lock().remove(&self.caller.number);
        self.caller.table.closed.notify_waiters();
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.socket(cx)?.poll_read(cx, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.socket(cx)?.poll_write(cx, buffer)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.socket(cx)?.poll_write_vectored(cx, buffers)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket(cx)?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket(cx)?.poll_shutdown(cx)
    }
}
