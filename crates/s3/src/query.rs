//! The parameters and headers of a request, as text.

use hyper::{HeaderMap, Uri};

pub struct Query(Vec<(String, String)>);

impl Query {
    pub fn of(uri: &Uri) -> Self {
        Self::parse(uri.query().unwrap_or_default().as_bytes())
    }

    pub fn parse(text: &[u8]) -> Self {
        Self(form_urlencoded::parse(text).into_owned().collect())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.pairs().find(|(other, _)| *other == name).map(|(_, value)| value)
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }
}

/// A value that is not UTF-8 counts as U+FFFD, so that no check takes it for absent.
pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| str::from_utf8(value.as_bytes()).unwrap_or("\u{fffd}"))
}

/// What `x-amz-content-sha256` says of the body.
#[derive(Clone, Copy, PartialEq)]
pub enum Payload<'a> {
    Unsigned,
    Hashed(&'a str),
    Chunks { are_signed: bool },
}

impl<'a> Payload<'a> {
    pub fn of(headers: &'a HeaderMap) -> Self {
        match header(headers, "x-amz-content-sha256") {
            None | Some("UNSIGNED-PAYLOAD") => Self::Unsigned,
            Some(text) => match text.strip_prefix("STREAMING-") {
                Some(kind) => Self::Chunks { are_signed: !kind.starts_with("UNSIGNED") },
                None => Self::Hashed(text),
            },
        }
    }
}

/// The length of the body without the frames of its chunks.
pub fn announced_bytes(headers: &HeaderMap) -> Option<u64> {
    let name = match Payload::of(headers) {
        Payload::Chunks { .. } => "x-amz-decoded-content-length",
        _ => "content-length",
    };
    header(headers, name)?.parse().ok()
}
