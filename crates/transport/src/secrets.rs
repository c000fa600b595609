//! A daemon's directory of tokens and certificates.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use crate::tls::{CA_FILE, CERTIFICATE_FILE, KEY_FILE, Tls};
use crate::{Role, SetupError, Token};

/// A link that leads nowhere counts. To pass over it would turn TLS off, or replace a secret.
pub(crate) fn is_present(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

/// What a daemon proves itself with and checks others against. The default is nothing at all.
#[derive(Clone, Default)]
pub struct Secrets {
    pub(crate) tokens: Vec<(Role, Token)>,
    tls: Option<Arc<Tls>>,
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
        let has_tls = paths.iter().any(|path| is_present(path));
        let tls = has_tls.then(|| Tls::load(directory)).transpose()?.map(Arc::new);
        Ok(Self { tokens, tls })
    }

    pub(crate) fn tls(&self) -> Option<Arc<Tls>> {
        self.tls.clone()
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
