//! With versioning on, the versions of a key show the order of its writes outright.

use regrow_client::Client;

use super::contents::{self, WRITE};
use super::record::{Change, Entry, Event, Outcome};
use super::script::KEYS;

/// Every acknowledged write must be there once, whole, and behind those that had ended before it began.
pub async fn check(client: &Client, round: u32, entries: &[Entry]) {
    for key in 0..KEYS {
        let name = format!("{round}/{key}");
        let page = client.list_versions(&name, None).await.unwrap();
        assert!(!page.more);
        let mut writes = Vec::new();
        for object in page.objects.iter().rev().filter(|object| !object.delete_marker) {
            let download = client.get_version(&name, &object.version, 0, None).await.unwrap();
            let write = download.object().attributes[WRITE].clone();
            writes.push(contents::identify(&write, &download.into_vec().await.unwrap()).write);
        }
        let attempts =
            Vec::from_iter(entries.iter().filter(|it| it.key == key).filter_map(|entry| {
                match entry.event {
                    Event::Change(
                        Change::Put(version, _)
                        | Change::Completion(version)
                        | Change::Copy { version, .. },
                        outcome,
                    ) => Some((version.write, outcome, entry)),
                    _ => None,
                }
            }));
        for &(write, outcome, entry) in &attempts {
            let own = || attempts.iter().filter(|it| it.0 == write);
            let count = writes.iter().filter(|it| **it == write).count();
            let least = own().filter(|it| it.1 == Outcome::Made).count();
            let most = own().filter(|it| it.1 != Outcome::Refused).count();
            assert!((least..=most).contains(&count), "{entry:?} has {count} versions");
            let earlier =
                attempts.iter().filter(|it| it.1 == Outcome::Made && it.2.ended < entry.began);
            for (other, ..) in earlier.filter(|_| outcome == Outcome::Made) {
                let is_in_order = writes.iter().position(|it| it == other)
                    < writes.iter().rposition(|it| *it == write);
                assert!(is_in_order, "{entry:?} is older than write {other} in {writes:?}");
            }
        }
    }
}
