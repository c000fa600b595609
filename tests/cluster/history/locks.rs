//! Clients lock, unlock, read and destroy a version while a lifecycle rule is after it.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use futures::future::join_all;
use regrow_harness::DEADLINE;
use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{Action, History};
use todc_utils::specifications::Specification;

use crate::protection::{hold, lifecycle, make_locked_bucket};
use crate::s3::client::S3;

/// A request, with its answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Set { has_hold: bool },
    Read { has_hold: bool },
    Destroyed,
    Forbidden,
    Missing,
}

/// Whether it has a hold, or `None` once it has gone.
struct Version;

impl Specification for Version {
    type State = Option<bool>;
    type Operation = Event;

    fn init() -> Option<bool> {
        Some(true)
    }

    fn apply(event: &Event, state: &Option<bool>) -> (bool, Option<bool>) {
        match *event {
            Event::Set { has_hold } => (state.is_some(), Some(has_hold)),
            Event::Read { has_hold } => (*state == Some(has_hold), *state),
            Event::Forbidden => (*state == Some(true), *state),
            // The rule may take it whenever it has no hold.
            Event::Destroyed | Event::Missing => (*state != Some(true), None),
        }
    }
}

async fn request(s3: &S3, version: &str, choice: u8) -> Event {
    let has_hold = choice < 4;
    let of_hold = format!("{version}&legal-hold");
    let answer = match choice {
        0..5 => s3.send("PUT", &of_hold, hold(if has_hold { "ON" } else { "OFF" })).await,
        5..7 => s3.get(&of_hold).await,
        _ => s3.send("DELETE", version, "").await,
    };
    match (answer.status, choice) {
        (200, 0..5) => Event::Set { has_hold },
        (200, _) => Event::Read { has_hold: answer.text("Status") == "ON" },
        (204, _) => Event::Destroyed,
        (403, _) => Event::Forbidden,
        (404, _) => Event::Missing,
        _ => panic!("{answer:?}"),
    }
}

/// `choices` leaves out the deletes if it is 7.
async fn race(s3: &S3, key: &str, choices: u8) -> Vec<Event> {
    let put = s3.request("PUT", key).header("x-amz-object-lock-legal-hold", "ON").send().await.ok();
    let version = format!("{key}?versionId={}", put.header("x-amz-version-id"));
    s3.put(key, "covers it").await;
    let actions = RefCell::new(Vec::new());
    let client = async |number: usize| {
        for _ in 0..10 {
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..500))).await;
            let call = actions.borrow().len();
            actions.borrow_mut().push((number, Action::Call(Event::Missing)));
            let event = request(s3, &version, fastrand::u8(..choices)).await;
            actions.borrow_mut()[call].1 = Action::Call(event);
            actions.borrow_mut().push((number, Action::Response(event)));
        }
    };
    join_all((0..3).map(client)).await;
    let actions = actions.into_inner();
    let events =
        actions.iter().map(|(_, Action::Call(event) | Action::Response(event))| *event).collect();
    let shown = format!("{actions:?}");
    assert!(WGLChecker::<Version>::is_linearizable(History::from_actions(actions)), "{shown}");
    events
}

#[tokio::test]
async fn holds_deletes_and_expiries_of_a_version_are_linearizable() {
    let setup = crate::setup("rs:2+1").batching().s3(crate::s3::KEYS).flag("--lifecycle-day", "1s");
    let cluster = setup.start(3).await;
    let s3 = S3::at(&cluster.coordinator);
    make_locked_bucket(&s3, "/vault").await;
    let rule = "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>";
    s3.put("/vault?lifecycle", lifecycle(&[rule])).await;
    let (started, mut seen, mut has_expired) = (Instant::now(), BTreeSet::new(), false);
    for round in 0.. {
        let run =
            async |number: u8| race(&s3, &format!("/vault/{round}-{number}"), 7 + number % 2).await;
        for (number, events) in join_all((0..16).map(run)).await.into_iter().enumerate() {
            has_expired |= number % 2 == 0 && events.contains(&Event::Missing);
            seen.extend(events);
        }
        if round >= 1 && has_expired && seen.len() == 7 {
            break;
        }
        assert!(started.elapsed() < DEADLINE, "only these have happened: {seen:?}");
    }
}
