//! The part of the page that shows one job: its progress, and what its traffic has cost.

use regrow_proto::{JobKind, Report};

use super::html::{bar, bytes, counted, duration, notes, sentence, state, text};
use super::word;
use crate::admin::report::is_finished;

pub fn title(job: &Report) -> String {
    let mut kind = word(job.kind().as_str_name());
    kind[..1].make_ascii_uppercase();
    match &job.node[..] {
        "" => format!("{kind} {}", job.id),
        node => format!("{kind} {} of {}", job.id, text(node)),
    }
}

pub fn render(job: &Report) -> String {
    let lost = job
        .lost_objects
        .iter()
        .map(|name| format!("Lost: <code>{}</code> in pool {}", text(&name.key), text(&name.pool)));
    format!(
        r#"<section class="card"><h2><span>{}</span>{}</h2>{}<div class="traffic">{}{}</div>{}</section>"#,
        title(job),
        state(&word(job.state().as_str_name())),
        progress(job),
        cost(job),
        helpers(job),
        notes(job.problems.iter().map(|problem| sentence(problem)).chain(lost)),
    )
}

fn progress(job: &Report) -> String {
    let mut done = Vec::new();
    if job.kind() == JobKind::Scrub {
        done.push(format!("{} verified", bytes(job.scrubbed_bytes)));
    }
    for (columns, size, verb) in [
        (job.columns_rebuilt, job.rebuilt_bytes, "rebuilt"),
        (job.columns_moved, job.moved_bytes, "moved"),
    ] {
        if columns > 0 {
            done.push(format!("{} {verb} in {}", bytes(size), counted(columns, "column")));
        }
    }
    let done = if done.is_empty() { "Nothing written".to_owned() } else { done.join(", ") };
    if is_finished(job) {
        let time = duration(job.seconds);
        return format!(r#"<p class="ends"><span>{done}</span><span>took {time}</span></p>"#);
    }
    let written = job.rebuilt_bytes + job.moved_bytes;
    let left = job.seconds_left.map(|seconds| format!(" · about {} left", duration(seconds)));
    format!(
        r#"{}<p class="ends"><span>{done} · {} to go</span><span>reading {}/s{}</span></p>"#,
        bar("progress", written, written + job.remaining_bytes),
        bytes(job.remaining_bytes),
        bytes(job.bytes_per_second as u64),
        left.unwrap_or_default()
    )
}

/// The measured payload beside Reed-Solomon's and the bound, and the other byte counts.
fn cost(job: &Report) -> String {
    if job.helper_wire_bytes == 0 {
        return String::new();
    }
    let mut comparison = String::new();
    if job.rebuilt_bytes > 0 {
        // A copy reads what it writes under any code, so it is no part of the comparison.
        let measured = job.helper_payload_bytes.saturating_sub(job.moved_bytes);
        let bound = (job.bound_ratio * job.rebuilt_bytes as f64).round() as u64;
        let rows = [
            ("Measured", "measured", measured),
            ("The bound", "bound", bound),
            ("Reed-Solomon", "baseline", job.rs_baseline_bytes),
        ];
        let most = measured.max(bound).max(job.rs_baseline_bytes);
        let rows = rows.map(|(name, class, count)| {
            let ratio = count as f64 / job.rebuilt_bytes as f64;
            let bar = bar(class, count, most);
            let size = bytes(count);
            format!("<li><span>{name}</span>{bar}<span>{size} <b>{ratio:.2}×</b></span></li>")
        });
        let saving = match job.rs_baseline_bytes.saturating_sub(measured) {
            0 => "No less than Reed-Solomon reads.".to_owned(),
            saved => format!(
                "<strong>{:.0}% less</strong> than Reed-Solomon: {} saved.",
                100.0 * saved as f64 / job.rs_baseline_bytes as f64,
                bytes(saved)
            ),
        };
        let caveat = if is_finished(job) { "" } else { " Measured includes columns under way." };
        comparison = format!(
            r#"<ul class="bars large">{}</ul><p class="saving">{saving}<small>{caveat}</small></p>"#,
            rows.concat()
        );
    }
    let counts = [
        ("Helper sockets", job.helper_wire_bytes),
        ("Helper disks", job.helper_disk_bytes),
        ("Within a zone", job.same_zone_bytes),
        ("Across zones", job.cross_zone_bytes),
    ]
    .map(|(name, count)| format!("<div><dt>{name}</dt><dd>{}</dd></div>", bytes(count)))
    .concat();
    format!("<div><h3>Traffic</h3>{comparison}<dl>{counts}</dl></div>")
}

fn helpers(job: &Report) -> String {
    let most = job.helpers.iter().map(|helper| helper.helper_payload_bytes).max();
    let Some(most) = most else { return String::new() };
    let rows = job.helpers.iter().map(|helper| {
        let name = text(&helper.node);
        let count = helper.helper_payload_bytes;
        format!("<li><span>{name}</span>{}{}</li>", bar("helper", count, most), bytes(count))
    });
    let rows: String = rows.collect();
    format!(r#"<div><h3>From each helper</h3><ul class="bars">{rows}</ul></div>"#)
}
