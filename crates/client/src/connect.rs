//! Finds a coordinator that answers, and another when it stops.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use regrow_transport::{ByteCounter, COORDINATOR_PORT, Channel, Dialer, Token, Url, check_health};
use tonic::{Response, Status};

use crate::{Error, ErrorKind};

const DEFAULT_COORDINATOR: &str = "http://127.0.0.1:7400";
/// In `Coordinators::current`: none is known to answer.
const NONE: usize = usize::MAX;

/// Sets up a [`Client`].
#[derive(Default, Clone)]
pub struct Builder {
    coordinators: Vec<String>,
    token: Option<String>,
    token_file: Option<PathBuf>,
    tls_ca_file: Option<PathBuf>,
}

impl std::fmt::Debug for Builder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Builder").field("coordinators", &self.coordinators).finish_non_exhaustive()
    }
}

impl Builder {
    /// Adds a coordinator. With several, the client uses the first that can serve. With none, it uses
    /// `http://127.0.0.1:7400`. The port may be left out if it is 7400.
    pub fn coordinator(mut self, url: impl Into<String>) -> Self {
        self.coordinators.push(url.into());
        self
    }

    /// Sends this token with each call.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Sends the token in this file with each call, in place of any other.
    pub fn token_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.token_file = Some(path.into());
        self
    }

    /// Speaks TLS, and trusts the authority in this PEM file.
    pub fn tls_ca_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.tls_ca_file = Some(path.into());
        self
    }

    /// Checks the set-up. The connection is made by the first call.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn build(mut self) -> Result<Client, Error> {
        fn invalid(error: impl ToString) -> Error {
            Error::new(ErrorKind::Invalid, error)
        }
        let token = self
            .token_file
            .map(|path| Token::from_file(&path))
            .or_else(|| self.token.as_deref().map(Token::new));
        let dialer =
            Dialer::client(token.transpose().map_err(invalid)?, self.tls_ca_file.as_deref())
                .map_err(invalid)?;
        if self.coordinators.is_empty() {
            self.coordinators.push(DEFAULT_COORDINATOR.to_owned());
        }
        let connect = |text: &String| {
            let url = Url::with_default_port(text, COORDINATOR_PORT).map_err(invalid)?;
            Ok((dialer.channel(&url, ByteCounter::default()).map_err(invalid)?, url))
        };
        let all = self.coordinators.iter().map(connect).collect::<Result<_, Error>>()?;
        Ok(Client {
            coordinators: Arc::new(Coordinators {
                all,
                current: NONE.into(),
                tls: self.tls_ca_file.is_some(),
            }),
            pool: String::new(),
        })
    }
}

#[derive(Debug)]
struct Coordinators {
    all: Vec<(Channel, Url)>,
    current: AtomicUsize,
    tls: bool,
}

/// A connection to a cluster. Clones share it.
#[derive(Debug, Clone)]
pub struct Client {
    coordinators: Arc<Coordinators>,
    pub(crate) pool: String,
}

impl Client {
    /// Starts setting up a client.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// A client whose object calls use the pool `name` and not `default`.
    pub fn in_pool(&self, name: impl Into<String>) -> Self {
        Self { coordinators: self.coordinators.clone(), pool: name.into() }
    }

    /// The coordinator in use, or the first that can serve. Where there is a choice, or with
    /// `recheck`, it must say so now. If none can, one that answers is used, since it knows why.
    async fn channel(&self, recheck: bool) -> Result<Channel, Error> {
        let Coordinators { all, current, tls } = &*self.coordinators;
        let known = current.load(Ordering::Relaxed);
        let must_check = recheck || all.len() != 1;
        if !must_check && let Some((channel, _)) = all.get(known) {
            return Ok(channel.clone());
        }
        let mut causes = Vec::new();
        let mut chosen = None;
        let first = if known == NONE { 0 } else { known };
        for position in (first..all.len()).chain(0..first) {
            let (channel, url) = &all[position];
            match check_health(channel.clone()).await {
                Ok(true) => {
                    chosen = Some(position);
                    break;
                }
                Ok(false) => chosen = chosen.or(Some(position)),
                Err(cause) => causes.push(format!("{url}: {cause}")),
            }
        }
        if let Some(position) = chosen {
            current.store(position, Ordering::Relaxed);
            return Ok(all[position].0.clone());
        }
        current.store(NONE, Ordering::Relaxed);
        let about_tls = if *tls { "that it uses TLS from that CA" } else { "whether it needs TLS" };
        let message = format!(
            "cannot reach a coordinator at {}. Check that it is running, the address, and {about_tls}",
            causes.join("; ")
        );
        Err(Error::new(ErrorKind::Unreachable, message))
    }

    /// Makes a call that must not be repeated.
    pub(crate) async fn change<T, F>(&self, call: impl FnOnce(Channel) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        call(self.channel(false).await?).await.map(Response::into_inner).map_err(Error::from_status)
    }

    /// Makes a call that may be repeated, and once more if the connection breaks.
    pub(crate) async fn ask<T, F>(&self, call: impl Fn(Channel) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let answer = match call(self.channel(false).await?).await {
            Err(status) if regrow_transport::is_unreachable(&status) => {
                call(self.channel(true).await?).await
            }
            answer => answer,
        };
        answer.map(Response::into_inner).map_err(Error::from_status)
    }
}
