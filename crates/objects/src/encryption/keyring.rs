//! The master keys of a coordinator, and the wrapping of each version's key.

use std::sync::Arc;

use parking_lot::RwLock;
use regrow_catalog::model::{Cipher, Master, Run};
use regrow_cluster::{Error, Result};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::hmac;
use zeroize::Zeroizing;

const KEY_BYTES: usize = 32;
const SALT_BYTES: usize = 16;
const NAME_BYTES: usize = 48;

/// The key of one version, or of all parts of an upload.
#[derive(Clone)]
pub struct DataKey(Zeroizing<[u8; KEY_BYTES]>);

struct MasterKey {
    master: Master,
    secret: hmac::Key,
}

/// What a file of lines `NAME KEY` says.
#[derive(Default)]
pub struct MasterKeys {
    keys: Vec<MasterKey>,
    /// False if the first line is faulty. The second may be the key that was to be replaced.
    first_encrypts: bool,
    /// None quotes anything of a line, since a key may stand in the wrong place.
    pub faults: Vec<String>,
}

/// Clones share their keys.
#[derive(Default, Clone)]
pub struct Keyring(Arc<RwLock<Arc<MasterKeys>>>);

fn aes(key: &[u8]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("it has 32 bytes"))
}

impl DataKey {
    pub fn new(random: [u8; KEY_BYTES]) -> Self {
        Self(random.into())
    }

    pub(super) fn cipher(&self) -> LessSafeKey {
        aes(&*self.0)
    }
}

impl MasterKey {
    fn parse(words: &[&str]) -> std::result::Result<Self, &'static str> {
        let [name, key] = words else { return Err("is not NAME KEY") };
        // A name is stored and shown, and so must be too short to be a key.
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte);
        if name.len() > NAME_BYTES || !name.bytes().all(is_plain) {
            return Err("has a name that is not 1 to 48 letters, digits, -, _, . and :");
        }
        let mut bytes = Zeroizing::new([0; KEY_BYTES]);
        hex::decode_to_slice(key, &mut *bytes)
            .map_err(|_| "has a key that is not 64 hexadecimal digits")?;
        let secret = hmac::Key::new(hmac::HMAC_SHA256, &*bytes);
        let digest = hmac::sign(&secret, b"fingerprint");
        let fingerprint = *digest.as_ref().first_chunk().expect("it has 32 bytes");
        Ok(Self { master: Master { fingerprint, name: name.to_string() }, secret })
    }

    /// Each wrapping has a key of its own, so a master key can wrap any number with one nonce.
    fn wrapper(&self, salt: &[u8]) -> (LessSafeKey, Nonce) {
        let key = hmac::sign(&self.secret, &[b"wrap", salt].concat());
        (aes(key.as_ref()), Nonce::assume_unique_for_key([0; 12]))
    }
}

impl MasterKeys {
    /// A faulty line is skipped.
    pub fn parse(text: &str) -> Self {
        let mut all = Self::default();
        for (number, line) in (1..).zip(text.lines()) {
            let words = line.trim_start_matches('\u{feff}').split_whitespace();
            let words = Vec::from_iter(words.take_while(|word| !word.starts_with('#')));
            if words.is_empty() {
                continue;
            }
            match MasterKey::parse(&words) {
                Ok(key) => {
                    all.first_encrypts |= all.faults.is_empty();
                    all.keys.push(key);
                }
                Err(cause) => all.faults.push(format!("line {number} {cause}")),
            }
        }
        all
    }

    pub fn masters(&self) -> Vec<Master> {
        self.keys.iter().map(|key| key.master.clone()).collect()
    }

    fn first(&self) -> Option<&MasterKey> {
        self.keys.first().filter(|_| self.first_encrypts)
    }

    pub fn first_master(&self) -> Option<Master> {
        self.first().map(|key| key.master.clone())
    }
}

fn no_key() -> Error {
    let advice = "the coordinator has no master key to encrypt with, so nothing was changed. Give it one as the first line of --encryption-keys; `regrow secrets` makes that file";
    Error::MasterKey(advice.to_owned())
}

impl Keyring {
    pub fn replace(&self, keys: MasterKeys) {
        *self.0.write() = Arc::new(keys);
    }

    pub fn keys(&self) -> Arc<MasterKeys> {
        self.0.read().clone()
    }

