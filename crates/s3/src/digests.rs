//! Checks a body against what its client says of it, and gives its ETag and checksums.

use std::sync::{Arc, OnceLock};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::HeaderMap;
use regrow_catalog::model::{ETAG, Labels};
use s3s::crypto::{Checksum as _, Md5};

use crate::checksum::{Hasher, Kind};
use crate::query::header;
use crate::refusal::{Code, Refusal, Result, refuse};

/// The headers that follow a body. They are set before its stream ends.
pub type Trailers = Arc<OnceLock<HeaderMap>>;

#[derive(Default)]
pub struct Digests {
    md5: Md5,
    expected_md5: Option<[u8; 16]>,
    checksums: Vec<(Kind, Hasher, Expected)>,
}

enum Expected {
    Nothing,
    Value(String),
    InTrailer,
}

impl Digests {
    pub fn expecting(headers: &HeaderMap) -> Result<Self> {
        let mut digests = Self { expected_md5: content_md5(headers)?, ..Self::default() };
        for kind in Kind::ALL {
            if let Some(value) = header(headers, kind.header()) {
                digests.add(kind, Expected::Value(value.to_owned()));
            }
        }
        if let Some(trailer) = header(headers, "x-amz-trailer") {
            digests.add(Kind::parse(trailer)?, Expected::InTrailer);
        }
        if digests.checksums.len() > 1 {
            return refuse(Code::InvalidRequest, "a request may have only one x-amz-checksum");
        }
        Ok(digests)
    }

    fn add(&mut self, kind: Kind, expected: Expected) {
        self.checksums.push((kind, Hasher::new(kind), expected));
    }

    /// Computes this checksum too.
    pub fn with(mut self, kind: Option<Kind>) -> Self {
        if let Some(kind) = kind
            && self.checksums.iter().all(|(other, ..)| *other != kind)
        {
            self.add(kind, Expected::Nothing);
        }
        self
    }

    pub fn update(&mut self, data: &[u8]) {
        self.md5.update(data);
        self.checksums.iter_mut().for_each(|(_, hasher, _)| hasher.update(data));
    }

    /// The headers to keep with the data.
    pub fn finish(self, trailers: &Trailers) -> Result<Labels> {
        let trailers = trailers.get_or_init(HeaderMap::new);
        let mismatch = |name| {
            refuse(Code::BadDigest, format!("the body does not match {name}; nothing was stored"))
        };
        let md5 = self.md5.finalize();
        if self.expected_md5.is_some_and(|expected| expected != md5) {
            return mismatch("Content-MD5");
        }
        let is_awaited = |name: &str| {
            self.checksums.iter().any(|(kind, _, expected)| {
                kind.header() == name && matches!(expected, Expected::InTrailer)
            })
        };
        if let Some(name) = trailers.keys().find(|name| !is_awaited(name.as_str())) {
            return refuse(Code::InvalidRequest, format!("x-amz-trailer does not announce {name}"));
        }
        let mut headers = Labels::from([(ETAG.to_owned(), hex::encode(md5))]);
        for (kind, hasher, expected) in self.checksums {
            let name = kind.header();
            let actual = hasher.finish();
            let missing = || {
                Refusal::new(
                    Code::IncompleteBody,
                    format!("the trailer {name} is missing; nothing was stored"),
                )
            };
            let expected = match &expected {
                Expected::Nothing => &actual,
                Expected::Value(value) => value,
                Expected::InTrailer => header(trailers, name).ok_or_else(missing)?,
            };
            if expected != actual {
                return mismatch(name);
            }
            headers.insert(name.to_owned(), actual);
        }
        Ok(headers)
    }
}

fn content_md5(headers: &HeaderMap) -> Result<Option<[u8; 16]>> {
    let Some(text) = header(headers, "content-md5") else { return Ok(None) };
    match STANDARD.decode(text).ok().and_then(|bytes| bytes.try_into().ok()) {
        None => refuse(Code::InvalidDigest, "Content-MD5 is not 16 bytes in base64"),
        md5 => Ok(md5),
    }
}
