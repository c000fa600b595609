//! Nodes as the data path sees them, and the ways in which they fail.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use regrow_transport::Url;
use regrow_types::{ColumnId, ColumnIndex, DiskId, Fence, Geometry, Invalid, NodeName, Zone};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};

/// How long a node that was slow is used only where no other will do.
const SHUN_TIME: Duration = Duration::from_secs(30);

/// Which calls a node knows. It rises with the releases.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level(pub u32);

impl Level {
    pub const TWO_DIGITS: Self = Self(1);
    pub const SLICES: Self = Self(1);
    /// It can read back a record of more than 64 KiB.
    pub const LONG_RECORDS: Self = Self(2);
    pub const WIDE: Self = Self(3);
    /// That of this release.
    pub const OWN: Self = Self::WIDE;
}

/// A node that was up when it was looked up.
#[derive(Debug)]
pub struct Peer {
    pub name: NodeName,
    pub disk: DiskId,
    pub url: Url,
    pub zone: Zone,
    pub level: Level,
    pub(crate) gone: CancellationToken,
    slow_at: Mutex<Option<Instant>>,
}

impl Peer {
    pub fn new(name: NodeName, disk: DiskId, url: Url, zone: Zone, level: Level) -> Arc<Self> {
        Arc::new(Self {
            name,
            disk,
            url,
            zone,
            level,
            gone: CancellationToken::new(),
            slow_at: Mutex::new(None),
        })
    }

    /// An earlier release would take a wide segment for a narrow one.
    pub fn can_hold(&self, geometry: Geometry) -> bool {
        !geometry.is_wide() || self.level >= Level::WIDE
    }

    /// Ends every wait for this node, now and later. A node that returns is a new `Peer`.
    pub fn set_gone(&self) {
        self.gone.cancel();
    }

    /// A node that has gone must be admitted again before it hears of the catalog, which may have
    /// gone back in time meanwhile.
    pub(crate) fn may_hear(&self, fence: Fence) -> Result<Fence, Failure> {
        if self.gone.is_cancelled() { Err(Failure::of_silence()) } else { Ok(fence) }
    }

    /// Whether it was too slow a moment ago, so that others should be preferred.
    pub fn is_shunned(&self) -> bool {
        self.slow_at.lock().is_some_and(|at| at.elapsed() < SHUN_TIME)
    }

    pub(crate) fn shun(&self) {
        *self.slow_at.lock() = Some(Instant::now());
    }

    /// Waits for `call` to this node, but no longer than `limit` or than the node is up.
    pub async fn wait<T, E: Into<Failure>>(
        &self,
        limit: Duration,
        call: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Failure> {
        tokio::select! {
            biased;
            answer = call => answer.map_err(Into::into),
            () = self.gone.cancelled() => Err(Failure::of_silence()),
            () = tokio::time::sleep(limit) => {
                self.shun();
                Err(Failure::new(FaultKind::Slow, format!("no answer within {limit:?}")))
            }
        }
    }
}

/// A column and the node that holds it, or is to.
#[derive(Debug, Clone)]
pub struct Holder {
    pub peer: Arc<Peer>,
    pub column: ColumnId,
}

impl Holder {
    pub fn index(&self) -> ColumnIndex {
        self.column.index.into()
    }

    pub(crate) fn fault(&self, failure: Failure) -> Fault {
        Fault { holder: self.clone(), kind: failure.kind, detail: failure.detail }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FaultKind {
    Unreachable,
    Slow,
    /// The node says that it does not have the column.
    Missing,
    /// The column fails a checksum, or the node sent wrong bytes for it.
    Damaged,
    Full,
    Refused,
}

/// What went wrong with a call. `detail` is safe to show.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{detail}")]
pub struct Failure {
    pub kind: FaultKind,
    pub detail: String,
}

impl Failure {
    fn of_silence() -> Self {
        Self::new(FaultKind::Unreachable, "it has fallen silent")
    }

    pub fn new(kind: FaultKind, detail: impl Into<String>) -> Self {
        Self { kind, detail: detail.into() }
    }
}

/// Of an answer that makes no sense.
impl From<Invalid> for Failure {
    fn from(error: Invalid) -> Self {
        Self::new(FaultKind::Refused, error.0)
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let kind = match status.code() {
            _ if regrow_transport::is_unreachable(&status) => FaultKind::Unreachable,
            Code::Unavailable => FaultKind::Unreachable,
            Code::NotFound => FaultKind::Missing,
            Code::DataLoss => FaultKind::Damaged,
            Code::ResourceExhausted => FaultKind::Full,
            _ => FaultKind::Refused,
        };
        Self::new(kind, regrow_transport::cause(&status))
    }
}

/// A failure, and whose it was.
#[derive(Debug, Clone)]
pub struct Fault {
    pub holder: Holder,
    pub kind: FaultKind,
    pub detail: String,
}

impl Fault {
    /// Whether the column itself is bad, so that trying again cannot help.
    pub fn is_loss(&self) -> bool {
        matches!(self.kind, FaultKind::Missing | FaultKind::Damaged)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node {}: {}", self.holder.peer.name, self.detail)
    }
}
