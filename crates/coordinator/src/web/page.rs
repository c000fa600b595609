//! The status page, as a plain function of what the coordinator knows. It needs no script: the
//! browser loads it again every few seconds.

use std::collections::BTreeMap;

use maud::{DOCTYPE, Markup, html};
use regrow_proto::{
    ClusterStatus, Health, JobState, NodeState, NodeStatus, Pool, Report, Versioning, Writes,
};

use super::html::{bar, bytes, counted, duration, figure, notes, sentence, state, text, time};
use super::job;
use super::names::short_name;
use crate::status::jobs::is_finished;

const REFRESH_SECONDS: u32 = 2;
const FINISHED_JOBS_SHOWN: usize = 8;
const POOLS_SHOWN: usize = 20;

pub struct Snapshot {
    pub status: ClusterStatus,
    pub pools: Vec<Pool>,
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
            (Some(id), true) => format!("?job={id}&still"),
        }
    }
}

pub fn render(
    Snapshot { status, pools, jobs, featured, unix_ms }: &Snapshot,
    choice: Choice,
) -> Markup {
    let body = html! {
        (health(status))
        @if let Some(featured) = featured { (job::render(featured)) }
        @if !status.nodes.is_empty() { (nodes(&status.nodes)) }
        @if !pools.is_empty() { (largest_pools(pools)) }
        @if jobs.len() > 1 { (history(jobs, choice)) }
        footer {
            span { "Cluster " (text(&status.cluster_id)) }
            span { (time(*unix_ms)) }
            span { "Regrow " (env!("CARGO_PKG_VERSION")) }
            a href="metrics" { "Metrics" }
        }
    };
    frame(&headline(status).to_lowercase(), body, choice)
}

fn puts_fail(status: &ClusterStatus) -> bool {
    status.writes.as_ref().is_some_and(|writes| writes.failures_survivable < 0)
}

fn headline(status: &ClusterStatus) -> &'static str {
    match (status.health(), puts_fail(status)) {
        (Health::Healthy, false) => "Healthy",
        (Health::Healthy, true) => "Puts fail",
        (Health::Degraded, false) => "Degraded",
        (Health::Degraded, true) => "Degraded, and puts fail",
        _ => "Unavailable",
    }
}

fn about_writes(writes: &Writes) -> String {
    let Ok(failures) = u64::try_from(writes.failures_survivable) else {
        return format!("Puts to the pool default fail, since {}.", writes.problem);
    };
    let zone = match writes.zone_loss_survivable {
        None => "",
        Some(true) => ", or the loss of a zone",
        Some(false) => ", and not the loss of a zone",
    };
    format!("Puts survive {}{zone}.", counted(failures, "more node failure"))
}

/// Stands in for the page, and keeps reloading, while the coordinator cannot say how things are.
pub fn failure(cause: &str, choice: Choice) -> Markup {
    let body = html! { section.health.unavailable { h1 { "No status" } p { (sentence(cause)) } } };
    frame("no status", body, choice)
}

fn frame(title: &str, body: Markup, choice: Choice) -> Markup {
    let mode = if choice.still { "Held still" } else { "Live" };
    let switch = if choice.still { "Go live" } else { "Hold still" };
    let home = Choice { job: None, ..choice }.link();
    let other_mode = Choice { still: !choice.still, ..choice }.link();
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                @if !choice.still { meta http-equiv="refresh" content=(REFRESH_SECONDS); }
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "Regrow: " (title) }
                link rel="stylesheet" href="style.css";
                link rel="icon" href="icon.svg";
            }
            body {
                header {
                    a.brand href=(home) {
                        img src="icon.svg" alt="" width="22" height="22";
                        "Regrow"
                    }
                    span { (mode) " · " a href=(other_mode) { (switch) } }
                }
                main { (body) }
            }
        }
    }
}

fn health(status: &ClusterStatus) -> Markup {
    let margin = match status.failures_survivable {
        ..=0 => "One more failure may make some of it unreadable.".to_owned(),
        count => format!("The worst segment survives {}.", counted(count as u64, "more failure")),
    };
    let summary = match (status.health(), status.unavailable_segments) {
        (Health::Healthy, _) if status.objects + status.segments == 0 => {
            "Nothing is stored yet.".to_owned()
        }
        (Health::Healthy, _) => format!("Every column is in place. {margin}"),
        (Health::Degraded, _) => format!("All data can be read. {margin}"),
        (_, 0) => "The catalog needs recovery.".to_owned(),
        (_, count) => format!("{} cannot be read.", counted(count, "segment")),
    };
    let tone = match status.health() {
        Health::Healthy if puts_fail(status) => Health::Degraded,
        health => health,
    };
    let serving = |node: &&NodeStatus| matches!(node.state(), NodeState::Up | NodeState::Draining);
    let up = status.nodes.iter().filter(serving).count();
    let members = status.nodes.iter().filter(|node| node.state() != NodeState::Drained).count();
    let used_bytes = status.nodes.iter().map(|node| node.used_bytes).sum();
    html! {
        section class={ "health " (short_name(tone.as_str_name())) } {
            h1 { (headline(status)) }
            p {
                (summary)
                @if let Some(writes) = &status.writes { " " (about_writes(writes)) }
            }
            dl {
                (figure("Objects", html! { (status.objects) }))
                (figure("Degraded segments", share(status.degraded_segments, status.segments)))
                (figure("Nodes up", share(up as u64, members as u64)))
                (figure("On disk", bytes(used_bytes)))
                @if status.writes.is_some() { (figure("Usable", bytes(status.usable_bytes))) }
                @if status.rebalance_gain_bytes > 0 {
                    (figure("A rebalance adds", bytes(status.rebalance_gain_bytes)))
                }
                @if status.unfinished_uploads > 0 {
                    (figure("Unfinished uploads", html! { (status.unfinished_uploads) }))
                }
                @if status.reclaimable_bytes > 0 {
                    (figure("Reclaimable", bytes(status.reclaimable_bytes)))
                }
            }
            (notes(&notices(status)))
        }
    }
}

