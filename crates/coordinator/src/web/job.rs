//! The part of the page that shows one job: its progress, and what its traffic has cost.

use maud::{Markup, html};
use regrow_proto::{JobKind, Report};

use super::html::{bar, bytes, counted, duration, figure, notes, sentence, state, text};
use super::names::short_name;
use crate::status::jobs::is_finished;

pub fn title(job: &Report) -> Markup {
    let mut kind = short_name(job.kind().as_str_name());
    kind[..1].make_ascii_uppercase();
    html! {
        (kind) " " (job.id)
        @if !job.node.is_empty() { " of " (text(&job.node)) }
    }
}

pub fn render(job: &Report) -> Markup {
    let mut problems: Vec<_> = job.problems.iter().map(|problem| sentence(problem)).collect();
    for lost in &job.lost_objects {
        problems.push(html! { "Lost: " code { (text(&lost.key)) } " in pool " (text(&lost.pool)) });
    }
    html! {
        section.card {
            h2 { span { (title(job)) } (state(job.state().as_str_name())) }
            (progress(job))
            div.traffic { (traffic(job)) (helpers(job)) }
            (notes(&problems))
        }
    }
}

pub fn written_bytes(job: &Report) -> u64 {
    job.rebuilt_bytes + job.moved_bytes + job.compacted_bytes
}

fn progress(job: &Report) -> Markup {
    let written = written_bytes(job);
    html! {
        @if is_finished(job) {
            p.ends { span { (work_done(job)) } span { "took " (duration(job.seconds)) } }
        } @else {
            (bar("progress", written, written + job.remaining_bytes))
            p.ends {
                span { (work_done(job)) " · " (bytes(job.remaining_bytes)) " to go" }
                span {
                    "reading " (bytes(job.bytes_per_second as u64)) "/s"
                    @if let Some(seconds) = job.seconds_left {
                        " · about " (duration(seconds)) " left"
                    }
                }
            }
        }
    }
}

fn work_done(job: &Report) -> Markup {
    let mut parts = Vec::new();
    if job.kind() == JobKind::Scrub {
        parts.push(html! { (bytes(job.scrubbed_bytes)) " verified" });
    }
    if job.kind() == JobKind::Rekey {
        parts.push(html! { (counted(job.compacted_objects, "key")) " wrapped anew" });
    } else if job.compacted_objects > 0 {
        let objects = counted(job.compacted_objects, "object");
        parts.push(html! { (bytes(job.compacted_bytes)) " rewritten in " (objects) });
        parts.push(html! { (bytes(job.reclaimed_bytes)) " reclaimed" });
    }
    for (columns, size, verb) in [
        (job.columns_rebuilt, job.rebuilt_bytes, "rebuilt"),
        (job.columns_moved, job.moved_bytes, "moved"),
    ] {
        if columns > 0 {
            parts.push(html! { (bytes(size)) " " (verb) " in " (counted(columns, "column")) });
        }
    }
    html! {
        @if let Some((first, others)) = parts.split_first() {
            (first) @for part in others { ", " (part) }
        } @else {
            "Nothing written"
        }
    }
}

fn traffic(job: &Report) -> Markup {
    html! {
        @if job.helper_wire_bytes > 0 {
            div {
                h3 { "Traffic" }
                @if job.rebuilt_bytes > 0 { (comparison(job)) }
                dl {
                    (figure("Helper sockets", bytes(job.helper_wire_bytes)))
                    (figure("Helper disks", bytes(job.helper_disk_bytes)))
                    (figure("Disk requests", html! { (job.helper_disk_requests) }))
                    (figure("Within a zone", bytes(job.same_zone_bytes)))
                    (figure("Across zones", bytes(job.cross_zone_bytes)))
                }
            }
        }
    }
}

/// The measured payload beside Reed-Solomon's and the bound.
fn comparison(job: &Report) -> Markup {
    // A copy reads what it writes under any code, so it is no part of the comparison.
    let measured = job.helper_payload_bytes.saturating_sub(job.moved_bytes);
    let in_bytes = |ratio: f64| (ratio * job.rebuilt_bytes as f64).round() as u64;
    let bound = in_bytes(job.bound_ratio);
    let available_bound = in_bytes(job.available_bound_ratio);
    let baseline = job.rs_baseline_bytes;
    let most = measured.max(bound).max(baseline);
    let saved = baseline.saturating_sub(measured);
    let mut rows = vec![("Measured", "measured", measured), ("The bound", "bound", bound)];
    if available_bound > bound {
        rows.push(("With helpers away", "bound", available_bound));
    }
    rows.push(("Reed-Solomon", "baseline", baseline));
    html! {
        ul.bars.large {
            @for (name, class, count) in rows {
                @let ratio = count as f64 / job.rebuilt_bytes as f64;
                li {
                    span { (name) }
                    (bar(class, count, most))
                    span { (bytes(count)) " " b { (format!("{ratio:.2}×")) } }
                }
            }
        }
        p.saving {
            @if saved == 0 {
                "No less than Reed-Solomon reads."
            } @else {
                @let percent = 100.0 * saved as f64 / baseline as f64;
                strong { (format!("{percent:.0}% less")) }
                " than Reed-Solomon: " (bytes(saved)) " saved."
            }
            small { @if !is_finished(job) { " Measured includes columns under way." } }
        }
    }
}

fn helpers(job: &Report) -> Markup {
    let most = job.helpers.iter().map(|helper| helper.helper_payload_bytes).max();
    let Some(most) = most else { return Markup::default() };
    html! {
        div {
            h3 { "From each helper" }
            ul.bars {
                @for helper in &job.helpers {
                    @let count = helper.helper_payload_bytes;
                    li { span { (text(&helper.node)) } (bar("helper", count, most)) (bytes(count)) }
                }
            }
        }
    }
}
