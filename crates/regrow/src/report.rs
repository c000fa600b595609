//! Reports, for people.

use comfy_table::Table;
use regrow_client::{JobKind, ObjectName, Report, Steering};
use regrow_types::Printable;

use crate::output::{self, bytes, counted};

pub fn steering(steering: &Steering) -> String {
    let limit = match steering.limit_bytes_per_second {
        0 => "with no limit".to_owned(),
        rate => format!("limited to {}/s", bytes(rate)),
    };
    format!("{}, {limit}", if steering.paused { "paused" } else { "allowed" })
}

pub fn lost(name: &ObjectName) -> String {
    format!("lost: \"{}\" in pool {}", Printable(&name.key), Printable(&name.pool))
}

pub fn pace(report: &Report) -> String {
    let left = report.seconds_left.map(|seconds| {
        humantime::format_duration(std::time::Duration::from_secs(seconds.ceil() as u64))
    });
    format!(
        "reading {}/s{}",
        bytes(report.bytes_per_second as u64),
        left.map_or(String::new(), |left| format!(", about {left} left"))
    )
}

pub fn written_bytes(report: &Report) -> u64 {
    report.rebuilt_bytes + report.moved_bytes + report.compacted_bytes
}

pub fn noun(kind: JobKind) -> String {
    match kind {
        JobKind::Compact => "compaction".to_owned(),
        JobKind::Recode => "change of code".to_owned(),
        kind => kind.to_string(),
    }
}

/// `count` for each byte that the job has written.
pub fn ratio(count: u64, report: &Report) -> String {
    match written_bytes(report) {
        0 => "-".to_owned(),
        done => format!("{:.2}×", count as f64 / done as f64),
    }
}

fn title(report: &Report) -> String {
    let subject = report
        .node
        .as_ref()
        .or(report.pool.as_ref())
        .map_or(String::new(), |name| format!(" of {}", Printable(name)));
    format!("{}{}{subject}", if report.automatic { "automatic " } else { "" }, noun(report.kind))
}

pub fn list(reports: &[Report]) -> Table {
    let mut table = output::table(&[
        "ID",
        "JOB",
        "STATE",
        "QUEUED",
        "TIME",
        "REBUILT",
        "MOVED",
        "FROM HELPERS",
        "RATIO",
    ]);
    for report in reports {
        let [rebuilt, moved, payload] = [
            report.rebuilt_bytes,
            report.moved_bytes + report.compacted_bytes,
            report.helper_payload_bytes,
        ]
        .map(bytes);
        let started = output::time(report.created_unix_ms);
        let time = format!("{:.1} s", report.seconds);
        table.add_row([
            report.id.to_string(),
            title(report),
            report.state.to_string(),
            started,
            time,
            rebuilt,
            moved,
            payload,
            ratio(report.helper_payload_bytes, report),
        ]);
    }
    table
}

pub fn describe(report: &Report) -> String {
    let mut lines = vec![format!(
        "job {}, {}: {} after {:.1} s",
        report.id,
        title(report),
        report.state,
        report.seconds
    )];
    if report.kind == JobKind::Scrub {
        lines.push(format!("verified {}", bytes(report.scrubbed_bytes)));
    }
    if report.columns_rebuilt > 0 || matches!(report.kind, JobKind::Repair | JobKind::Scrub) {
        let columns = counted(report.columns_rebuilt, "column");
        let size = bytes(report.rebuilt_bytes);
        lines.push(format!(
            "rebuilt {columns} ({size}), {} of them from k whole columns; {} failed",
            report.columns_decoded, report.columns_failed
        ));
    }
    if report.columns_moved > 0 || matches!(report.kind, JobKind::Drain | JobKind::Rebalance) {
        lines.push(format!(
            "moved {} ({})",
            counted(report.columns_moved, "column"),
            bytes(report.moved_bytes)
        ));
    }
    if matches!(report.kind, JobKind::Compact | JobKind::Recode) {
        lines.push(format!(
            "rewrote {} ({}), and reclaimed {} of deleted data",
            counted(report.compacted_objects, "object"),
            bytes(report.compacted_bytes),
            bytes(report.reclaimed_bytes)
        ));
    }
    if report.kind == JobKind::Rekey {
        lines.push(format!("wrapped {} anew", counted(report.compacted_objects, "key")));
    }
    // Nodes of earlier releases count no requests.
    let counting = report.helpers.iter().filter(|helper| helper.helper_disk_requests > 0);
    let read_bytes: u64 = counting.map(|it| it.helper_disk_bytes + it.helper_metadata_bytes).sum();
    if let Some(mean_bytes) = read_bytes.checked_div(report.helper_disk_requests) {
        let requests = counted(report.helper_disk_requests, "disk request");
        lines.push(format!("the helpers made {requests}, of {} on average", bytes(mean_bytes)));
    }
    if !report.state.is_finished() {
        lines.push(format!("{} to go, {}", bytes(report.remaining_bytes), pace(report)));
    }
    if report.helper_wire_bytes > 0 {
        lines.push(format!("\n{}\n\n{}", traffic(report), helpers(report)));
    }
    if !report.problems.is_empty() {
        lines.push(String::new());
    }
    lines.extend(report.problems.iter().map(|problem| format!("problem: {}", Printable(problem))));
    lines.extend(report.lost_objects.iter().map(lost));
    lines.join("\n")
}

fn traffic(report: &Report) -> Table {
    let mut table = output::table(&["TRAFFIC", "BYTES", "PER BYTE RESTORED"]);
    let mut rows = vec![
        ("helper payload", report.helper_payload_bytes),
        ("helper wire", report.helper_wire_bytes),
        ("helper disk reads", report.helper_disk_bytes),
        ("helper metadata reads", report.helper_metadata_bytes),
        ("delivery wire", report.delivery_wire_bytes),
    ];
    if report.cross_zone_bytes > 0 {
        rows.extend([
            ("wire within a zone", report.same_zone_bytes),
            ("wire across zones", report.cross_zone_bytes),
        ]);
    }
    table.add_rows(
        rows.into_iter().map(|(name, count)| [name.to_owned(), bytes(count), ratio(count, report)]),
    );
    if report.rebuilt_bytes > 0 {
        let baseline =
            format!("{:.2}×", report.rs_baseline_bytes as f64 / report.rebuilt_bytes as f64);
        table.add_row(["Reed-Solomon would read", &bytes(report.rs_baseline_bytes), &baseline]);
        table.add_row(["the bound", "", &format!("{:.2}×", report.bound_ratio)]);
        if report.available_bound_ratio > report.bound_ratio {
            let ratio = format!("{:.2}×", report.available_bound_ratio);
            table.add_row(["the bound with helpers away", "", &ratio]);
        }
    }
    table
}

fn helpers(report: &Report) -> Table {
    let mut table = output::table(&["HELPER", "PAYLOAD", "WIRE", "DISK", "DISK REQUESTS"]);
    for helper in &report.helpers {
        table.add_row([
            Printable(&helper.node).to_string(),
            bytes(helper.helper_payload_bytes),
            bytes(helper.helper_wire_bytes),
            bytes(helper.helper_disk_bytes),
            helper.helper_disk_requests.to_string(),
        ]);
    }
    table
}
