//! The file of access keys. Each line is `ACCESS_KEY SECRET ROLE [POOL…]`.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;
use regrow_cluster::some_of;
use regrow_transport::{SetupError, read_text};
use s3s::auth::SecretKey;

/// Each may do what those before it may.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Read,
    /// It destroys no version.
    Append,
    Write,
    Admin,
}

pub struct Key {
    pub name: String,
    pub secret: SecretKey,
    pub role: Role,
    /// Names, or patterns in which `*` stands for any text. None means all.
    pools: Vec<String>,
}

impl Key {
    pub fn opens(&self, pool: &str) -> bool {
        self.pools.is_empty() || self.pools.iter().any(|own| matches(own, pool))
    }
}

fn matches(pattern: &str, name: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = name.strip_prefix(start).and_then(|name| name.strip_suffix(end));
    let pass =
        |name| middle.split('*').try_fold(name, |name: &str, part| Some(name.split_once(part)?.1));
    between.and_then(pass).is_some()
}

/// What a file says. No fault quotes anything of a line, since a secret may stand in the wrong place.
#[derive(Default)]
struct Table {
    /// Each with the number of its line.
    keys: HashMap<String, (usize, Arc<Key>)>,
    skipped: Vec<String>,
    /// Why the file could not be read the last time, so that all this is from before.
    stale: Option<String>,
}

pub struct Keys {
    path: PathBuf,
    table: RwLock<Table>,
}

impl Keys {
    /// Faulty lines are skipped as in a reload. Otherwise a typo that a running coordinator has
    /// put up with would keep it from coming back after a crash.
    pub fn load(path: &Path) -> Result<Self, SetupError> {
        let table = read(path).map_err(|error| {
            SetupError(format!("{error}. `regrow secrets DIR` makes DIR/coordinator/s3.keys"))
        })?;
        if table.keys.is_empty() {
            let causes =
                table.skipped.first().map(|first| format!(": {first}")).unwrap_or_default();
            let path = path.display();
            return Err(SetupError(format!("{path} holds no key, and S3 needs one{causes}")));
        }
        let keys = Self { path: path.to_owned(), table: RwLock::new(table) };
        keys.log_faults();
        Ok(keys)
    }

    /// Only the keys of sound lines stay, so an empty file revokes all. A file that cannot be read
    /// changes nothing.
    pub fn reload(&self) {
        match read(&self.path) {
            Ok(table) => {
                let keys = table.keys.len();
                *self.table.write() = table;
                tracing::info!(keys, "read the S3 keys again");
            }
            Err(error) => self.table.write().stale = Some(error),
        }
        self.log_faults();
    }

    pub fn get(&self, access_key: &str) -> Option<Arc<Key>> {
        self.table.read().keys.get(access_key).map(|(_, key)| key.clone())
    }

    /// What is wrong with the file in a cluster that has these `pools`, each as a sentence. A pool
    /// comes with whether its versioning is on.
    pub fn faults(&self, pools: &[(&str, bool)]) -> Vec<String> {
        let mut faults = self.faults_of_file();
        let mut keys: Vec<_> = self.table.read().keys.values().cloned().collect();
        keys.sort_by_key(|(line, _)| *line);
        let mut unmatched = Vec::new();
        let mut futile = Vec::new();
        for (line, key) in keys {
            let mut own_pools = pools.iter().filter(|(pool, _)| key.opens(pool)).peekable();
            if key.role == Role::Append && own_pools.peek().is_some() && own_pools.all(|it| !it.1) {
                futile.push(format!("line {line}"));
            }
            for (place, own) in (1..).zip(&key.pools) {
                if !pools.iter().any(|(pool, _)| matches(own, pool)) {
                    unmatched.push(format!("pool {place} of line {line}"));
                }
            }
        }
        if !futile.is_empty() {
            faults.push(format!("S3 keys in {} have the role append, and can write nowhere, since none of their pools has versioning on: {}", self.path.display(), some_of(futile, ", ")));
        }
        if !unmatched.is_empty() {
            faults.push(format!(
                "the S3 keys in {} name pools that do not exist: {}. Create them, or mend the file and reload",
                self.path.display(),
                some_of(unmatched, ", ")
            ));
        }
        faults
    }

    fn faults_of_file(&self) -> Vec<String> {
        let Table { keys, skipped, stale } = &*self.table.read();
        let path = self.path.display();
        let mut faults = Vec::new();
        faults.extend(stale.iter().map(|error| format!("{error}; the old S3 keys stay in force")));
        if !skipped.is_empty() {
            faults.push(format!("S3 keys in {path} are skipped: {}", some_of(skipped, "; ")));
        }
        if keys.is_empty() {
            faults.push(format!("{path} holds no key, so S3 refuses every request"));
        }
        faults
    }

    fn log_faults(&self) {
        for fault in self.faults_of_file() {
            tracing::error!(%fault, "a fault in the S3 keys");
        }
    }
}

fn read(path: &Path) -> Result<Table, String> {
    let text = read_text(path)
        .map_err(|error| format!("cannot use the S3 keys in {}: {error}", path.display()))?;
    Ok(parse(&text))
}

