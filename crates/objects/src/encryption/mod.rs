//! Encryption at rest. It lies above the blobs, so repair, scrub and rewrites need no key.
//!
//! Each version has a random key of its own, which its record keeps wrapped by a master key. Its
//! data is cut into pieces, and each is sealed with AES-256-GCM.

mod keyring;
mod pieces;

pub use keyring::{DataKey, Keyring, MasterKeys};
pub use pieces::{Opener, Sealer};
