//! Tokens, roles, and which role may make which call.

use std::fmt;
use std::path::Path;

use hyper::header::HeaderValue;
use regrow_types::tidy;
use subtle::ConstantTimeEq;

use crate::{SetupError, read_text};

/// What the holder of a token may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Everything on a coordinator, but heartbeats.
    Admin,
    /// Put and delete objects, and all that `Read` may.
    Write,
    /// Get, list and describe objects.
    Read,
    /// See status, reports, metrics and the page, and change nothing.
    Monitor,
    /// Heartbeats, and every call to a node.
    Node,
}

impl Role {
    pub(crate) const ALL: [Self; 5] =
        [Self::Admin, Self::Write, Self::Read, Self::Monitor, Self::Node];

    pub fn name(self) -> &'static str {
        match self {
            Self::Admin => "admin",
            Self::Write => "write",
            Self::Read => "read",
            Self::Monitor => "monitor",
            Self::Node => "node",
        }
    }

    pub(crate) fn file_name(self) -> String {
        format!("{}.token", self.name())
    }

    /// The roles that may call `path`, or `None` if it needs no token. A method that is not named
    /// here gets the strictest rule of its service.
    pub(crate) fn allowed(path: &str) -> Option<&'static [Self]> {
        let (service, method) = path.trim_start_matches('/').split_once('/').unwrap_or_default();
        Some(match (service, method) {
            ("grpc.health.v1.Health", _) => return None,
            (
                "grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection",
                _,
            ) => &Self::ALL,
            ("regrow.v1.Objects", "Get" | "List" | "ListVersions" | "ListLost" | "Stat") => {
                &[Self::Read, Self::Write, Self::Admin]
            }
            ("regrow.v1.Objects", _) => &[Self::Write, Self::Admin],
            (
                "regrow.v1.Admin",
                "GetStatus" | "GetRepair" | "WatchRepair" | "ListRepairs" | "ListPools",
            ) => &[Self::Monitor, Self::Admin],
            ("regrow.v1.StorageNode" | "regrow.v1.Membership", _) => &[Self::Node],
            _ => &[Self::Admin],
        })
    }
}

/// A bearer token. It cannot be printed.
#[derive(Clone)]
pub struct Token(String);

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

impl Token {
    const LENGTHS: std::ops::RangeInclusive<usize> = 16..=512;

    /// Takes a token as people paste it, with space around it.
    pub fn new(text: &str) -> Result<Self, SetupError> {
        let token = text.trim_start_matches('\u{feff}').trim();
        let is_word = token.bytes().all(|byte| byte.is_ascii_graphic()) && !tidy(token).is_empty();
        if is_word && Self::LENGTHS.contains(&token.len()) {
            return Ok(Self(token.to_owned()));
        }
        Err(SetupError("a token is one word of 16 to 512 ASCII characters".to_owned()))
    }

    /// The first in the file, which is the one to send.
    pub fn from_file(path: &Path) -> Result<Self, SetupError> {
        Ok(Self::all_in_file(path)?.swap_remove(0))
    }

    /// The lines of a file that are neither blank nor comments. A file with nothing but one such
    /// line holds a token that begins with `#`.
    pub(crate) fn lines_of(text: &str) -> Vec<&str> {
        let start = |line: &str| line.trim_start_matches('\u{feff}').trim().chars().next();
        let mut lines: Vec<&str> = text.split_inclusive('\n').collect();
        lines.retain(|line| start(line).is_some());
        if lines.len() > 1 {
            lines.retain(|line| start(line) != Some('#'));
        }
        lines
    }

    /// At least one.
    pub(crate) fn all_in_file(path: &Path) -> Result<Vec<Self>, SetupError> {
        let problem = |cause: &dyn fmt::Display| {
            SetupError(format!("cannot use the token file {}: {cause}", path.display()))
        };
        let text = read_text(path).map_err(|error| problem(&error))?;
        let mut lines = Self::lines_of(&text).into_iter();
        let first = lines.next().unwrap_or_default();
        let tokens = [first].into_iter().chain(lines).map(Self::new);
        tokens.collect::<Result<_, _>>().map_err(|error| problem(&error))
    }

    /// Quotes around a token make no difference. They are dropped here and not by the sender, to
    /// whose peer they may be part of the token.
    pub(crate) fn matches(&self, offered: &[u8]) -> bool {
        let offered = String::from_utf8_lossy(offered);
        tidy(&self.0).as_bytes().ct_eq(tidy(&offered).as_bytes()).into()
    }

    pub(crate) fn same_as(&self, other: &Self) -> bool {
        self.matches(other.0.as_bytes())
    }

    pub(crate) fn header(&self) -> HeaderValue {
        let mut value: HeaderValue =
            format!("Bearer {}", self.0).parse().expect("tokens are ASCII");
        value.set_sensitive(true);
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn token_files_are_read_as_editors_save_them() {
        let token = "0123456789abcdef";
        let utf16: Vec<u8> =
            format!("\u{feff}{token}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let file = tempfile::NamedTempFile::new().unwrap();
        for saved in [
            format!("\u{feff}{token}\r\n").into_bytes(),
            format!(" {token}\n\n").into_bytes(),
            format!("\"{token}\" \r\n").into_bytes(),
            format!("{token}\r\n\r\nthe-token-that-was-before\r\n").into_bytes(),
            format!("#the-token-that-has-leaked\n# since May\n{token}").into_bytes(),
            utf16,
        ] {
            std::fs::write(&file, saved).unwrap();
            assert!(Token::from_file(file.path()).unwrap().matches(token.as_bytes()));
        }
    }

    #[test]
    fn a_bad_token_is_not_repeated_in_the_error() {
        let error = Token::new("two words, long enough").unwrap_err().to_string();
        assert!(!error.contains("long enough"));
    }

    #[test]
    fn an_unknown_call_needs_the_admin_token() {
        for path in ["/regrow.v1.Admin/New", "/other/Get", "nonsense"] {
            assert_eq!(Role::allowed(path), Some(&[Role::Admin][..]));
        }
    }
}
