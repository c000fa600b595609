//! Reads an address like `etcd://HOST:PORT,HOST:PORT/NAME`.

use crate::store::host::{Host, is_word};
use crate::{Error, Result};

const DEFAULT_PORT: u16 = 2379;
const DEFAULT_NAME: &str = "regrow";

#[derive(Debug, PartialEq, Eq)]
pub struct Address {
    /// Each as `HOST:PORT`.
    pub members: Vec<String>,
    /// Every key starts with `/NAME/`.
    pub name: String,
}

impl Address {
    pub fn parse(text: &str) -> Result<Self> {
        if text.contains('@') {
            // Not quoted, since it may hold a password.
            let advice = "the address of etcd takes no user: use --etcd-user";
            return Err(Error::Invalid(advice.to_owned()));
        }
        let parse = || {
            // People repeat the scheme for each member, as etcdctl wants it.
            let rest = text.trim().strip_prefix("etcd://")?.replace("etcd://", "");
            let (members, name) = rest.split_once('/').unwrap_or((&rest, ""));
            let name = Some(name.trim_end_matches('/')).filter(|name| !name.is_empty());
            let name = name.unwrap_or(DEFAULT_NAME);
            let members = Host::list(members, DEFAULT_PORT)?.iter().map(Host::to_string).collect();
            is_word(name).then(|| Self { members, name: name.to_owned() })
        };
        parse().ok_or_else(|| {
            Error::Invalid(format!("{text:?} is not an address like etcd://HOST:PORT,HOST:PORT"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_people_type_them() {
        for (typed, members, name) in [
            ("etcd://a:1", "a:1", "regrow"),
            (" etcd://a, b:2/ ", "a:2379 b:2", "regrow"),
            ("etcd://a:1,etcd://[::1]/blue", "a:1 [::1]:2379", "blue"),
        ] {
            let address = Address::parse(typed).unwrap();
            assert_eq!((&*address.members.join(" "), &*address.name), (members, name));
        }
        for typed in ["", "a:1", "http://a:1", "etcd://", "etcd://a,", "etcd://a:x", "etcd://a/b/c"]
        {
            assert!(Address::parse(typed).is_err(), "{typed}");
        }
        let refusal = Address::parse("etcd://root:hunter2@a").unwrap_err();
        assert!(!refusal.to_string().contains("hunter2"));
    }
}
