//! The status page, as a plain function of what the coordinator knows. It needs no script: the
//! browser loads it again every few seconds.

use std::collections::BTreeMap;

use regrow_proto::{ClusterStatus, Health, JobState, NodeState, NodeStatus, Report};

use super::html::{bar, bytes, counted, duration, notes, sentence, state, text, time};
use super::{job, word};
use crate::admin::report::is_finished;

const REFRESH_SECONDS: u32 = 2;
const FINISHED_JOBS_SHOWN: usize = 8;

pub struct Snapshot {
    pub status: ClusterStatus,
    /// Newest first.
    pub jobs: Vec<Report>,
    /// The job that is shown in full.
    pub featured: Option<Report>,
    pub unix_ms: u64,
}

/// What the reader has asked for in the address.
#[derive(Debug, Clone, Copy)]
pub struct Choice {
    job: Option<u64>,
    /// The page is not to reload, so that text can be selected or read aloud.
    still: bool,
}

impl Choice {
    pub fn from_query(query: &str) -> Self {
        Self {
            job: query.split('&').find_map(|part| part.strip_prefix("job=")?.parse().ok()),
            still: query.split('&').any(|part| part == "still"),
        }
    }

    /// The job that was asked for, or else one at work, or else the latest.
    pub fn pick(self, jobs: &[Report]) -> Option<u64> {
        let at_work = |job: &&Report| matches!(job.state(), JobState::Running | JobState::Paused);
        let asked = jobs.iter().find(|job| Some(job.id) == self.job);
        asked.or_else(|| jobs.iter().find(at_work)).or(jobs.first()).map(|job| job.id)
    }

    fn link(self) -> String {
        match (self.job, self.still) {
            (None, false) => "./".to_owned(),
            (None, true) => "?still".to_owned(),
            (Some(id), false) => format!("?job={id}"),
            (Some(id), true) => format!("?job={id}&amp;still"),
        }
    }
}

pub fn render(Snapshot { status, jobs, featured, unix_ms }: &Snapshot, choice: Choice) -> String {
    let body = [
        health(status),
        featured.as_ref().map(job::render).unwrap_or_default(),
        nodes(&status.nodes),
        history(jobs, choice),
        format!(
            r#"<footer><span>Cluster {}</span><span>{}</span><span>Regrow {}</span><a href="metrics">Metrics</a></footer>"#,
            text(&status.cluster_id),
            time(*unix_ms),
            env!("CARGO_PKG_VERSION")
        ),
    ];
    frame(&word(status.health().as_str_name()), &body.join("\n"), choice)
}

/// Stands in for the page, and keeps reloading, while the coordinator cannot say how things are.
pub fn failure(cause: &str, choice: Choice) -> String {
    let body = format!(
        r#"<section class="health unavailable"><h1>No status</h1><p>{}</p></section>"#,
        sentence(cause)
    );
    frame("no status", &body, choice)
}

