//! Reads sizes, rates and durations as people type them.

use std::net::SocketAddr;
use std::time::Duration;

use bytesize::ByteSize;

pub fn size(text: &str) -> Result<u64, String> {
    let parsed = text.trim().parse::<ByteSize>();
    parsed
        .map(|size| size.as_u64())
        .map_err(|_| "this is not a size like 4096, 50MB or 1.5 GiB".to_owned())
}

/// Bytes a second. 0 stands for no limit.
pub fn rate(text: &str) -> Result<u64, String> {
    let text = text.trim().to_ascii_lowercase();
    if matches!(text.as_str(), "none" | "off" | "unlimited") {
        return Ok(0);
    }
    let amount = text.strip_suffix("/s").unwrap_or(&text);
    let bytes = match amount.strip_suffix("bit").or_else(|| amount.strip_suffix("bps")) {
        // "MBps" and "Mbps" differ by eight, and people mix them up.
        Some(_) if amount.ends_with("bps") => {
            return Err("write MB/s for bytes, or Mbit/s for bits".to_owned());
        }
        Some(bits) => size(bits).map(|bits| bits.div_ceil(8)),
        None => size(amount),
    };
    bytes.map_err(|_| "this is not a rate like 50MB, 50MB/s, 400Mbit/s or none".to_owned())
}

/// Bytes a second. 0 stands for no scrub, so the words for no limit would say the opposite.
pub fn scrub_rate(text: &str) -> Result<u64, String> {
    match rate(text) {
        Ok(0) if !matches!(&*text.trim().to_ascii_lowercase(), "off" | "0") => {
            Err("give a rate like 20MB/s, or `off` for no background scrub".to_owned())
        }
        other => other,
    }
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text.trim())
        .map_err(|_| "this is not a time like 30s, 10m or 2h".to_owned())?;
    if (Duration::from_secs(1)..=Duration::from_secs(100 * 365 * 86_400)).contains(&duration) {
        return Ok(duration);
    }
    Err("the time must be between 1s and 100years".to_owned())
}

/// An address to listen on.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim().trim_start_matches("http://").replace("localhost:", "127.0.0.1:");
    text.parse().map_err(|_| {
        "this is not an IP address with a port, like 127.0.0.1:7400 or 0.0.0.0:7400".to_owned()
    })
}

/// `NAME=VALUE`.
pub fn attribute(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("this is not NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_rates_are_read_as_people_type_them() {
        assert_eq!(
            ["50MB", "1.5 GiB", " 4096 ", "2k", "3mib"].map(size),
            [50_000_000, 3 << 29, 4096, 2000, 3 << 20].map(Ok)
        );
        assert_eq!(
            ["50MB/s", "400Mbit/s", "None", "0", "1 MiB"].map(rate),
            [50_000_000, 50_000_000, 0, 0, 1 << 20].map(Ok)
        );
        assert!(scrub_rate("Off") == Ok(0) && scrub_rate("unlimited").is_err());
        for wrong in ["", "-1", "1,5GB", "fast", "10Mbps"] {
            assert!(size(wrong).is_err() && rate(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_time_needs_a_unit_and_a_sensible_length() {
        assert_eq!(duration("1m 30s"), Ok(Duration::from_secs(90)));
        assert!(["30", "0s", "999ms", "1000years"].iter().all(|text| duration(text).is_err()));
    }
}
