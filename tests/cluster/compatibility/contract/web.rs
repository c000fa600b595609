//! HTTP routes, and the names, types and labels of metrics.

use regrow_harness::{Daemon, eventually};

use super::listing::Listing;
use crate::http;

/// A server cannot be asked for its routes, so these are tried.
const PATHS: [&str; 6] = ["/", "/?job=1", "/?still", "/icon.svg", "/metrics", "/style.css"];
/// Queries select by the values of these labels.
const ENUMERATED_LABELS: [&str; 3] = ["kind", "operation", "state"];

/// One metric is absent until then.
pub async fn wait_for_first_scrub(node: &Daemon) {
    let name = "regrow_disk_scrub_end_timestamp_seconds";
    eventually(&format!("a node reports {name}"), async || {
        http::get(&node.web_url, "/metrics").await.contains(name).then_some(())
    })
    .await;
}

pub async fn survey(listing: &mut Listing, role: &str, daemon: &Daemon) {
    for path in PATHS {
        for method in ["GET", "HEAD"] {
            let answer =
                http::request(&daemon.web_url, &format!("{method} {path}"), "", None).await;
            if answer.status == 200 {
                let (_, rest) = answer.headers.split_once("content-type: ").unwrap();
                let media_type = rest.split([';', '\r']).next().unwrap();
                listing.add(&format!("http {role} {path}"), [method, media_type]);
            }
        }
    }

    for line in http::get(&daemon.web_url, "/metrics").await.lines() {
        if let Some(declaration) = line.strip_prefix("# TYPE ") {
            let (name, kind) = declaration.split_once(' ').unwrap();
            listing.add(&format!("metric {role} {name}"), [format!("type={kind}")]);
        } else if let Some((name, labels)) = labelled_sample(line) {
            listing.add(&format!("metric {role} {name}"), labels);
        }
    }
}

/// The values of the labels must have no commas.
fn labelled_sample(line: &str) -> Option<(&str, Vec<String>)> {
    let (name, rest) = line.split_once('{').filter(|_| !line.starts_with('#'))?;
    let (labels, _) = rest.rsplit_once('}')?;
    let describe = |(label, value): (&str, &str)| match ENUMERATED_LABELS.contains(&label) {
        true => format!("{label}={value}"),
        false => format!("label={label}"),
    };
    Some((name, labels.split(',').filter_map(|pair| pair.split_once('=')).map(describe).collect()))
}
