//! Clients of S3 and gRPC race for a few keys, give up and retry. Their history must be linearizable.
//!
//! The seed fixes each client's requests, but not how the system interleaves them.

pub mod check;
mod clients;
mod contents;
mod examples;
mod grpc;
mod locks;
mod model;
pub mod record;
mod s3;
mod script;
mod versions;

use std::env;
use std::time::{Duration, Instant};

use clients::{Clients, Experience};
use futures::future::join_all;
use record::Outcome;
use regrow_harness::{DEADLINE, MASTER_KEY, Setup};
use script::{KEYS, Kind, MIX, Protocol, SEGMENT_BYTES, Size};

const CLIENTS: usize = 6;
/// For each client in a round. The checker's cost grows faster than a history, so rounds are short.
const REQUESTS: usize = 20;

fn number(variable: &str) -> Option<u64> {
    env::var(variable).ok().map(|text| text.parse().expect("the variable is a number"))
}

#[tokio::test]
async fn requests_are_linearizable_though_clients_give_up_and_retry() {
    let seed = number("REGROW_HISTORY_SEED").unwrap_or_else(|| fastrand::u64(..));
    let length = Duration::from_secs(number("REGROW_HISTORY_SECONDS").unwrap_or(12));
    let binary = env::var("REGROW_HISTORY_BINARY").unwrap_or_else(|_| crate::BINARY.to_owned());
    eprintln!("REGROW_HISTORY_SEED={seed}");
    let is_own = binary == crate::BINARY;
    let mut random = fastrand::Rng::with_seed(seed);
    let setup = Setup::new(binary, "rs:2+1")
        .batching()
        .flag("--compact", "auto")
        .flag("--segment-size", &format!("{}KiB", SEGMENT_BYTES >> 10))
        .s3(crate::s3::KEYS)
        .flag("--s3-part-size", "1KiB");
    let cluster = if is_own { setup.encryption(MASTER_KEY) } else { setup }.start(3).await;

    let experience = Experience::default();
    let started = Instant::now();
    for round in 0.. {
        // The first round has no versions. Then they are on, and in every third round suspended.
        let versioning = if round % 3 == 0 { "suspended" } else { "on" };
        if round > 0 && is_own {
            let encrypt = if round % 2 == 1 { "on" } else { "off" };
            cluster
                .run(&["pool", "set", "default", "--versioning", versioning, "--encrypt", encrypt])
                .await
                .text();
        }
        let clients = Clients::new(&cluster, round, &experience);
        join_all((0..CLIENTS).map(|_| clients.follow(script::draw(&mut random, REQUESTS)))).await;
        join_all((0..KEYS).map(|key| clients.read(key, Protocol::Grpc))).await;
        let entries = clients.record.into_entries();
        if let Err(violation) = check::check(&entries) {
            panic!("in round {round} of seed {seed}, {violation:?}");
        }

        if versioning == "on" && is_own {
            versions::check(&cluster.client, round, &entries).await;
        }
        let unseen = unseen(&experience);
        if round >= 3 && started.elapsed() >= length && unseen.is_empty() {
            break;
        }
        assert!(started.elapsed() < length + DEADLINE, "these never happened: {unseen:?}");
    }
    for ((kind, outcome), count) in experience.counts.take() {
        eprintln!("{count:6} {kind:?} {outcome:?}");
    }
}

/// A history of nothing but errors is linearizable too, so a run goes on until it has seen these.
fn unseen(experience: &Experience) -> Vec<(Kind, Outcome)> {
    let wanted = |(kind, _)| {
        let outcomes: &[Outcome] = match kind {
            Kind::Read(_) => &[Outcome::Made],
            Kind::Swap(Size::Small) => &[Outcome::Made, Outcome::Refused, Outcome::Abandoned],
            // It is so slow that it seldom wins its race.
            Kind::Swap(Size::Large) => &[Outcome::Refused, Outcome::Abandoned],
            _ => &[Outcome::Made, Outcome::Abandoned],
        };
        outcomes.iter().map(move |&outcome| (kind, outcome))
    };
    let counts = experience.counts.borrow();
    MIX.into_iter().flat_map(wanted).filter(|case| !counts.contains_key(case)).collect()
}
