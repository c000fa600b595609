//! Requests for one key, through two coordinators at once, are linearizable.

use futures::future::join_all;
use regrow_client::{Client, ErrorKind};

use super::{CODE, NODES};
use crate::history::check::check;
use crate::history::record::{Change, Condition, Entry, Event, Outcome, Record, Version};
use crate::setup;

const CLIENTS: u32 = 6;
const REQUESTS: u32 = 40;

fn if_found<T>(outcome: Result<T, regrow_client::Error>) -> Option<T> {
    outcome.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::NotFound, "{error}")).ok()
}

/// Each put stores a number that no other does.
async fn put(client: &Client, number: u32) -> Event {
    client.put_bytes("key", number.to_string()).await.unwrap();
    Event::Change(Change::Put(Version::original(number), Condition::None), Outcome::Made)
}

async fn get(client: &Client) -> Event {
    let Some(download) = if_found(client.get("key").await) else { return Event::Read(None) };
    let text = String::from_utf8(download.into_vec().await.unwrap()).unwrap();
    Event::Read(Some(Version::original(text.parse().unwrap())))
}

async fn delete(client: &Client) -> Event {
    let outcome = if_found(client.delete("key").await).map_or(Outcome::Refused, |()| Outcome::Made);
    Event::Change(Change::Delete(Condition::Exists), outcome)
}

#[tokio::test]
async fn puts_gets_and_deletes_of_one_key_are_linearizable() {
    let cluster = setup(CODE).flag("--delete-grace", "1h").on_etcd(1, 2).start(NODES.len()).await;
    let record = Record::default();
    let run = async |process: u32| {
        let client = cluster.client_of(process as usize % 2);
        let mut random = fastrand::Rng::with_seed(process.into());
        for number in process * REQUESTS..(process + 1) * REQUESTS {
            let began = record.now();
            let event = match random.u8(..6) {
                0..2 => put(&client, number).await,
                2..5 => get(&client).await,
                _ => delete(&client).await,
            };
            record.add(0, began, event);
        }
    };
    join_all((0..CLIENTS).map(run)).await;
    let end = record.now();
    let mut entries = record.into_entries();
    check(&entries).unwrap();

    // The check can fail: it refuses a late read of the first version.
    let first = entries.iter().find_map(|entry| match entry.event {
        Event::Change(Change::Put(version, _), _) => Some(version),
        _ => None,
    });
    entries.push(Entry { key: 0, began: end, ended: end + 1, event: Event::Read(first) });
    assert!(check(&entries).is_err());
}