fn share(part: u64, whole: u64) -> Markup {
    html! { (part) " " small { "of " (whole) } }
}

/// What is waiting, the warnings, and how jobs are held back.
fn notices(status: &ClusterStatus) -> Vec<Markup> {
    let mut notices = Vec::new();
    for waiting in &status.waiting {
        let segments = counted(waiting.segments, "segment");
        notices.push(html! { (segments) " waiting: " (sentence(&waiting.reason)) });
    }
    notices.extend(status.warnings.iter().map(|warning| sentence(warning)));
    let steering = status.steering.unwrap_or_default();
    if steering.paused {
        notices.push(html! { "Jobs are paused." });
    }
    let limit = steering.limit_bytes_per_second;
    if limit > 0 {
        notices.push(html! { "Jobs are limited to " (bytes(limit)) "/s." });
    }
    notices
}

fn nodes(nodes: &[NodeStatus]) -> Markup {
    let mut zones = BTreeMap::<&str, Vec<&NodeStatus>>::new();
    for node in nodes {
        zones.entry(&node.zone).or_default().push(node);
    }
    html! {
        section.card {
            h2 { "Nodes" }
            div.zones {
                @for (zone, members) in &zones {
                    div {
                        @if !zone.is_empty() {
                            h3 { "Zone " (text(zone)) }
                        } @else if zones.len() > 1 {
                            h3 { "No zone" }
                        }
                        ul.nodes { @for member in members { (node(member)) } }
                    }
                }
            }
        }
    }
}

fn node(node: &NodeStatus) -> Markup {
    let remark = match node.state() {
        NodeState::Drained => html! { "safe to remove" },
        _ if !node.problem.is_empty() => text(&node.problem),
        NodeState::Suspect | NodeState::Dead => html! { "silent" },
        _ => html! { (bytes(node.free_bytes)) " free" },
    };
    html! {
        li {
            b { (text(&node.name)) }
            (state(node.state().as_str_name()))
            (bar("space", node.used_bytes, node.used_bytes.saturating_add(node.free_bytes)))
            small { (counted(node.columns, "column")) }
            small { (remark) }
        }
    }
}

fn largest_pools(pools: &[Pool]) -> Markup {
    let mut pools = Vec::from_iter(pools);
    pools.sort_by_key(|pool| std::cmp::Reverse(pool.stored_bytes));
    html! {
        section.card {
            h2 {
                @if pools.len() > POOLS_SHOWN { "The largest of " (pools.len()) " pools" } @else { "Pools" }
            }
            table {
                tr { th { "Pool" } th.wide { "Code" } th.wide { "Objects" } th { "Size" } th.wide { "On disk" } th { "Protection" } }
                @for pool in pools.iter().take(POOLS_SHOWN) {
                    tr {
                        td { (text(&pool.name)) }
                        td.wide { (text(&pool.code)) }
                        td.wide { (pool.objects) }
                        td { (bytes(pool.bytes)) }
                        td.wide { (bytes(pool.stored_bytes)) }
                        td { (protection(pool)) }
                    }
                }
            }
        }
    }
}

fn protection(pool: &Pool) -> Markup {
    let traits = [
        (pool.versioning() == Versioning::On, "versions"),
        (pool.versioning() == Versioning::Suspended, "versions suspended"),
        (pool.object_lock, "locks"),
        (pool.lifecycle, "lifecycle"),
        (pool.encrypt, "encrypted"),
        (pool.public, "public"),
    ];
    let mut names = Vec::from_iter(traits.iter().filter(|it| it.0).map(|it| html! { (it.1) }));
    names.extend(pool.quota_bytes.map(|quota| html! { "quota " (bytes(quota)) }));
    html! {
        @for (position, name) in names.iter().enumerate() { @if position > 0 { ", " } (name) }
        @if names.is_empty() { "none" }
    }
}

fn history(jobs: &[Report], choice: Choice) -> Markup {
    let unfinished = jobs.iter().filter(|job| !is_finished(job));
    let finished = jobs.iter().filter(|job| is_finished(job)).take(FINISHED_JOBS_SHOWN);
    html! {
        section.card {
            h2 { "Latest jobs" }
            table {
                tr {
                    th { "Job" }
                    th { "State" }
                    th.wide { "Queued" }
                    th.wide { "Time" }
                    th { "Written" }
                    th.wide { "From helpers" }
                }
                @for job in unfinished.chain(finished) {
                    @let link = Choice { job: Some(job.id), ..choice }.link();
                    tr {
                        td { a href=(link) { (job::title(job)) } }
                        td { (state(job.state().as_str_name())) }
                        td.wide { (time(job.created_unix_ms)) }
                        td.wide { (duration(job.seconds)) }
                        td { (bytes(job::written_bytes(job))) }
                        td.wide { (bytes(job.helper_payload_bytes)) }
                    }
                }
            }
        }
    }
}