fn frame(title: &str, body: &str, choice: Choice) -> String {
    let (refresh, mode, switch) = if choice.still {
        (String::new(), "Held still", "Go live")
    } else {
        (
            format!(r#"<meta http-equiv="refresh" content="{REFRESH_SECONDS}">"#),
            "Live",
            "Hold still",
        )
    };
    let home = Choice { job: None, ..choice }.link();
    let other = Choice { still: !choice.still, ..choice }.link();
    format!(
        r#"<!doctype html>
<html lang="en"><head><meta charset="utf-8">{refresh}
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Regrow: {title}</title>
<link rel="stylesheet" href="style.css"><link rel="icon" href="icon.svg">
</head><body>
<header><a class="brand" href="{home}"><img src="icon.svg" alt="" width="22" height="22">Regrow</a>
<span>{mode} · <a href="{other}">{switch}</a></span></header>
<main>
{body}
</main></body></html>
"#
    )
}

fn health(status: &ClusterStatus) -> String {
    let margin = match status.failures_survivable {
        ..=0 => "One more failure may make some of it unreadable.".to_owned(),
        count => format!("The worst segment survives {}.", counted(count as u64, "more failure")),
    };
    let (headline, summary) = match (status.health(), status.unavailable_segments) {
        (Health::Healthy, _) if status.objects == 0 => ("Healthy", "Nothing is stored yet.".into()),
        (Health::Healthy, _) => ("Healthy", format!("Every column is in place. {margin}")),
        (Health::Degraded, _) => ("Degraded", format!("All data can be read. {margin}")),
        (_, 0) => ("Unavailable", "The catalog needs recovery.".to_owned()),
        (_, count) => ("Unavailable", format!("{} cannot be read.", counted(count, "segment"))),
    };
    let serving = |node: &&NodeStatus| matches!(node.state(), NodeState::Up | NodeState::Draining);
    let up = status.nodes.iter().filter(serving).count();
    let members = status.nodes.iter().filter(|node| node.state() != NodeState::Drained).count();
    let figures = [
        ("Objects", status.objects.to_string()),
        (
            "Degraded segments",
            format!("{} <small>of {}</small>", status.degraded_segments, status.segments),
        ),
        ("Nodes up", format!("{up} <small>of {members}</small>")),
        ("On disk", bytes(status.nodes.iter().map(|node| node.used_bytes).sum())),
    ]
    .map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>"))
    .concat();

    let steering = status.steering.unwrap_or_default();
    let waiting = status.waiting.iter().map(|waiting| {
        format!("{} waiting: {}", counted(waiting.segments, "segment"), sentence(&waiting.reason))
    });
    let notes = notes(
        waiting
            .chain(status.warnings.iter().map(|warning| sentence(warning)))
            .chain(steering.paused.then(|| "Jobs are paused.".to_owned()))
            .chain((steering.limit_bytes_per_second > 0).then(|| {
                format!("Jobs are limited to {}/s.", bytes(steering.limit_bytes_per_second))
            })),
    );
    format!(
        r#"<section class="health {}"><h1>{headline}</h1><p>{summary}</p><dl>{figures}</dl>{notes}</section>"#,
        word(status.health().as_str_name())
    )
}

fn nodes(nodes: &[NodeStatus]) -> String {
    let mut zones = BTreeMap::<&str, String>::new();
    for node in nodes {
        let space = match node.state() {
            NodeState::Drained => "safe to remove".to_owned(),
            _ if !node.problem.is_empty() => text(&node.problem),
            NodeState::Suspect | NodeState::Dead => "silent".to_owned(),
            _ => format!("{} free", bytes(node.free_bytes)),
        };
        *zones.entry(&node.zone).or_default() += &format!(
            "<li><b>{}</b>{}{}<small>{}</small><small>{space}</small></li>",
            text(&node.name),
            state(&word(node.state().as_str_name())),
            bar("space", node.used_bytes, node.used_bytes.saturating_add(node.free_bytes)),
            counted(node.columns, "column"),
        );
    }
    let zone = |(name, items): (&&str, &String)| {
        let heading = match (*name, zones.len()) {
            ("", 1) => String::new(),
            ("", _) => "<h3>No zone</h3>".to_owned(),
            (name, _) => format!("<h3>Zone {}</h3>", text(name)),
        };
        format!(r#"<div>{heading}<ul class="nodes">{items}</ul></div>"#)
    };
    if zones.is_empty() {
        return String::new();
    }
    let zones: String = zones.iter().map(zone).collect();
    format!(r#"<section class="card"><h2>Nodes</h2><div class="zones">{zones}</div></section>"#)
}

fn history(jobs: &[Report], choice: Choice) -> String {
    if jobs.len() < 2 {
        return String::new();
    }
    let (finished, unfinished): (Vec<_>, Vec<_>) = jobs.iter().partition(|job| is_finished(job));
    let row = |job: &Report| {
        format!(
            r#"<tr><td><a href="{}">{}</a></td><td>{}</td><td class="wide">{}</td><td class="wide">{}</td><td>{}</td><td class="wide">{}</td></tr>"#,
            Choice { job: Some(job.id), ..choice }.link(),
            job::title(job),
            state(&word(job.state().as_str_name())),
            time(job.created_unix_ms),
            duration(job.seconds),
            bytes(job.rebuilt_bytes + job.moved_bytes),
            bytes(job.helper_payload_bytes),
        )
    };
    let shown = unfinished.into_iter().chain(finished.into_iter().take(FINISHED_JOBS_SHOWN));
    format!(
        r#"<section class="card"><h2>Latest jobs</h2><table><tr><th>Job</th><th>State</th><th class="wide">Queued</th><th class="wide">Time</th><th>Written</th><th class="wide">From helpers</th></tr>{}</table></section>"#,
        shown.map(row).collect::<String>()
    )
}
