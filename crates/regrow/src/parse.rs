//! Reads the values of flags as people type them. Where two meanings are likely, it says so.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use regrow_transport::{COORDINATOR_PORT, Url};
use regrow_types::{Invalid, tidy};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

use crate::output;

pub const NODE_PORT: u16 = 7401;
pub const HTTP_PORT: u16 = 7480;
pub const S3_PORT: u16 = 7500;
/// The libraries that write to a daemon's log.
const LIBRARIES: [&str; 9] =
    ["etcd_client", "h2", "hyper", "hyper_util", "rustls", "sled", "tokio", "tonic", "tower"];

pub fn size(text: &str) -> Result<u64, String> {
    let parsed = tidy(text).parse::<ByteSize>();
    parsed
        .map(|size| size.as_u64())
        .map_err(|_| "this is not a size like 4096, 50MB or 1.5 GiB".to_owned())
}

/// The number in `text`, if it has no unit and is so small that nobody would mean bytes by it.
fn lacks_unit(text: &str, least_bytes: u64) -> Option<u64> {
    tidy(text).parse().ok().filter(|number| (1..least_bytes).contains(number))
}

/// An amount of memory or of disk.
pub fn room(text: &str) -> Result<u64, String> {
    if size(text) == Ok(0) {
        output::warn("a size of 0 leaves no room; it does not lift the limit");
    }
    match lacks_unit(text, 1 << 20) {
        Some(number) => Err(format!(
            "without a unit this is {number} bytes; write {number}MiB or {number}GiB, or {number}B if you mean it"
        )),
        None => size(text),
    }
}

/// Any size is valid, since a segment has at least one stripe.
pub fn segment_size(text: &str) -> Result<u64, String> {
    if let Some(number) = lacks_unit(text, 4096) {
        output::warn(format_args!(
            "--segment-size {number} is in bytes, so each segment is one smallest stripe; did you mean {number}MiB?"
        ));
    }
    size(text)
}

/// Bytes a second. 0 stands for no limit.
pub fn rate(text: &str) -> Result<u64, String> {
    let text = tidy(text);
    let lower = text.to_ascii_lowercase();
    if matches!(lower.as_str(), "none" | "off" | "unlimited") {
        return Ok(0);
    }
    let amount = lower.strip_suffix("/s").unwrap_or(&lower).trim_end();
    let as_typed = &text[..amount.len()];
    if let Some(number) = lacks_unit(amount, 10_001) {
        return Err(format!(
            "without a unit this is {number} bytes a second; write {number}MB/s or {number}Mbit/s, or {number}B/s if you mean it"
        ));
    }
    // A small b is bits to those who mind their capitals, and "MBps" and "Mbps" get mixed up.
    let has_small_b = as_typed.ends_with('b');
    if amount.ends_with("bps") || (has_small_b && as_typed != amount) {
        return Err("this could be bits or bytes; write MB/s for bytes, or Mbit/s for bits".into());
    }
    let bytes = match amount.strip_suffix("bit").or_else(|| amount.strip_suffix("bits")) {
        Some(bits) => size(bits).map(|bits| bits.div_ceil(8)),
        None => size(amount),
    };
    let bytes = bytes.map_err(|_| "this is not a rate like 50MB, 50MB/s, 400Mbit/s or none")?;
    if has_small_b {
        output::warn(format_args!("{text} is taken as bytes; write MB/s, or Mbit/s for bits"));
    }
    Ok(bytes)
}

/// Bytes a second. 0 stands for no scrub, so the words for no limit would say the opposite.
pub fn scrub_rate(text: &str) -> Result<u64, String> {
    match rate(text) {
        Ok(0) if !matches!(&*tidy(text).to_ascii_lowercase(), "off" | "0") => {
            Err("give a rate like 20MB/s, or `off` for no background scrub".to_owned())
        }
        other => other,
    }
}

