//! The small pieces of the page. Text that users chose enters it only through `text`.

use std::time::{Duration, SystemTime};

use regrow_types::Printable;

/// Any text, made safe for an element's content. It cannot reorder the text around it.
pub fn text(raw: &str) -> String {
    let mut escaped = String::new();
    for character in Printable(raw).to_string().chars() {
        match character {
            '&' | '<' | '>' | '"' | '\'' => escaped += &format!("&#{};", character as u32),
            _ => escaped.push(character),
        }
    }
    format!("<bdi>{escaped}</bdi>")
}

/// One of the coordinator's sentences, in which commands stand between backticks.
pub fn sentence(raw: &str) -> String {
    let part = |(index, part): (usize, &str)| match index % 2 {
        0 => text(part),
        _ => format!("<code>{}</code>", text(part)),
    };
    raw.split('`').enumerate().map(part).collect()
}

/// A rounded size that carries the exact one.
pub fn bytes(count: u64) -> String {
    let size = bytesize::ByteSize(count).display().iec();
    format!(r#"<data value="{count}" title="{count} bytes">{size}</data>"#)
}

pub fn counted(count: u64, thing: &str) -> String {
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}

pub fn duration(seconds: f64) -> String {
    match seconds.round() as u64 {
        0..10 => format!("{seconds:.1} s"),
        whole @ 10..120 => format!("{whole} s"),
        whole @ 120..7200 => format!("{} min", whole / 60),
        whole => format!("{} h {} min", whole / 3600, whole / 60 % 60),
    }
}

pub fn time(unix_ms: u64) -> String {
    // The formatter refuses years after 9999.
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs((unix_ms / 1000).min(253_402_300_799));
    humantime::format_rfc3339_seconds(time).to_string().replace('T', " ").replace('Z', " UTC")
}

/// It is drawn in SVG, since the content policy forbids `style` attributes.
pub fn bar(class: &str, part: u64, whole: u64) -> String {
    let percent = (100.0 * part as f64 / whole.max(1) as f64).min(100.0);
    format!(
        r#"<svg class="bar {class}" aria-hidden="true"><rect width="{percent:.2}%" height="100%"/></svg>"#
    )
}

/// A state of a node or a job, with a dot in its colour.
pub fn state(word: &str) -> String {
    format!(r#"<span class="state {word}">{word}</span>"#)
}

/// A list, or nothing if there are no items.
pub fn notes(items: impl Iterator<Item = String>) -> String {
    let items: String = items.map(|item| format!("<li>{item}</li>")).collect();
    if items.is_empty() { items } else { format!(r#"<ul class="notes">{items}</ul>"#) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_holds_no_markup_and_no_control_characters() {
        assert_eq!(text("<a b='&\">\u{202e}"), r"<bdi>&#60;a b=&#39;&#38;&#34;&#62;\u{202e}</bdi>");
        assert_eq!(sentence("a `<"), "<bdi>a </bdi><code><bdi>&#60;</bdi></code>");
    }
}
