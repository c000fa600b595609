//! Stays logged in to one member of etcd.
//!
//! etcd-client logs in again only for a token that has expired. But a JWT also ends when any user or
//! role changes, and authentication can be turned on and off under a running client.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use etcd_client::{Client, ConnectOptions};
use tokio::sync::Mutex;
use tonic::Code;

use super::answer::{Answer, cause};

pub struct Login {
    pub client: Client,
    /// A user and a password.
    user: Option<(String, String)>,
    /// At the last try, etcd had authentication turned off.
    ignored: AtomicBool,
    count: AtomicU64,
    renewing: Mutex<()>,
}

impl Login {
    pub async fn connect(
        address: &str,
        options: ConnectOptions,
        user: Option<(String, String)>,
    ) -> Answer<Self> {
        let client = Client::connect([address], Some(options)).await?;
        let login =
            Self { client, user, ignored: false.into(), count: 0.into(), renewing: Mutex::new(()) };
        login.renew(0).await.map(|()| login)
    }

    /// How often it has logged in.
    pub fn count(&self) -> u64 {
        self.count.load(Ordering::Acquire)
    }

    pub fn is_ignored(&self) -> bool {
        self.ignored.load(Ordering::Relaxed)
    }

    /// Whether a new login may get past `error`. `anonymous` says that the call had no token.
    pub fn may_need_renewal(&self, error: &etcd_client::Error, anonymous: bool) -> bool {
        let etcd_client::Error::GRpcStatus(status) = error else { return false };
        let is_stale =
            ["invalid auth token", "revision of auth store is old", "user name is empty"]
                .iter()
                .any(|phrase| status.message().contains(phrase));
        // Without a token, etcd takes the name in the certificate for the user.
        let is_mistaken = anonymous && status.code() == Code::PermissionDenied;
        self.user.is_some() && (is_stale || is_mistaken)
    }

    /// Logs in, unless another call has since the count was `stale`. etcd is slow to check a password.
    pub async fn renew(&self, stale: u64) -> Answer<()> {
        let _alone = self.renewing.lock().await;
        if self.user.is_none() || self.count() != stale {
            return Ok(());
        }
        // Clones share their token.
        let mut client = self.client.clone();
        let ignored = match client.update_user(self.user.clone()).await {
            Err(error) if cause(&error).contains("authentication is not enabled") => {
                client.update_user(None).await.map(|()| true)?
            }
            other => other.map(|()| false)?,
        };
        self.ignored.store(ignored, Ordering::Relaxed);
        self.count.fetch_add(1, Ordering::Release);
        Ok(())
    }
}