pub fn duration(text: &str) -> Result<Duration, String> {
    if text.split(|symbol: char| !symbol.is_alphabetic()).any(|unit| unit == "M") {
        return Err("M could be minutes or months; write 10m or 10months".to_owned());
    }
    let duration = humantime::parse_duration(&tidy(text).to_ascii_lowercase())
        .map_err(|_| "this is not a time like 30s, 10m or 2h".to_owned())?;
    if (Duration::from_secs(1)..=Duration::from_secs(100 * 365 * 86_400)).contains(&duration) {
        return Ok(duration);
    }
    Err("the time must be between 1s and 100years".to_owned())
}

/// An address to listen on, with the port `PORT` unless it has one.
pub fn address<const PORT: u16>(text: &str) -> Result<SocketAddr, String> {
    let text = tidy(text).to_ascii_lowercase().replace("localhost", "127.0.0.1");
    let text = text.trim_start_matches("http://").trim_end_matches('/');
    let without_port =
        |_| text.trim_matches(['[', ']']).parse().map(|ip: IpAddr| (ip, PORT).into());
    text.parse().or_else(without_port).map_err(|_| {
        format!("this is not an IP address with a port, like 127.0.0.1:{PORT} or 0.0.0.0:{PORT}")
    })
}

/// The items of a list, between which there may be commas, spaces and quotes.
pub fn list(text: &str) -> impl Iterator<Item = &str> {
    let separates = |symbol: char| symbol.is_whitespace() || ",\"'".contains(symbol);
    tidy(text).split(separates).filter(|item| !item.is_empty())
}

/// One value of `--coordinator`.
#[derive(Clone)]
pub struct Coordinators(pub Vec<Url>);

pub fn coordinators(text: &str) -> Result<Coordinators, Invalid> {
    let urls = list(text).map(|url| Url::with_default_port(url, COORDINATOR_PORT));
    let urls: Vec<Url> = urls.collect::<Result<_, _>>()?;
    // The default could be another cluster than the one that a script meant to name.
    if urls.is_empty() {
        return Err(Invalid("this names no coordinator".to_owned()));
    }
    Ok(Coordinators(urls))
}

/// The name of a node, a zone or a new pool.
pub fn name<T: FromStr<Err = Invalid>>(text: &str) -> Result<T, Invalid> {
    // systemd and Docker keep the rest of a line as part of the value.
    if text.contains(" #") {
        output::warn(format_args!("in the name {text:?}, what follows # is no comment"));
    }
    tidy(text).parse()
}

/// A filter for the log. The library would take any unknown word as the only module to log.
pub fn log_filter(text: &str) -> Result<String, String> {
    let directives = tidy(text).split(',').map(str::trim).filter(|part| !part.is_empty());
    let directives: Vec<String> = directives.map(log_directive).collect::<Result<_, _>>()?;
    // These come first, so that what is said outright overrides them.
    let implied = directives.iter().flat_map(|directive| implied_directives(directive));
    let directives: Vec<String> = implied.chain(directives.clone()).collect();
    let filter = if directives.is_empty() { "info".to_owned() } else { directives.join(",") };
    EnvFilter::try_new(&filter)
        .map_err(|error| format!("this is not a filter like `info`: {error}"))?;
    Ok(filter)
}

fn log_directive(text: &str) -> Result<String, String> {
    // It selects by spans and fields, so its author knows the library's syntax.
    if text.contains(['[', ']']) {
        return Ok(text.to_owned());
    }
    let level = |word: &str| match &*word.trim().to_ascii_lowercase() {
        "warning" => Some(LevelFilter::WARN),
        "" => Some(LevelFilter::TRACE),
        word => word.parse().ok(),
    };
    // A crate has hyphens in its name, and underscores in the log.
    let module = |name: &str| name.trim().replace('-', "_");
    let is_module = text.starts_with("regrow") || text.contains("::") || LIBRARIES.contains(&text);
    let directive = match text.split_once('=') {
        Some((name, word)) => level(word).map(|level| format!("{}={level}", module(name))),
        None if is_module => Some(module(text)),
        None => level(text).map(|level| level.to_string()),
    };
    directive.ok_or_else(|| {
        format!("{text:?} has no level; give error, warn, info, debug or trace, or MODULE=LEVEL")
    })
}

