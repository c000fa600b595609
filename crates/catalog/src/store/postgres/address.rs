//! Reads an address like `postgres://USER@HOST:PORT,HOST:PORT/DATABASE`.

use percent_encoding::percent_decode_str;

use crate::store::host::Host;
use crate::{Error, Result};

const DEFAULT_PORT: u16 = 5432;
const FORM: &str = "postgres://USER@HOST:PORT,HOST:PORT/DATABASE";

#[derive(Debug, PartialEq, Eq)]
pub struct Address {
    pub user: String,
    pub hosts: Vec<Host>,
    pub database: String,
}

fn decoded(text: &str) -> Option<String> {
    let text = percent_decode_str(text).decode_utf8().ok()?;
    (!text.is_empty() && !text.contains(char::is_control)).then(|| text.into_owned())
}

impl Address {
    /// No error quotes the text, since it may hold a password.
    pub fn parse(text: &str, has_ca: bool) -> Result<Self> {
        let refuse =
            |cause: &str| Err(Error::Invalid(format!("the address of PostgreSQL {cause}")));
        let rest = text.trim().split_once("://").map_or("", |(_, rest)| rest);
        let has_password = rest.rsplit_once('@').is_some_and(|(user, _)| user.contains(':'));
        if has_password || rest.contains("password=") {
            return refuse("takes no password: use --postgres-password-file, or PGPASSWORD");
        }
        let (rest, options) = rest.split_once('?').unwrap_or((rest, ""));
        for option in options.split('&').filter(|option| !option.is_empty()) {
            match option.split_once('=') {
                Some(("target_session_attrs", "read-write" | "primary" | "any")) => {}
                Some(("sslmode", "disable")) if has_ca => {
                    return refuse("turns TLS off, and --postgres-ca turns it on");
                }
                Some(("sslmode", "disable" | "allow" | "prefer")) => {}
                Some(("sslmode", _)) if has_ca => {}
                Some(("sslmode" | "sslrootcert", _)) => {
                    return refuse("asks for TLS: name the authority with --postgres-ca instead");
                }
                _ => return refuse(&format!("has an unknown option. Its form is {FORM}")),
            }
        }
        let parse = || {
            let (user, rest) = rest.rsplit_once('@')?;
            let (hosts, database) = rest.split_once('/')?;
            Some(Self {
                user: decoded(user)?,
                hosts: Host::list(hosts, DEFAULT_PORT)?,
                database: decoded(database.trim_end_matches('/'))?,
            })
        };
        parse().map_or_else(|| refuse(&format!("must have the form {FORM}")), Ok)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_has_a_user_hosts_and_a_database() {
        let text = " postgresql://me%40work@a,[::1]:6432/my%20db?sslmode=verify-full\r\n";
        let Address { user, hosts, database } = Address::parse(text, true).unwrap();
        assert_eq!((&*user, &*database), ("me@work", "my db"));
        assert_eq!(Vec::from_iter(hosts.iter().map(Host::to_string)), ["a:5432", "[::1]:6432"]);
    }

    #[test]
    fn a_faulty_one_is_explained_and_never_quoted() {
        for (text, cause) in [
            ("postgres://me:secret@a/db", "no password"),
            ("postgres://me:se?c/r@et@a/db", "no password"),
            ("postgres://me@a/db?password=secret", "no password"),
            ("postgres://me@a/db?sslmode=require", "--postgres-ca"),
            ("postgres://me@a/db?secret", "unknown option"),
            ("postgres://secret/db", "the form"),
            ("postgres://me@a:secret/db", "the form"),
            ("postgres://me@secret", "the form"),
        ] {
            let error = Address::parse(text, false).unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("secret"), "{text}: {error}");
        }
    }
}
