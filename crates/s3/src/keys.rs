//! The file of access keys. Each line is `ACCESS_KEY SECRET ROLE [POOL…]`.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::RwLock;
use regrow_transport::{SetupError, read_text};
use s3s::auth::SecretKey;

/// Each may do what those before it may.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Read,
    Write,
    Admin,
}

pub struct Key {
    pub secret: SecretKey,
    pub role: Role,
    /// None means all.
    pools: Vec<String>,
}

impl Key {
    pub fn opens(&self, pool: &str) -> bool {
        self.pools.is_empty() || self.pools.iter().any(|own| own == pool)
    }
}

type Table = HashMap<String, Arc<Key>>;

pub struct Keys(RwLock<Table>);

impl Keys {
    pub fn load(path: &Path) -> Result<Self, SetupError> {
        let table = read(path)?;
        if table.is_empty() {
            return Err(SetupError(format!("{} holds no key, and S3 needs one", path.display())));
        }
        Ok(Self(RwLock::new(table)))
    }

    /// An empty file revokes every key. A faulty one changes nothing.
    pub fn reload(&self, path: &Path) {
        match read(path) {
            Ok(table) => {
                let keys = table.len();
                *self.0.write() = table;
                tracing::info!(keys, "read the S3 keys again");
            }
            Err(error) => tracing::error!(%error, "the old S3 keys stay in force"),
        }
    }

    pub fn get(&self, access_key: &str) -> Option<Arc<Key>> {
        self.0.read().get(access_key).cloned()
    }
}

fn read(path: &Path) -> Result<Table, SetupError> {
    let text = read_text(path)
        .map_err(|error| format!("{error}. `regrow secrets DIR` makes DIR/coordinator/s3.keys"));
    let table = text.and_then(|text| parse(&text));
    table.map_err(|cause| {
        SetupError(format!("cannot use the S3 keys in {}: {cause}", path.display()))
    })
}

/// An error quotes nothing of the line, since a secret may stand in the wrong place.
fn parse(text: &str) -> Result<Table, String> {
    let mut table = Table::new();
    for (index, line) in text.lines().enumerate() {
        let words: Vec<&str> = line.split_whitespace().collect();
        let is_blank = words.first().is_none_or(|first| first.starts_with('#'));
        if is_blank {
            continue;
        }
        let fault = |cause: &str| format!("line {} {cause}", index + 1);
        let (name, key) = parse_line(&words).map_err(fault)?;
        if table.insert(name.to_owned(), Arc::new(key)).is_some() {
            return Err(fault("repeats an access key"));
        }
    }
    Ok(table)
}

fn parse_line<'a>(words: &[&'a str]) -> Result<(&'a str, Key), &'static str> {
    let [name, secret, role, pools @ ..] = words else {
        return Err("is not ACCESS_KEY SECRET ROLE [POOL...]");
    };
    if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)) {
        return Err("has an access key that is not made of letters, digits, - _ and .");
    }
    let role = match role.to_ascii_lowercase().as_str() {
        "read" => Role::Read,
        "write" => Role::Write,
        "admin" => Role::Admin,
        _ => return Err("has a role that is not read, write or admin"),
    };
    // To drop it as a comment would open every pool to a key that was meant for the pool "#1".
    if pools.iter().any(|pool| pool.starts_with('#')) {
        return Err("has a comment, which needs a line of its own");
    }
    if pools.iter().any(|pool| pool.contains(',')) {
        return Err("has a comma; put spaces between pools");
    }
    let pools = pools.iter().map(|pool| pool.to_string()).collect();
    Ok((name, Key { secret: (*secret).into(), role, pools }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_opens_its_pools_or_all() {
        let table = parse("# backups\n\n a\tsecret  Write one two \nb #secret admin").unwrap();
        assert_eq!(table["a"].role, Role::Write);
        assert_eq!(["one", "two", "on"].map(|pool| table["a"].opens(pool)), [true, true, false]);
        assert_eq!(table["b"].secret.expose(), "#secret");
        assert!(table["b"].opens("any"));
    }

    #[test]
    fn a_faulty_line_is_named_and_not_quoted() {
        for line in [
            "hush read",
            "b read hush",
            "hush/ x read",
            "b hush read #1",
            "b hush read x,y",
            "a hush read",
        ] {
            let error = parse(&format!("a x read\n{line}")).err().unwrap();
            assert!(error.starts_with("line 2 ") && !error.contains("hush"), "{error}");
        }
    }
}
