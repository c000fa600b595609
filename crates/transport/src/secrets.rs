//! A daemon's directory of tokens and certificates.

use std::fmt;
use std::path::Path;

use crate::{Role, SetupError, Token, read_pem};

pub(crate) const CA_FILE: &str = "ca.pem";
pub(crate) const CERTIFICATE_FILE: &str = "cert.pem";
pub(crate) const KEY_FILE: &str = "key.pem";

/// A link that leads nowhere counts. To pass over it would turn TLS off, or replace a secret.
pub(crate) fn is_present(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

/// The two kinds of daemon.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Daemon {
    Coordinator,
    Node,
}

impl Daemon {
    /// The name that daemons expect in each other's certificates. It stands for the kind and not
    /// the host, so a node can move to another address and keep its certificate.
    pub(crate) fn tls_name(self) -> &'static str {
        match self {
            Self::Coordinator => "coordinator.regrow.internal",
            Self::Node => "node.regrow.internal",
        }
    }
}

/// A daemon's certificate and key, and the authority that it trusts, as PEM.
#[derive(Clone)]
pub(crate) struct TlsFiles {
    pub ca: Vec<u8>,
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

impl fmt::Debug for TlsFiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("TlsFiles(..)")
    }
}

/// What a daemon proves itself with and checks others against. The default is nothing at all.
#[derive(Debug, Clone, Default)]
pub struct Secrets {
    pub(crate) tokens: Vec<(Role, Token)>,
    pub(crate) tls: Option<TlsFiles>,
}

impl Secrets {
    /// Reads a directory that has `node.token`, any other role's token, and either all or none of
    /// the TLS files.
    pub fn load(directory: &Path) -> Result<Self, SetupError> {
        let mut tokens: Vec<(Role, Token)> = Vec::new();
        for role in Role::ALL {
            let path = directory.join(role.file_name());
            if role != Role::Node && !is_present(&path) {
                continue;
            }
            let token = Token::from_file(&path).map_err(|error| {
                SetupError(format!(
                    "{error}. `regrow secrets DIR` makes DIR/coordinator and DIR/node for --secrets"
                ))
            })?;
            if let Some((twin, _)) = tokens.iter().find(|(_, other)| other.same_as(&token)) {
                return Err(SetupError(format!(
                    "{} is the same as {}: give each role its own token",
                    path.display(),
                    twin.file_name()
                )));
            }
            tokens.push((role, token));
        }
        let paths = [CA_FILE, CERTIFICATE_FILE, KEY_FILE].map(|name| directory.join(name));
        let tls = if paths.iter().any(|path| is_present(path)) {
            let [ca, certificate, key] = paths.map(|path| {
                read_pem(&path)
                    .map(String::into_bytes)
                    .map_err(|error| SetupError(format!("TLS needs {}: {error}", path.display())))
            });
            Some(TlsFiles { ca: ca?, certificate: certificate?, key: key? })
        } else {
            None
        };
        Ok(Self { tokens, tls })
    }

    /// Whether `offered` is the token of one of the `allowed` roles, or no token is needed.
    pub(crate) fn authorize(
        &self,
        offered: Option<&[u8]>,
        allowed: &[Role],
    ) -> Result<(), tonic::Status> {
        crate::access::authorize(&self.tokens, offered, allowed)
    }

    pub(crate) fn token(&self, wanted: Role) -> Option<&Token> {
        self.tokens.iter().find(|(role, _)| *role == wanted).map(|(_, token)| token)
    }
}
