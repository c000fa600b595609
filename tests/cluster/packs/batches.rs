//! Puts and deletes that arrive together.

use std::io;

use futures::future::{join_all, try_join_all};
use futures::{StreamExt, stream};
use regrow_client::{ErrorKind, JobState, PutOptions};
use regrow_harness::{data, eventually};

use super::{KIB, delete_all, numbered, records, segments, setup, wait_until_empty};
use crate::faults::{let_duties_run, lose_catalog, start_repair};

#[tokio::test]
async fn puts_that_arrive_together_share_their_files_and_deletes_give_all_space_back() {
    let mut cluster = setup("4+2").start(6).await;
    let objects = (0..300).map(|number| (format!("a{number}"), data(number, number as usize * 7)));
    cluster.objects.extend(objects);
    let puts =
        cluster.objects.iter().map(|(key, bytes)| cluster.client.put_bytes(key, bytes.clone()));
    try_join_all(puts).await.unwrap();
    assert!(segments(&cluster).await.len() < 100);
    assert!(records(&cluster).len() < 100);

    let mut offsets = Vec::new();
    for key in numbered("a", 1..300) {
        let segment = cluster.client.stat(&key).await.unwrap().segments.remove(0);
        assert_eq!(segment.size as usize, cluster.objects[&key].len());
        offsets.push(segment.offset);
    }
    assert!(offsets.iter().any(|&offset| offset > 0));
    let part = cluster.client.get_range("a299", 1000, Some(5000)).await.unwrap();
    assert!(part.into_vec().await.unwrap() == cluster.objects["a299"][1000..]);

    cluster.verify_whole(&["n1"]).await;
    let stopped: Vec<_> = cluster
        .nodes
        .iter_mut()
        .filter_map(|(name, node)| (!node.is_running()).then(|| name.clone()))
        .collect();
    cluster.start_nodes(&stopped).await;
    delete_all(&mut cluster, numbered("a", 0..300)).await;
    cluster.verify().await;
    wait_until_empty(&cluster).await;
}

#[tokio::test]
async fn a_client_that_stalls_fails_or_lies_about_its_size_touches_no_other() {
    let mut cluster = setup("2+2").start(4).await;
    let client = cluster.client.clone();
    let sized = |size| {
        let mut options = PutOptions::default();
        options.size = Some(size);
        options
    };
    let begun = || stream::iter([Ok(data(1, KIB))]);
    let stalled = client.put("stalled", begun().chain(stream::pending()), sized(2000));
    let failing = (0..20).map(|_| {
        let broken = begun().chain(stream::iter([Err(io::Error::other("broken"))]));
        client.put("failed", broken, sized(2000))
    });
    let short = (0..20).map(|_| client.put("short", begun(), sized(2000)));
    tokio::select! {
        outcome = stalled => panic!("{outcome:?}"),
        (failed, short, ()) = async { tokio::join!(join_all(failing), join_all(short), cluster.put_many("a", 100, KIB)) } => {
            assert!(failed.iter().all(Result::is_err));
            assert!(short.into_iter().all(|outcome| outcome.unwrap_err().kind() == ErrorKind::Invalid));
        }
    }
    cluster.verify().await;
}

#[tokio::test]
async fn of_many_changes_to_one_key_one_put_holds_and_one_delete_succeeds() {
    let mut cluster = setup("2+2").start(4).await;
    let puts = (0..30).map(|seed| cluster.client.put_bytes("a", data(seed, KIB)));
    try_join_all(puts).await.unwrap();
    let found = cluster.get("a").await.unwrap();
    assert!((0..30).any(|seed| data(seed, KIB) == found));
    cluster.objects.insert("a".to_owned(), found.into());
    cluster.wait_for_no_garbage().await;

    let outcomes = join_all((0..30).map(|_| cluster.client.delete("a"))).await;
    let errors: Vec<_> =
        outcomes.into_iter().filter_map(Result::err).map(|error| error.kind()).collect();
    assert_eq!(errors, [ErrorKind::NotFound; 29]);
    wait_until_empty(&cluster).await;
}

