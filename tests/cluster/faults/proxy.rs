//! Stands in front of a daemon, and makes it lie, crawl or vanish.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use regrow_harness::Cluster;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

const FRAME_HEADER_BYTES: usize = 9;
const DATA_FRAME: u8 = 0;

/// An HTTP/2 frame of this size carries a column's bytes, and its middle is among them.
const BULK_BYTES: usize = 8 << 10;

/// One of this size carries more of a slice's bytes than of all else.
const SLICE_BYTES: usize = 512;

const CRAWL_BYTES: usize = 1 << 10;
const CRAWL_PAUSE: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Behaviour {
    Faithful,
    /// Changes a byte in each bulk frame.
    Lying,
    /// Changes a byte in the frames of small slices too.
    LyingInSlices,
    /// Changes one byte, and is faithful from then on.
    LyingOnce,
    /// Passes bulk frames on at 4 KiB a second.
    Crawling,
    /// The first connection that has carried 1 MiB crawls for good, as TCP can after heavy losses.
    CrawlingOnce,
    /// Passes nothing in either direction, and closes nothing.
    Silent,
    /// Closes every new connection but those of this process, as a firewall between nodes would.
    OnlyFor(u32),
}

pub struct Proxy {
    address: SocketAddr,
    behaviour: watch::Sender<Behaviour>,
    carried_bytes: Arc<AtomicUsize>,
    _running: JoinSet<()>,
}

impl Proxy {
    pub async fn to(daemon: SocketAddr) -> Self {
        let listener = TcpListener::bind((daemon.ip(), 0)).await.unwrap();
        let address = listener.local_addr().unwrap();
        let behaviour = watch::Sender::new(Behaviour::Faithful);
        let shared = behaviour.clone();
        let carried_bytes = Arc::new(AtomicUsize::new(0));
        let counter = carried_bytes.clone();
        let mut running = JoinSet::new();
        running.spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                let (caller, _) = listener.accept().await.unwrap();
                connections.spawn(relay(caller, daemon, shared.clone(), counter.clone()));
            }
        });
        Self { address, behaviour, carried_bytes, _running: running }
    }

    /// Restarts a node so that all calls to it go through a new proxy.
    pub async fn before_node(cluster: &mut Cluster, name: &str) -> Self {
        let proxy = Self::to(cluster.node(name).address).await;
        cluster.stop_nodes(&[name]).await;
        cluster.node(name).set_flag("--advertise", &proxy.url());
        cluster.start_nodes(&[name]).await;
        proxy
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// In both directions.
    pub fn carried_bytes(&self) -> usize {
        self.carried_bytes.load(Ordering::Relaxed)
    }

    pub fn behaviour(&self) -> Behaviour {
        *self.behaviour.borrow()
    }

    pub fn set(&self, behaviour: Behaviour) {
        self.behaviour.send_replace(behaviour);
    }
}

async fn relay(
    caller: TcpStream,
    daemon: SocketAddr,
    behaviour: watch::Sender<Behaviour>,
    counter: Arc<AtomicUsize>,
) -> io::Result<()> {
    if let Behaviour::OnlyFor(process) = *behaviour.borrow()
        && !is_from(&caller, process)?
    {
        return Ok(());
    }
    let daemon = TcpStream::connect(daemon).await?;
    caller.set_nodelay(true).and(daemon.set_nodelay(true))?;
    let (from_caller, to_caller) = caller.into_split();
    let (from_daemon, to_daemon) = daemon.into_split();
    tokio::select! {
        ended = relay_requests(from_caller, to_daemon, &behaviour, &counter) => ended,
        ended = relay_answers(from_daemon, to_caller, &behaviour, &counter) => ended,
    }
}

/// Whether the other end of `caller` is a socket of `process`. It works only on Linux.
fn is_from(caller: &TcpStream, process: u32) -> io::Result<bool> {
    let ports = [caller.peer_addr()?, caller.local_addr()?].map(|it| format!(":{:04X}", it.port()));
    let descriptors = std::fs::read_dir(format!("/proc/{process}/fd"))?;
    let links: Vec<_> = descriptors.filter_map(|it| it.ok()?.path().read_link().ok()).collect();
    Ok(std::fs::read_to_string("/proc/net/tcp")?.lines().any(|line| {
        let fields: Vec<&str> = line.split_whitespace().collect();
        fields[1].ends_with(&ports[0])
            && fields[2].ends_with(&ports[1])
            && links.contains(&format!("socket:[{}]", fields[9]).into())
    }))
}

async fn outwait_silence(behaviour: &watch::Sender<Behaviour>) {
    behaviour.subscribe().wait_for(|now| *now != Behaviour::Silent).await.unwrap();
}

async fn relay_requests(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    behaviour: &watch::Sender<Behaviour>,
    counter: &AtomicUsize,
) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    while let count @ 1.. = from.read(&mut buffer).await? {
        outwait_silence(behaviour).await;
        counter.fetch_add(count, Ordering::Relaxed);
        to.write_all(&buffer[..count]).await?;
    }
    Ok(())
}

/// Works frame by frame, so that what it changes is still valid HTTP/2 and gRPC.
async fn relay_answers(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    behaviour: &watch::Sender<Behaviour>,
    counter: &AtomicUsize,
) -> io::Result<()> {
    let mut carried_bytes = 0;
    let mut is_stuck = false;
    loop {
        let mut frame = vec![0; FRAME_HEADER_BYTES];
        from.read_exact(&mut frame).await?;
        let length = u32::from_be_bytes([0, frame[0], frame[1], frame[2]]) as usize;
        frame.resize(FRAME_HEADER_BYTES + length, 0);
        from.read_exact(&mut frame[FRAME_HEADER_BYTES..]).await?;
        outwait_silence(behaviour).await;

        counter.fetch_add(frame.len(), Ordering::Relaxed);
        let bulk = frame[3] == DATA_FRAME && length >= BULK_BYTES;
        let now = || if bulk { *behaviour.borrow() } else { Behaviour::Faithful };
        let lies_in_slice = *behaviour.borrow() == Behaviour::LyingInSlices
            && frame[3] == DATA_FRAME
            && length >= SLICE_BYTES;
        if lies_in_slice || matches!(now(), Behaviour::Lying | Behaviour::LyingOnce) {
            frame[length / 2] ^= 1;
        }
        if now() == Behaviour::LyingOnce {
            behaviour.send_replace(Behaviour::Faithful);
        }
        carried_bytes += length;
        if now() == Behaviour::CrawlingOnce && carried_bytes > crate::MIB {
            behaviour.send_replace(Behaviour::Faithful);
            is_stuck = true;
        }
        let mut rest = &frame[..];
        while (is_stuck || now() == Behaviour::Crawling) && rest.len() > CRAWL_BYTES {
            to.write_all(&rest[..CRAWL_BYTES]).await?;
            rest = &rest[CRAWL_BYTES..];
            tokio::time::sleep(CRAWL_PAUSE).await;
        }
        to.write_all(rest).await?;
    }
}
