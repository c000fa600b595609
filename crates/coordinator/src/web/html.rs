//! The small pieces of the page. Text that users chose enters it only through `text`.

use std::time::{Duration, SystemTime};

use maud::{Markup, display, html};
use regrow_types::Printable;

use super::names::short_name;

/// Any text, with its control characters spelt out. It cannot reorder the text around it.
pub fn text(raw: &str) -> Markup {
    html! { bdi { (display(Printable(raw))) } }
}

/// One of the coordinator's sentences, in which commands stand between backticks.
pub fn sentence(raw: &str) -> Markup {
    html! {
        @for (index, part) in raw.split('`').enumerate() {
            @let is_command = index % 2 == 1;
            @if is_command { code { (text(part)) } } @else { (text(part)) }
        }
    }
}

/// A rounded size that carries the exact one.
pub fn bytes(count: u64) -> Markup {
    let size = bytesize::ByteSize(count).display().iec();
    html! { data value=(count) title={ (count) " bytes" } { (display(size)) } }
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
pub fn bar(class: &str, part: u64, whole: u64) -> Markup {
    let percent = (100.0 * part as f64 / whole.max(1) as f64).min(100.0);
    html! {
        svg class={ "bar " (class) } aria-hidden="true" {
            rect width=(format!("{percent:.2}%")) height="100%" {}
        }
    }
}

/// A state of a node or a job, with a dot in its colour. `constant` is its name in the protocol.
pub fn state(constant: &str) -> Markup {
    let name = short_name(constant);
    html! { span class={ "state " (name) } { (name) } }
}

/// One entry of a `dl`.
pub fn figure(name: &str, value: Markup) -> Markup {
    html! { div { dt { (name) } dd { (value) } } }
}

/// A list, or nothing if there are no items.
pub fn notes(items: &[Markup]) -> Markup {
    html! {
        @if !items.is_empty() {
            ul.notes { @for item in items { li { (item) } } }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_holds_no_markup_and_no_control_characters() {
        assert_eq!(text("<a b='&\">\u{202e}").0, r"<bdi>&lt;a b='&amp;&quot;&gt;\u{202e}</bdi>");
        assert_eq!(sentence("a `<").0, "<bdi>a </bdi><code><bdi>&lt;</bdi></code>");
    }
}