/// `regrow_coordinator` stands for all the crates that a coordinator is made of.
fn implied_directives(directive: &str) -> Vec<String> {
    let rest = directive.strip_prefix("regrow_coordinator");
    let level = rest.filter(|rest| rest.is_empty() || rest.starts_with('='));
    let for_each_part =
        |level| ["cluster", "objects", "maintenance"].map(|part| format!("regrow_{part}{level}"));
    level.into_iter().flat_map(for_each_part).collect()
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
            ["50MB/s", "400Mbit/s", "None", "0", "1 MiB", "50mb/s", "8 Gbits/s", "50B/s"].map(rate),
            [50_000_000, 50_000_000, 0, 0, 1 << 20, 50_000_000, 1_000_000_000, 50].map(Ok)
        );
        assert!(scrub_rate("Off") == Ok(0) && scrub_rate("unlimited").is_err());
        for wrong in ["", "-1", "1,5GB", "fast", "10Mbps"] {
            assert!(size(wrong).is_err() && rate(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_doubtful_unit_is_refused_with_both_meanings() {
        for doubtful in ["400Mb/s", "1 Gb", "400Mib/s", "10Mbps", "50", "50/s"] {
            let refusal = rate(doubtful).unwrap_err();
            assert!(refusal.contains("MB/s") && refusal.contains("Mbit/s"), "{doubtful}");
        }
        assert!(room("512").unwrap_err().contains("512MiB"));
        assert_eq!(["512B", "335544320", "2Gb"].map(room), [512, 320 << 20, 2_000_000_000].map(Ok));
        for doubtful in ["10M", "1h 30M", "1M30s"] {
            assert!(duration(doubtful).unwrap_err().contains("minutes or months"), "{doubtful}");
        }
    }

    #[test]
    fn a_time_needs_a_unit_and_a_sensible_length() {
        for typed in ["1m 30s", "90S", "1 Min 30 Sec", "'90s'\r"] {
            assert_eq!(duration(typed), Ok(Duration::from_secs(90)), "{typed}");
        }
        assert!(["30", "0s", "999ms", "1000years"].iter().all(|text| duration(text).is_err()));
    }

    #[test]
    fn addresses_get_their_default_port_and_lists_may_be_untidy() {
        for (typed, meant) in
            [("localhost", "127.0.0.1:9"), ("[::]", "[::]:9"), ("http://0.0.0.0:1/", "0.0.0.0:1")]
        {
            assert_eq!(address::<9>(typed).unwrap().to_string(), meant);
        }
        assert!(address::<9>("7400").is_err());
        for typed in ["a,b:1,", " a, b:1\r", "\"a\",\"b:1\"", "a b:1"] {
            let urls: Vec<_> = coordinators(typed).unwrap().0.iter().map(Url::to_string).collect();
            assert_eq!(urls, ["http://a:7400", "http://b:1"], "{typed}");
        }
        assert!(coordinators(" ,").is_err());
    }

    #[test]
    fn a_log_filter_never_takes_a_word_for_a_module() {
        for (typed, meant) in [
            ("WARNING", "warn"),
            ("", "info"),
            ("info, regrow-node = warning,", "info,regrow_node=warn"),
            ("warn,regrow_node,h2", "warn,regrow_node,h2"),
            (
                "regrow-coordinator=warn",
                "regrow_cluster=warn,regrow_objects=warn,regrow_maintenance=warn,regrow_coordinator=warn",
            ),
            ("[put{key=a}]=debug", "[put{key=a}]=debug"),
        ] {
            assert_eq!(log_filter(typed).as_deref(), Ok(meant));
        }
        for wrong in ["verbose", "json", "info,degub", "h2=loud"] {
            assert!(log_filter(wrong).unwrap_err().contains("has no level"), "{wrong}");
        }
    }
}
