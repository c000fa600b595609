//! Requests for one key, through two coordinators at once, are linearizable.

use std::sync::Mutex;

use futures::future::join_all;
use regrow_client::{Client, ErrorKind};
use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{Action, History};
use todc_utils::specifications::Specification;

use super::{CODE, NODES};
use crate::setup;

const CLIENTS: usize = 6;
const REQUESTS: usize = 40;

/// A request with its answer. Each put stores a number that no other does.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Request {
    Put(usize),
    Get(Option<usize>),
    Delete { found: bool },
}

struct Key;

impl Specification for Key {
    type State = Option<usize>;
    type Operation = Request;

    fn init() -> Option<usize> {
        None
    }

    fn apply(request: &Request, state: &Option<usize>) -> (bool, Option<usize>) {
        match *request {
            Request::Put(number) => (true, Some(number)),
            Request::Get(found) => (found == *state, *state),
            Request::Delete { found } => (found == state.is_some(), None),
        }
    }
}

fn if_found<T>(outcome: Result<T, regrow_client::Error>) -> Option<T> {
    outcome.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::NotFound, "{error}")).ok()
}

async fn make(client: &Client, request: Request) -> Request {
    match request {
        Request::Put(number) => {
            client.put_bytes("key", number.to_string()).await.unwrap();
            request
        }
        Request::Get(_) => match if_found(client.get("key").await) {
            Some(download) => {
                let text = String::from_utf8(download.into_vec().await.unwrap()).unwrap();
                Request::Get(Some(text.parse().unwrap()))
            }
            None => Request::Get(None),
        },
        Request::Delete { .. } => {
            Request::Delete { found: if_found(client.delete("key").await).is_some() }
        }
    }
}

#[tokio::test]
async fn puts_gets_and_deletes_of_one_key_are_linearizable() {
    let cluster = setup(CODE).flag("--delete-grace", "1h").on_etcd(1, 2).start(NODES.len()).await;
    let events = Mutex::new(Vec::new());
    let run = async |process: usize| {
        let client = cluster.client_of(process % 2);
        let mut random = fastrand::Rng::with_seed(process as u64);
        for number in process * REQUESTS..(process + 1) * REQUESTS {
            let put = Request::Put(number);
            let get = Request::Get(None);
            let request =
                random.choice([put, put, get, get, get, Request::Delete { found: false }]);
            events.lock().unwrap().push((process, Action::Call(request.unwrap())));
            let answered = make(&client, request.unwrap()).await;
            events.lock().unwrap().push((process, Action::Response(answered)));
        }
    };
    join_all((0..CLIENTS).map(run)).await;
    let mut events = events.into_inner().unwrap();
    let holds =
        |events: &Vec<_>| WGLChecker::<Key>::is_linearizable(History::from_actions(events.clone()));
    assert!(holds(&events), "{events:#?}");

    // The check can fail: it refuses a late read of the first version.
    let mut answers = events.iter().filter_map(|(_, action)| match action {
        Action::Response(Request::Put(number)) => Some(*number),
        _ => None,
    });
    let stale = Request::Get(answers.next());
    events.extend([(0, Action::Call(stale)), (0, Action::Response(stale))]);
    assert!(!holds(&events));
}