fn parse(text: &str) -> Table {
    let mut table = Table::default();
    let mut first_lines = HashMap::new();
    for (number, line) in (1..).zip(text.lines()) {
        // Files that were joined have a byte-order mark in the middle.
        let words: Vec<&str> = line.trim_start_matches('\u{feff}').split_whitespace().collect();
        if words.first().is_none_or(|first| first.starts_with('#')) {
            continue;
        }
        let name = words[0];
        let (first, first_words) = first_lines.entry(name).or_insert((number, words.clone()));
        let key = match parse_line(&words) {
            Ok(key) => key,
            Err(cause) => {
                table.keys.remove(name);
                table.skipped.push(format!("line {number} {cause}"));
                continue;
            }
        };
        if *first == number {
            table.keys.insert(name.to_owned(), (number, Arc::new(key)));
        } else if *first_words != words {
            // Either line may be the one that was meant to go, with a leaked secret or more rights.
            table.keys.remove(name);
            table.skipped.push(format!(
                "line {number} repeats the access key of line {first}, so neither counts"
            ));
        }
    }
    table
}

fn parse_line(words: &[&str]) -> Result<Key, &'static str> {
    let [name, secret, role, pools @ ..] = words else {
        return Err("is not ACCESS_KEY SECRET ROLE [POOL...]");
    };
    if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)) {
        return Err("has an access key that is not made of letters, digits, - _ and .");
    }
    let role = match role.to_ascii_lowercase().as_str() {
        "read" => Role::Read,
        "append" => Role::Append,
        "write" => Role::Write,
        "admin" => Role::Admin,
        _ => return Err("has a role that is not read, append, write or admin"),
    };
    // To drop it as a comment would open every pool to a key that was meant for the pool "#1".
    if pools.iter().any(|pool| pool.starts_with('#')) {
        return Err("has a comment, which needs a line of its own");
    }
    if pools.iter().any(|pool| pool.contains(',')) {
        return Err("has a comma; put spaces between pools");
    }
    // Such a key would never work, and its line would look right.
    if words
        .iter()
        .any(|word| word.contains(|it: char| it.is_control() || it == char::REPLACEMENT_CHARACTER))
    {
        return Err("has a control character, or is not in UTF-8");
    }
    let pools = pools.iter().map(|pool| pool.to_string()).collect();
    Ok(Key { name: name.to_string(), secret: (*secret).into(), role, pools })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(text: &str) -> Keys {
        Keys { path: "keys".into(), table: RwLock::new(parse(text)) }
    }

    #[test]
    fn a_key_opens_its_pools_or_all() {
        let keys = keys("# backups\n\n a\tsecret  Write one two \nb #secret admin");
        let [a, b] = ["a", "b"].map(|name| keys.get(name).unwrap());
        assert_eq!(a.role, Role::Write);
        assert_eq!(["one", "two", "on"].map(|pool| a.opens(pool)), [true, true, false]);
        assert_eq!(b.secret.expose(), "#secret");
        assert!(b.opens("any"));
    }

    #[test]
    fn a_star_stands_for_any_text() {
        for (pattern, matching, others) in [
            ("logs-*", &["logs-", "logs-é"][..], &["logs", "my-logs-1"][..]),
            ("*", &["a"], &[]),
            ("ab*ba", &["abba", "ab-ba"], &["aba", "abbax"]),
            ("*a**b*c", &["abc", "xaxbxcc"], &["bac", "ac", "abcx"]),
        ] {
            assert!(matching.iter().all(|name| matches(pattern, name)), "{pattern}");
            assert!(!others.iter().any(|name| matches(pattern, name)), "{pattern}");
        }
    }

    #[test]
    fn a_faulty_line_is_skipped_and_named_but_not_quoted() {
        for line in [
            "hush read",
            "b read hush",
            "hush/ x read",
            "b hush read #1",
            "b hush read x,y",
            "b hush\u{fffd} read",
            "b hush\0 read",
        ] {
            let keys = keys(&format!("a x read\n{line}\nc x read"));
            assert_eq!(["a", "b", "c"].map(|name| keys.get(name).is_some()), [true, false, true]);
            let [fault] = &keys.faults(&[])[..] else { panic!("{line}") };
            assert!(fault.contains("line 2 ") && !fault.contains("hush"), "{fault}");
        }
    }

    #[test]
    fn a_key_on_two_lines_counts_only_if_they_agree() {
        let keys = keys("a x read\nb x read\na  x read\nb y read\nb x read");
        assert_eq!(["a", "b"].map(|name| keys.get(name).is_some()), [true, false]);
        let [fault] = &keys.faults(&[])[..] else { panic!() };
        assert!(
            fault.ends_with("skipped: line 4 repeats the access key of line 2, so neither counts")
        );
    }

    #[test]
    fn a_faulty_line_also_ends_an_older_line_of_its_key() {
        for text in ["a x admin\na y raed", "a y raed\na x admin"] {
            assert!(keys(text).get("a").is_none(), "{text}");
        }
    }

    #[test]
    fn a_pool_that_matches_nothing_is_named_by_its_place() {
        let keys = keys("a x read\nb x read logs-* hush");
        let [fault] = &keys.faults(&[("logs-1", false)])[..] else { panic!() };
        assert!(fault.contains(": pool 2 of line 2.") && !fault.contains("hush"), "{fault}");
        assert_eq!(keys.faults(&[("logs-1", false), ("hush", false)]), [""; 0]);
    }
}
