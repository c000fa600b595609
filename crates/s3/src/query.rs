//! The parameters and headers of a request, as text.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hyper::{HeaderMap, Uri};

use crate::refusal::{Code, Result, refuse};

/// The start of the name of each header of user metadata.
pub const METADATA: &str = "x-amz-meta-";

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

/// A time in any of HTTP's three forms, or in ISO 8601 with or without its punctuation.
pub fn parse_date(text: &str) -> Option<SystemTime> {
    let text = text.trim();
    if text.len() == 16 && text.is_ascii() && text.ends_with('Z') {
        let (day, time) = (&text[..8], &text[8..]);
        let day = [&day[..4], &day[4..6], &day[6..]].join("-");
        let time = [&time[..3], &time[3..5], &time[5..]].join(":");
        return humantime::parse_rfc3339(&(day + &time)).ok();
    }
    let text = text.replace(" UTC", " GMT");
    // The parser insists on two digits, on GMT and on the right day of the week. Clients do not.
    let as_in_mail = || {
        let words: Vec<&str> = text.split_once(',')?.1.split_whitespace().collect();
        let [day, month, year, clock, zone] = words[..] else { return None };
        let time = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"].iter().find_map(|name| {
            httpdate::parse_http_date(&format!("{name}, {day:0>2} {month} {year} {clock} GMT")).ok()
        })?;
        let offset: i16 = if zone == "GMT" { 0 } else { zone.parse().ok()? };
        let digits = u64::from(offset.unsigned_abs());
        let shift = Duration::from_secs(digits / 100 * 3600 + digits % 100 * 60);
        Some(if offset < 0 { time + shift } else { (time - shift).max(UNIX_EPOCH) })
    };
    // The parser knows no time before 1970, and every object is younger than that.
    let long_ago = || {
        let year = text.split(' ').nth(3).filter(|year| year.len() == 4)?.parse::<u16>().ok()?;
        (year < 1970).then_some(UNIX_EPOCH)
    };
    let in_iso = || humantime::parse_rfc3339(&text).ok();
    httpdate::parse_http_date(&text).ok().or_else(as_in_mail).or_else(long_ago).or_else(in_iso)
}

/// What `x-amz-content-sha256` says of the body.
#[derive(Clone, Copy, PartialEq)]
pub enum Payload {
    Unsigned,
    Hashed([u8; 32]),
    Chunks { are_signed: bool },
}

impl Payload {
    pub fn of(headers: &HeaderMap) -> Result<Self> {
        Ok(match header(headers, "x-amz-content-sha256") {
            None | Some("UNSIGNED-PAYLOAD") => Self::Unsigned,
            Some("STREAMING-UNSIGNED-PAYLOAD-TRAILER") => Self::Chunks { are_signed: false },
            Some(
                "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
            ) => Self::Chunks { are_signed: true },
            Some(text) => {
                let mut hash = [0; 32];
                if hex::decode_to_slice(text, &mut hash).is_err() {
                    let cause =
                        "x-amz-content-sha256 is neither a hash nor a known kind of payload";
                    return refuse(Code::InvalidArgument, cause);
                }
                Self::Hashed(hash)
            }
        })
    }
}

/// The length of the body without the frames of its chunks.
pub fn announced_bytes(headers: &HeaderMap) -> Option<u64> {
    let name = match Payload::of(headers) {
        Ok(Payload::Chunks { .. }) => "x-amz-decoded-content-length",
        _ => "content-length",
    };
    header(headers, name)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_may_have_any_of_its_forms() {
        for text in [
            "Sun, 09 Sep 2001 01:46:40 GMT",
            "Tue, 09 Sep 2001 01:46:40 +0000",
            "Sun, 9 Sep 2001 01:46:40 -0000",
            "Sun, 09 Sep 2001 07:16:40 +0530",
            "Sat, 8 Sep 2001 23:46:40 -0200",
            "Sunday, 09-Sep-01 01:46:40 GMT",
            "Sun Sep  9 01:46:40 2001",
            "20010909T014640Z",
            "2001-09-09T01:46:40Z",
        ] {
            let expected = UNIX_EPOCH + Duration::from_secs(1_000_000_000);
            assert_eq!(parse_date(text), Some(expected), "{text}");
        }
        assert_eq!(parse_date("Mon, 01 Jan 0001 00:00:00 GMT"), Some(UNIX_EPOCH));
        for text in ["", "0", "yesterday", "2001éé09T0146Z", "20011309T014640Z"] {
            assert_eq!(parse_date(text), None, "{text}");
        }
    }
}
