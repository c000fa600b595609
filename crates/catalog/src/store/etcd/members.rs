//! Calls whichever member of etcd answers.
//!
//! All calls go to one member until it fails one. They outwait an election, and once etcd has been
//! away for longer than that, each fails after a single attempt.

use std::sync::Arc;
use std::time::{Duration, Instant};

use etcd_client::{Certificate, Client, ConnectOptions, Identity, TlsOptions};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, watch};
use tonic::Code;

use super::answer::{Answer, cause};
use super::login::Login;
use crate::store::EtcdConfig;
use crate::{Error, Result};

/// How long a member may take over a call that touches few keys. Well under the lease, so that a
/// member that hangs does not end the session.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// The same for a range. etcd visits every key of a range, whatever the limit.
pub const RANGE_TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_TIME: Duration = Duration::from_secs(6);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// A connection to one member, made at first use.
struct Link {
    position: usize,
    login: OnceCell<Login>,
}

pub struct Members {
    addresses: Vec<String>,
    options: ConnectOptions,
    /// A user and a password.
    user: Option<(String, String)>,
    current: watch::Sender<Arc<Link>>,
    failing_since: Mutex<Option<Instant>>,
}

impl Members {
    pub fn new(addresses: Vec<String>, config: &EtcdConfig) -> Self {
        // Without it, a member that is cut off from the others lets each call time out.
        let mut options = ConnectOptions::new().with_require_leader(true);
        if let Some(ca) = &config.ca {
            let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(ca));
            if let Some((certificate, key)) = &config.identity {
                tls = tls.identity(Identity::from_pem(certificate, key));
            }
            options = options.with_tls(tls);
        }
        let current = watch::Sender::new(Arc::new(Link { position: 0, login: OnceCell::new() }));
        let user = config.login.clone();
        Self { addresses, options, user, current, failing_since: Mutex::default() }
    }

    /// Whether a user was given, and etcd has no use for one.
    pub async fn is_user_ignored(&self) -> bool {
        let link = self.current.borrow().clone();
        let Some(login) = link.login.get().filter(|login| login.is_ignored()) else { return false };
        // If this fails, so do the calls that matter, and they give the cause.
        tokio::time::timeout(CALL_TIMEOUT, login.renew(login.count())).await.ok();
        login.is_ignored()
    }

    /// Makes a call that may be repeated.
    pub async fn call<T, F>(&self, limit: Duration, call: impl Fn(&Client) -> F) -> Result<T>
    where
        F: Future<Output = Answer<T>>,
    {
        let started = Instant::now();
        loop {
            if let Some(answer) = self.attempt(started, limit, &call).await? {
                return Ok(answer);
            }
        }
    }

    /// One attempt at a call that was first made at `started`. `None` if it is worth another. It
    /// may then have taken effect, or may yet.
    pub async fn attempt<T, F>(
        &self,
        started: Instant,
        limit: Duration,
        call: impl FnOnce(&Client) -> F,
    ) -> Result<Option<T>>
    where
        F: Future<Output = Answer<T>>,
    {
        let mut current = self.current.subscribe();
        let link = current.borrow_and_update().clone();
        let address = &self.addresses[link.position];
        let connect = || Login::connect(address, self.options.clone(), self.user.clone());
        let call = async {
            let login = link.login.get_or_try_init(connect).await?;
            let count = login.count();
            let was_ignored = login.is_ignored();
            match call(&login.client).await {
                Err(error)
                    if login.may_need_renewal(&error, was_ignored)
                        && started.elapsed() < RETRY_TIME =>
                {
                    login.renew(count).await.map(|()| None)
                }
                answer => answer.map(Some),
            }
        };
        let cause = tokio::select! {
            biased;
            answer = call => match answer {
                Ok(answer) => {
                    *self.failing_since.lock() = None;
                    return Ok(answer);
                }
                Err(error) => match refusal(&error) {
                    Some(refusal) => return Err(Error::Unavailable(refusal)),
                    None => cause(&error),
                },
            },
            _ = current.changed() => "no answer".to_owned(),
            () = tokio::time::sleep(limit) => "no answer".to_owned(),
        };

        self.current.send_if_modified(|current| {
            let first_to_notice = Arc::ptr_eq(current, &link);
            if first_to_notice {
                tracing::debug!(member = address, cause, "trying the next member of etcd");
                let position = (link.position + 1) % self.addresses.len();
                *current = Arc::new(Link { position, login: OnceCell::new() });
            }
            first_to_notice
        });
        let since = started.min(*self.failing_since.lock().get_or_insert_with(Instant::now));
        if since.elapsed() >= RETRY_TIME {
            return Err(Error::Unavailable(format!(
                "etcd does not answer ({address}: {cause}). Check that most of its members are running and can be reached"
            )));
        }
        tokio::time::sleep(RETRY_PAUSE).await;
        Ok(None)
    }
}

/// What to say if every member would give the same answer.
fn refusal(error: &etcd_client::Error) -> Option<String> {
    let advice = match error {
        etcd_client::Error::GRpcStatus(status) => match status.code() {
            Code::ResourceExhausted if status.message().contains("space exceeded") => {
                ". Defragment it or raise its quota, and disarm its alarm"
            }
            Code::InvalidArgument if status.message().contains("too many operations") => {
                ". Its --max-txn-ops must be at least 128"
            }
            Code::InvalidArgument if status.message().contains("too large") => {
                ". Its --max-request-bytes must be at least 1572864"
            }
            Code::DataLoss => ". See `etcdctl alarm list`",
            Code::InvalidArgument | Code::PermissionDenied | Code::Unauthenticated => {
                ". Check --etcd-user, its password and its rights"
            }
            Code::OutOfRange | Code::Unimplemented => "",
            _ => return None,
        },
        etcd_client::Error::TransportError(_) => ". Check --etcd-ca, --etcd-cert and --etcd-key",
        _ => return None,
    };
    Some(format!("cannot use etcd: {}{advice}", cause(error)))
}
