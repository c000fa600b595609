//! Tells a coordinator that this node lives, and learns its epoch.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use regrow_proto::HeartbeatRequest;
use regrow_proto::membership_client::MembershipClient;
use regrow_segment::Level;
use regrow_transport::{ByteCounter, Dialer, Url, cause};
use regrow_types::{Fence, SessionId, Zone};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};

use crate::Error;
use crate::disk::{Disk, blocking};
use crate::files::Kind;

const FIRST_INTERVAL: Duration = Duration::from_millis(200);
/// The longest pause while no coordinator answers, so that one that starts hears the node soon.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// A revision that only a heartbeat has brought is saved this often. A write saves its own at once.
const SAVE_INTERVAL: Duration = Duration::from_secs(30);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
const LEAVE_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Heartbeater {
    pub disk: Arc<Disk>,
    pub session: SessionId,
    pub url: Url,
    pub zone: Zone,
    pub dialer: Dialer,
    /// The coordinators that have not refused the node. `None` once any has admitted it.
    pub undecided: Mutex<Option<HashSet<Url>>>,
    /// Sentences for `status` to show after "node NAME: ". It is called for each heartbeat, so it
    /// must not wait for a disk.
    pub warnings: Box<dyn Fn() -> Vec<String> + Send + Sync>,
}

impl Heartbeater {
    /// Beats until `stop`, or until the last coordinator refuses a node that none has admitted. A
    /// node that has served must outlast a coordinator that comes back confused.
    pub async fn beat(&self, coordinator: &Url, stop: &CancellationToken) -> Result<(), Error> {
        // A connection of its own, so that heartbeats never queue behind columns.
        let connect =
            || self.dialer.channel(coordinator, ByteCounter::default()).map(MembershipClient::new);
        let mut client = connect()?;
        let mut interval = FIRST_INTERVAL;
        let mut admitted = false;
        let mut last_report = String::new();
        let mut saving: Option<tokio::task::JoinHandle<()>> = None;
        let mut saved_at = Instant::now();
        loop {
            let started = Instant::now();
            let Some(answer) = stop
                .run_until_cancelled(timeout(ANSWER_TIMEOUT, client.heartbeat(self.request(false))))
                .await
            else {
                break;
            };
            if answer.is_err() {
                client = connect()?;
            }
            let report = match answer.unwrap_or_else(|_| Err(Status::unavailable("no answer"))) {
                Ok(response) => {
                    let response = response.into_inner();
                    interval = Duration::from_millis(response.interval_ms.clamp(10, 10_000).into());
                    match response.fence.and_then(|fence| Fence::try_from(fence).ok()) {
                        Some(fence) => {
                            admitted = true;
                            *self.undecided.lock() = None;
                            // Not awaited: a busy disk must not make the node look dead.
                            if saving.as_ref().is_none_or(|task| task.is_finished()) {
                                let is_due = saved_at.elapsed() >= SAVE_INTERVAL;
                                saved_at = if is_due { Instant::now() } else { saved_at };
                                saving =
                                    Some(tokio::spawn(adopt(self.disk.clone(), fence, is_due)));
                            }
                            Ok(())
                        }
                        None => Err("the coordinator waits for `regrow recover`".to_owned()),
                    }
                }
                Err(status) if is_refusal(&status) && self.note_refusal(coordinator) => {
                    return Err(Error::Refused {
                        coordinator: coordinator.clone(),
                        cause: cause(&status),
                    });
                }
                Err(status) => Err(format!(
                    "{}; check --coordinator and --secrets if this lasts",
                    cause(&status)
                )),
            };
            let pause = if report.is_ok() { interval } else { interval.min(RETRY_INTERVAL) };
            let text = format!("{report:?}");
            if std::mem::replace(&mut last_report, text) != last_report {
                match report {
                    Ok(()) => tracing::info!(%coordinator, "in touch with the coordinator"),
                    Err(cause) => {
                        tracing::warn!(%coordinator, %cause, "not admitted by the coordinator; trying again")
                    }
                }
            }
            stop.run_until_cancelled(sleep_until(started + pause)).await;
        }
        if admitted {
            // If this is lost, the coordinator notices the silence a few seconds later.
            timeout(LEAVE_TIMEOUT, client.heartbeat(self.request(true))).await.ok();
        }
        Ok(())
    }

    /// Returns whether every coordinator has now refused the node, and none has ever admitted it.
    fn note_refusal(&self, coordinator: &Url) -> bool {
        let mut undecided = self.undecided.lock();
        let Some(undecided) = undecided.as_mut() else { return false };
        let is_new = undecided.remove(coordinator);
        is_new && undecided.is_empty()
    }

    fn request(&self, leaving: bool) -> HeartbeatRequest {
        let identity = &self.disk.identity;
        let usage = self.disk.space.usage().unwrap_or_default();
        let problem = self.disk.health.problem();
        HeartbeatRequest {
            name: identity.name().into(),
            disk: identity.disk().0.to_vec(),
            session: self.session.0.to_vec(),
            url: self.url.to_string(),
            zone: (&self.zone).into(),
            seen: identity.seen().map(Into::into),
            used_bytes: usage.used_bytes,
            free_bytes: usage.free_bytes,
            reserved_bytes: usage.reserved_bytes,
            capacity_bytes: usage.capacity_bytes,
            findings: self.disk.findings(),
            leaving,
            unreadable: problem.as_ref().is_some_and(|problem| problem.unreadable),
            problem: problem.map(|problem| problem.text).unwrap_or_default(),
            inodes: usage.inodes,
            free_inodes: usage.free_inodes,
            level: Level::OWN.0,
            warnings: (self.warnings)().into_iter().chain(self.disk.space.warning(usage)).collect(),
            file_system: self.disk.space.file_system.id,
            file_system_free_bytes: usage.file_system_free_bytes,
        }
    }
}

fn is_refusal(status: &Status) -> bool {
    use Code::{FailedPrecondition, PermissionDenied, Unauthenticated};
    matches!(status.code(), FailedPrecondition | Unauthenticated | PermissionDenied)
}

/// A new cluster or epoch is saved at once, and a revision if that `is_due`.
async fn adopt(disk: Arc<Disk>, fence: Fence, is_due: bool) {
    let save = move || {
        // A blank node may join a coordinator that has lost its catalog, and then gets the old
        // cluster's id after the recovery. A node that holds columns never changes its cluster.
        if fence.cluster != disk.cluster() {
            let is_blank = disk.index.page(Some(Kind::Column), None, 1)?.is_empty();
            if is_blank {
                disk.identity.join(fence);
            }
        }
        // An answer can be older than a write that overtook it.
        disk.identity.admit(fence).ok();
        // It would fail, or leave the identity in a directory that is not the disk.
        if disk.health.problem().is_some() || !disk.is_mounted() {
            return Ok(());
        }
        if is_due || !disk.identity.is_term_saved() { disk.identity.save_seen() } else { Ok(()) }
    };
    if let Err(error) = blocking(save).await {
        tracing::warn!(%error, "cannot save the coordinator's epoch");
    }
}
