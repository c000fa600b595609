//! A daemon's directory of tokens and certificates, which it can read again while it runs.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;

use crate::tls::{CA_FILE, CERTIFICATE_FILE, KEY_FILE, Tls};
use crate::tokens::Tokens;
use crate::{Role, SetupError, Token};

/// A link that leads nowhere counts. To pass over it would turn TLS off, or replace a secret.
pub(crate) fn is_present(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

fn has_tls_files(directory: &Path) -> bool {
    [CA_FILE, CERTIFICATE_FILE, KEY_FILE].iter().any(|name| is_present(&directory.join(name)))
}

/// What a daemon proves itself with and checks others against. The default is nothing at all.
///
/// Clones share one state. Whether there are tokens, and whether there is TLS, never changes.
#[derive(Clone, Default)]
pub struct Secrets(Option<Arc<Directory>>);

struct Directory {
    path: PathBuf,
    contents: RwLock<Arc<Contents>>,
}

struct Contents {
    tokens: Tokens,
    tls: Option<Arc<Tls>>,
    faults: Vec<String>,
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secrets(..)")
    }
}

impl Secrets {
    /// Reads a directory that has `node.token`, any other role's token, and either all or none of
    /// the TLS files.
    pub fn load(directory: &Path) -> Result<Self, SetupError> {
        let tokens = Tokens::load(directory)?;
        let tls = has_tls_files(directory).then(|| Tls::load(directory)).transpose()?.map(Arc::new);
        let contents = RwLock::new(Arc::new(Contents { tokens, tls, faults: Vec::new() }));
        Ok(Self(Some(Arc::new(Directory { path: directory.to_owned(), contents }))))
    }

    /// Reads the directory again, and so may block. Whatever is sound takes effect.
    pub fn reload(&self) {
        let Some(Directory { path, contents }) = self.0.as_deref() else { return };
        let old = contents.read().clone();
        let mut faults = Vec::new();
        let tokens = old.tokens.reload(path, &mut faults);
        let tls = old.tls.clone().map(|tls| tls.reload(path, &mut faults));
        if tls.is_none() && has_tls_files(path) {
            faults.push(format!("{} has files for TLS now, which needs a restart", path.display()));
        }
        for fault in &faults {
            tracing::error!(%fault, "a fault in --secrets");
        }
        *contents.write() = Arc::new(Contents { tokens, tls, faults });
    }

    /// What the last reload found wrong, each as a sentence that quotes no secret.
    pub fn faults(&self) -> Vec<String> {
        self.contents().map(|contents| contents.faults.clone()).unwrap_or_default()
    }

    fn contents(&self) -> Option<Arc<Contents>> {
        self.0.as_ref().map(|directory| directory.contents.read().clone())
    }

    pub(crate) fn has_tokens(&self) -> bool {
        self.0.is_some()
    }

    pub(crate) fn tls(&self) -> Option<Arc<Tls>> {
        self.contents()?.tls.clone()
    }

    /// Whether `offered` is the token of one of the `allowed` roles, or no token is needed.
    pub(crate) fn authorize(
        &self,
        offered: Option<&[u8]>,
        allowed: &[Role],
    ) -> Result<(), tonic::Status> {
        self.contents().map_or(Ok(()), |contents| contents.tokens.authorize(offered, allowed))
    }

    pub(crate) fn role_of(&self, offered: &[u8]) -> Option<Role> {
        self.contents()?.tokens.role_of(offered)
    }

    /// The token to send as `role`.
    pub(crate) fn token(&self, role: Role) -> Option<Token> {
        self.contents()?.tokens.of(role).first().cloned()
    }
}
