//! Brings the many ways in which clients write the head of a request into one form.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::header::{HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{HeaderMap, Request};

use crate::query::{METADATA, Query};
use crate::refusal::{Code, Refusal, Result, refuse};

const SIGNATURE_PARAMETERS: [&str; 6] = [
    "x-amz-algorithm",
    "x-amz-credential",
    "x-amz-date",
    "x-amz-expires",
    "x-amz-signature",
    "x-amz-signedheaders",
];

/// Those that s3s reads as Amazon does. The operations read all others themselves.
const READ_BY_S3S: [&str; 10] = [
    "host",
    "x-amz-checksum-algorithm",
    "x-amz-checksum-type",
    "x-amz-copy-source-range",
    "x-amz-max-parts",
    "x-amz-metadata-directive",
    "x-amz-mp-object-size",
    "x-amz-object-attributes",
    "x-amz-part-number-marker",
    "x-amz-tagging-directive",
];

/// The lines of one header mean what they mean with commas between them, to a signature too.
pub fn join_repeats(headers: &mut HeaderMap) {
    if headers.len() == headers.keys_len() {
        return;
    }
    let joined = |name: &HeaderName| {
        let lines: Vec<&[u8]> = headers.get_all(name).iter().map(HeaderValue::as_bytes).collect();
        let value = HeaderValue::from_bytes(&lines.join(&b',')).expect("each line is valid");
        (name.clone(), value)
    };
    *headers = headers.keys().map(joined).collect();
}

/// Whether a parameter of this name, in small letters, stands for a header.
pub fn is_header(name: &str) -> bool {
    let is_usual = matches!(
        name,
        "cache-control"
            | "content-disposition"
            | "content-encoding"
            | "content-language"
            | "content-md5"
            | "content-type"
    );
    is_usual || name.starts_with("x-amz-") && !SIGNATURE_PARAMETERS.contains(&name)
}

fn invalid(name: &str) -> Refusal {
    Refusal::new(Code::InvalidArgument, format!("{name:?} is no valid header"))
}

/// For a parameter or a field that stands for a header.
pub fn as_header(name: &str, text: &str) -> Result<(HeaderName, HeaderValue)> {
    let value = match HeaderValue::from_bytes(text.as_bytes()) {
        Err(_) if name.starts_with(METADATA) => {
            HeaderValue::try_from(format!("=?UTF-8?B?{}?=", STANDARD.encode(text)))
        }
        value => value,
    };
    HeaderName::try_from(name).ok().zip(value.ok()).ok_or_else(|| invalid(name))
}

/// Clients move headers into a presigned URL, so that its holder need not send them.
pub fn with_those_in_url(headers: &HeaderMap, query: &Query) -> Result<HeaderMap> {
    let mut headers = headers.clone();
    for (name, text) in query.pairs() {
        let name = name.to_ascii_lowercase();
        // One SDK adds the CRC-32 of no data to every presigned put, and means nothing by it.
        // Version 2 signs every header, so none is left out there.
        let is_idle = matches!(
            (name.as_str(), text),
            ("x-amz-checksum-crc32" | "x-amz-checksum-crc32c", "AAAAAA==")
                | ("x-amz-content-sha256", "UNSIGNED-PAYLOAD")
        );
        if is_idle && query.get("Signature").is_none() || !is_header(&name) {
            continue;
        }
        let (header, value) = as_header(&name, text)?;
        let sent = headers.try_insert(header, value.clone()).map_err(|_| invalid(&name))?;
        // curl and browsers send a Content-Type of their own, and the signer's prevails.
        if name.starts_with("x-amz-") && sent.is_some_and(|sent| sent != value) {
            return refuse(Code::InvalidArgument, format!("{name:?} is given twice"));
        }
    }
    Ok(headers)
}

/// Drops the headers that say nothing, and makes every value UTF-8.
pub fn tidy(headers: &mut HeaderMap) {
    // To drop an empty source would turn a copy into a put of nothing.
    let counts_if_empty = |name: &str| {
        !name.starts_with("x-amz-")
            || name.starts_with(METADATA)
            || matches!(name, "x-amz-copy-source" | "x-amz-copy-source-if-match")
    };
    let idle =
        headers.iter().filter(|(name, value)| value.is_empty() && !counts_if_empty(name.as_str()));
    for name in idle.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
        headers.remove(name);
    }
    for value in headers.values_mut().filter(|value| str::from_utf8(value.as_bytes()).is_err()) {
        let from_latin1: String = value.as_bytes().iter().copied().map(char::from).collect();
        *value = HeaderValue::from_bytes(from_latin1.as_bytes())
            .expect("it has gained no control character");
    }
}

/// The request without its signature, and without all that s3s could refuse and Amazon would not.
pub fn for_s3s(head: &Parts, query: &Query, headers: &HeaderMap) -> Result<Request<()>> {
    let mut parameters = form_urlencoded::Serializer::new(String::new());
    for (name, value) in query.pairs() {
        let is_word = matches!(name, "encoding-type" | "fetch-owner");
        let is_number = name.starts_with("max-") || name == "part-number-marker";
        let is_hidden = name == "Signature"
            || name.starts_with("X-Amz-")
            || name.starts_with("response-")
            || value.is_empty() && (is_word || is_number);
        match (is_hidden, is_word) {
            (true, _) => continue,
            (false, true) => parameters.append_pair(name, &value.to_ascii_lowercase()),
            (false, false) => parameters.append_pair(name, value),
        };
    }
    let target = format!("{}?{}", head.uri.path(), parameters.finish());
    let mut request = Request::builder().method(&head.method).uri(target);
    for name in READ_BY_S3S {
        if let Some(value) = headers.get(name) {
            request = request.header(name, value);
        }
    }
    // s3s routes by this header, and allows fewer names in it than pools can have.
    if headers.contains_key("x-amz-copy-source") {
        request = request.header("x-amz-copy-source", "any/source");
    }
    request.body(()).or_else(|error| refuse(Code::InvalidURI, error.to_string()))
}
