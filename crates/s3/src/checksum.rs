//! S3's five kinds of checksum. An object keeps its own under the name of its header.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use crc_fast::CrcAlgorithm;
use regrow_catalog::model::Labels;
use s3s::crypto::{Checksum as _, Sha1, Sha256};

use crate::refusal::{Code, Refusal, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

pub const COMPOSITE: &str = "COMPOSITE";
pub const FULL_OBJECT: &str = "FULL_OBJECT";

impl Kind {
    pub const ALL: [Self; 5] =
        [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    pub fn header(self) -> &'static str {
        match self {
            Self::Crc32 => "x-amz-checksum-crc32",
            Self::Crc32c => "x-amz-checksum-crc32c",
            Self::Crc64Nvme => "x-amz-checksum-crc64nvme",
            Self::Sha1 => "x-amz-checksum-sha1",
            Self::Sha256 => "x-amz-checksum-sha256",
        }
    }

    pub fn name(self) -> String {
        self.header().trim_start_matches("x-amz-checksum-").to_ascii_uppercase()
    }

    /// By its name or by its header.
    pub fn parse(text: &str) -> Result<Self> {
        let fits = |kind: &Self| {
            [kind.header(), &kind.name()].iter().any(|name| name.eq_ignore_ascii_case(text))
        };
        let unknown = || {
            Refusal::new(Code::NotImplemented, format!("the checksum {text:?} is not supported"))
        };
        Self::ALL.into_iter().find(fits).ok_or_else(unknown)
    }

    /// With its length in bytes.
    fn crc(self) -> Option<(CrcAlgorithm, usize)> {
        match self {
            Self::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
            Self::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
            Self::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
            Self::Sha1 | Self::Sha256 => None,
        }
    }

    pub fn is_crc(self) -> bool {
        self.crc().is_some()
    }

    /// The checksum of the parts' checksums.
    pub fn composite<'a>(self, parts: impl ExactSizeIterator<Item = &'a str>) -> String {
        let count = parts.len();
        let mut hasher = Hasher::new(self);
        parts.for_each(|part| hasher.update(&STANDARD.decode(part).unwrap_or_default()));
        format!("{}-{count}", hasher.finish())
    }

    /// The CRC of all the data, from the CRC and the size of each part.
    pub fn join<'a>(self, parts: impl Iterator<Item = (&'a str, u64)>) -> Option<String> {
        let (algorithm, length) = self.crc()?;
        let mut whole = 0;
        for (part, size) in parts {
            let part =
                STANDARD.decode(part).ok()?.iter().fold(0, |crc, &byte| crc << 8 | u64::from(byte));
            whole = crc_fast::checksum_combine(algorithm, whole, part, size);
        }
        Some(crc_text(whole, length))
    }
}

pub fn crc_text(crc: u64, length: usize) -> String {
    STANDARD.encode(&crc.to_be_bytes()[8 - length..])
}

pub enum Hasher {
    Crc(Box<crc_fast::Digest>, usize),
    Sha1(Sha1),
    Sha256(Sha256),
}

impl Hasher {
    pub fn new(kind: Kind) -> Self {
        match kind.crc() {
            Some((algorithm, length)) => {
                Self::Crc(Box::new(crc_fast::Digest::new(algorithm)), length)
            }
            None if kind == Kind::Sha1 => Self::Sha1(Sha1::new()),
            None => Self::Sha256(Sha256::new()),
        }
    }

    pub fn update(&mut self, data: &[u8]) {
        match self {
            Self::Crc(digest, _) => digest.update(data),
            Self::Sha1(digest) => digest.update(data),
            Self::Sha256(digest) => digest.update(data),
        }
    }

    /// In base64.
    pub fn finish(self) -> String {
        match self {
            Self::Crc(digest, length) => crc_text(digest.finalize(), length),
            Self::Sha1(digest) => STANDARD.encode(digest.finalize()),
            Self::Sha256(digest) => STANDARD.encode(digest.finalize()),
        }
    }
}

/// The checksums among the headers that are kept with an object or a part.
pub fn checksums(headers: &Labels) -> impl Iterator<Item = (Kind, &str)> {
    Kind::ALL.into_iter().filter_map(|kind| Some((kind, headers.get(kind.header())?.as_str())))
}

/// The type of an object's checksum shows in its text.
pub fn type_of(checksum: &str) -> &'static str {
    if checksum.contains('-') { COMPOSITE } else { FULL_OBJECT }
}

/// The field for a kind of checksum, in any of the many types of s3s that have all five.
macro_rules! field {
    ($holder:expr, $kind:expr) => {
        match $kind {
            $crate::checksum::Kind::Crc32 => &mut $holder.checksum_crc32,
            $crate::checksum::Kind::Crc32c => &mut $holder.checksum_crc32c,
            $crate::checksum::Kind::Crc64Nvme => &mut $holder.checksum_crc64nvme,
            $crate::checksum::Kind::Sha1 => &mut $holder.checksum_sha1,
            $crate::checksum::Kind::Sha256 => &mut $holder.checksum_sha256,
        }
    };
}

/// `$holder` with the fields for some kinds and their checksums filled in.
macro_rules! with_checksums {
    ($holder:expr, $checksums:expr) => {{
        let mut holder = $holder;
        for (kind, text) in IntoIterator::into_iter($checksums) {
            *$crate::checksum::field!(holder, kind) = Some(text.to_string());
        }
        holder
    }};
}

pub(crate) use {field, with_checksums};

#[cfg(test)]
mod tests {
    use super::*;

    fn of(kind: Kind, data: &[u8]) -> String {
        let mut hasher = Hasher::new(kind);
        hasher.update(data);
        hasher.finish()
    }

    #[test]
    fn each_kind_gives_its_published_check_value() {
        let starts =
            ["cbf43926", "e3069283", "ae8b14860a799888", "f7c3bc1d808e0473", "15e2b0d3c33891eb"];
        for (kind, start) in Kind::ALL.into_iter().zip(starts) {
            let digest = hex::encode(STANDARD.decode(of(kind, b"123456789")).unwrap());
            assert!(digest.starts_with(start), "{kind:?}: {digest}");
        }
    }

    #[test]
    fn the_crcs_of_parts_give_that_of_the_whole() {
        for kind in Kind::ALL.into_iter().filter(|kind| kind.is_crc()) {
            let parts =
                ["1234", "56789", ""].map(|part| (of(kind, part.as_bytes()), part.len() as u64));
            let joined = kind.join(parts.iter().map(|(crc, size)| (crc.as_str(), *size)));
            assert_eq!(joined, Some(of(kind, b"123456789")));
        }
    }
}