#[tokio::test]
async fn a_lost_pack_names_every_object_in_it_and_goes_with_them() {
    let mut cluster = setup("2+2").start(4).await;
    cluster.put_many("a", 150, KIB).await;
    cluster.put("empty", 0).await;
    cluster.compact().await;
    cluster.delete("a0").await;
    cluster.put("safe", KIB).await;
    for index in 1..4 {
        std::fs::remove_file(cluster.column_file("a1", index).await).unwrap();
    }
    let scrub = cluster.finish(cluster.client.start_scrub().await.unwrap()).await;
    let repair = cluster.finish(start_repair(&cluster, None).await).await;

    let mut lost = numbered("a", 1..150);
    lost.sort();
    for report in [scrub, repair] {
        let mut named: Vec<_> = report.lost_objects.iter().map(|name| name.key.clone()).collect();
        named.sort();
        assert_eq!((report.state, &named), (JobState::Failed, &lost), "{report:#?}");
    }
    let listing = cluster.run(&["ls", "--lost", "--json"]).await.json();
    let listed =
        listing["objects"].as_array().unwrap().iter().map(|object| object["key"].as_str().unwrap());
    assert!(listed.eq(&lost));

    // The first column has half of the objects, and perhaps the deleted one among them.
    let rescue = cluster.finish(cluster.client.start_compaction(false).await.unwrap()).await;
    assert_eq!(rescue.state, JobState::Failed);
    assert!((74..=75).contains(&rescue.lost_objects.len()), "{rescue:#?}");
    let lost = cluster.client.list_lost("", None).await.unwrap().objects;
    delete_all(&mut cluster, lost.into_iter().map(|object| object.key)).await;
    assert_eq!(cluster.objects.len(), 149 - rescue.lost_objects.len() + 2);
    cluster.wait_until_healthy().await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_full_lost_pack_gives_up_the_objects_on_both_sides_of_a_lost_column() {
    let mut cluster = setup("4+2").flag("--segment-size", "256KiB").start(6).await;
    cluster.put_many("a", 200, KIB).await;
    // The second finds that the pack is full, and so needs no further look.
    cluster.compact().await;
    cluster.compact().await;
    assert_eq!(segments(&cluster).await.len(), 1);
    for index in [1, 4, 5] {
        std::fs::remove_file(cluster.column_file("a1", index).await).unwrap();
    }
    cluster.finish(cluster.client.start_scrub().await.unwrap()).await;

    let rescue = cluster.finish(cluster.client.start_compaction(false).await.unwrap()).await;
    assert_eq!(rescue.state, JobState::Failed);
    assert!((30..=66).contains(&rescue.lost_objects.len()), "{rescue:#?}");
    delete_all(&mut cluster, rescue.lost_objects.into_iter().map(|object| object.key)).await;
    cluster.wait_until_healthy().await;
    cluster.verify().await;
}

#[tokio::test]
async fn an_old_pack_stays_while_the_new_one_cannot_be_read() {
    let mut cluster = setup("2+2").flag("--delete-grace", "8s").start(4).await;
    cluster.put("a", KIB).await;
    cluster.put("b", KIB).await;
    let old_file = cluster.column_file("a", 0).await;
    cluster.client.start_compaction(false).await.unwrap();
    eventually("both have moved", async || (segments(&cluster).await.len() == 1).then_some(()))
        .await;
    for index in 0..4 {
        std::fs::remove_file(cluster.column_file("a", index).await).unwrap();
    }
    cluster.get("a").await.unwrap_err();
    let_duties_run(&mut cluster).await;
    assert!(old_file.exists());
    lose_catalog(&mut cluster).await;
    cluster.client.recover().await.unwrap();
    cluster.verify().await;
}