    /// The one that new keys are wrapped by.
    pub fn first_master(&self) -> Result<Master> {
        self.keys().first_master().ok_or_else(no_key)
    }

    /// `salt` is random.
    pub fn wrap(&self, key: &DataKey, salt: [u8; SALT_BYTES], runs: Vec<Run>) -> Result<Cipher> {
        let keys = self.keys();
        let first = keys.first().ok_or_else(no_key)?;
        let (wrapper, nonce) = first.wrapper(&salt);
        let mut sealed = *key.0;
        let tag = wrapper.seal_in_place_separate_tag(nonce, Aad::empty(), &mut sealed);
        let wrapped_key = [&salt[..], &sealed, tag.expect("a key is short").as_ref()].concat();
        Ok(Cipher { master: first.master.clone(), wrapped_key, runs })
    }

    pub fn unwrap(&self, Cipher { master, wrapped_key, .. }: &Cipher) -> Result<DataKey> {
        let keys = self.keys();
        let Some(key) = keys.keys.iter().find(|key| key.master.is(master)) else {
            let has_namesake = keys.keys.iter().any(|key| key.master.name == master.name);
            let problem = match has_namesake {
                true => "the coordinator's key of that name is another one",
                false => "the coordinator lacks it",
            };
            return Err(Error::MasterKey(format!(
                "the data is encrypted under the master key {master}, and {problem}. Nothing is lost: add that key to --encryption-keys, and reload"
            )));
        };
        let open = || {
            let (salt, sealed) = wrapped_key.split_at_checked(SALT_BYTES)?;
            let (wrapper, nonce) = key.wrapper(salt);
            let mut bytes = Zeroizing::new(sealed.to_vec());
            let plain = wrapper.open_in_place(nonce, Aad::empty(), &mut bytes).ok()?;
            plain.try_into().ok().map(DataKey::new)
        };
        open().ok_or_else(|| Error::Corrupt("the wrapped key of the version is damaged".to_owned()))
    }

    /// The same key and runs, under the first master key.
    pub fn rewrap(&self, cipher: &Cipher, salt: [u8; SALT_BYTES]) -> Result<Cipher> {
        self.wrap(&self.unwrap(cipher)?, salt, cipher.runs.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ring(lines: &[(&str, &str)]) -> Keyring {
        let lines = lines.iter().map(|(name, digit)| format!("{name} {}\n", digit.repeat(64)));
        let keyring = Keyring::default();
        keyring.replace(MasterKeys::parse(&String::from_iter(lines)));
        keyring
    }

    fn cipher() -> Cipher {
        ring(&[("old", "a")]).wrap(&DataKey::new([7; 32]), [1; 16], Vec::new()).unwrap()
    }

    #[test]
    fn any_line_decrypts_whatever_its_name_and_the_first_encrypts() {
        let moved = ring(&[("new", "b"), ("renamed", "A")]).rewrap(&cipher(), [2; 16]).unwrap();
        assert_eq!(moved.master.name, "new");
        assert_eq!(*ring(&[("new", "b")]).unwrap(&moved).unwrap().0, [7; 32]);
    }

    #[test]
    fn a_missing_or_wrong_key_is_named() {
        for (line, problem) in [(("other", "b"), "lacks it"), (("old", "b"), "is another one")] {
            let Err(Error::MasterKey(text)) = ring(&[line]).unwrap(&cipher()) else { panic!() };
            assert!(text.contains("\"old\"") && text.contains(problem), "{text}");
        }
    }

    #[test]
    fn no_bit_of_a_wrapped_key_can_flip_unnoticed() {
        let keyring = ring(&[("old", "a")]);
        for bit in 0..8 * cipher().wrapped_key.len() {
            let mut damaged = cipher();
            damaged.wrapped_key[bit / 8] ^= 1 << (bit % 8);
            assert!(matches!(keyring.unwrap(&damaged), Err(Error::Corrupt(_))));
        }
    }

    #[test]
    fn a_faulty_first_line_leaves_no_key_to_encrypt_with_and_is_not_quoted() {
        let keyring = ring(&[(&"c".repeat(64), "b"), ("old", "a")]);
        assert!(keyring.first_master().is_err() && keyring.unwrap(&cipher()).is_ok());
        let faults = &keyring.keys().faults;
        assert!(faults[0].starts_with("line 1 ") && !faults[0].contains("ccc"), "{faults:?}");
    }
}
