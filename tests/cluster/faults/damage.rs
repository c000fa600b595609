//! Files on a node that change or vanish: columns, and the index.

use std::fs;
use std::path::Path;

use regrow_harness::{data, eventually, flip_bit};

use super::{KIB, LONG_GRACE, blames, column_bytes, column_files, mentions};
use crate::setup;

type Damage = (&'static str, fn(&Path));

const COLUMN_DAMAGE: [Damage; 5] = [
    ("data", |file| flip_bit(file, 1000)),
    ("checksum table", |file| flip_bit(file, 64 * KIB as i64)),
    ("description", |file| flip_bit(file, -40)),
    ("truncated", |file| fs::write(file, &fs::read(file).unwrap()[..5000]).unwrap()),
    ("vanished", |file| fs::remove_file(file).unwrap()),
];

#[tokio::test]
async fn a_read_goes_around_a_damaged_column_names_its_node_and_has_it_rebuilt() {
    let mut cluster = setup("4+2").automatic(LONG_GRACE).start(6).await;
    let mut damaged = Vec::new();
    for (key, _) in COLUMN_DAMAGE {
        cluster.put(key, 256 * KIB).await;
    }
    for (key, damage) in COLUMN_DAMAGE {
        let node = cluster.holders(key).await.remove(0);
        let file = cluster.column_file(key, 0).await;
        let original = fs::read(&file).unwrap();
        damage(&file);
        assert!(cluster.get(key).await.unwrap() == cluster.objects[key], "{key}");
        damaged.push((key, node, file, original));
    }

    cluster.wait_until_healthy().await;
    cluster.wait_for_no_garbage().await;
    let log = cluster.coordinator.log();
    for (key, node, file, original) in damaged {
        let column = file.file_name().unwrap().to_str().unwrap();
        assert_eq!(mentions(&log, &format!("lost node={node} column={column}"), &node), 1, "{key}");
        let rebuilt = cluster.column_file(key, 0).await;
        assert_ne!(rebuilt, file);
        assert!(fs::read(rebuilt).unwrap()[..64 * KIB] == original[..64 * KIB], "{key}");
    }
    cluster.verify_whole(super::NOBODY).await;
}

#[tokio::test]
async fn a_scrub_finds_damage_that_no_read_meets_names_its_node_and_rebuilds_at_the_bound() {
    let mut cluster = setup("4+2").start(6).await;
    let mut nodes = Vec::new();
    for (key, _) in COLUMN_DAMAGE {
        cluster.put(key, 256 * KIB).await;
    }
    for (key, damage) in COLUMN_DAMAGE {
        nodes.push(cluster.holders(key).await.remove(5));
        damage(&cluster.column_file(key, 5).await);
    }
    cluster.verify().await;

    let report = cluster.finish(cluster.client.start_scrub().await.unwrap()).await;
    assert!(nodes.iter().all(|node| blames(&report, node, "damaged or gone")), "{report:#?}");
    let bytes = column_bytes(&cluster, "data").await;
    assert_eq!((report.columns_rebuilt, report.helper_payload_bytes), (5, 5 * bytes * 5 / 2));
    let again = cluster.finish(cluster.client.start_scrub().await.unwrap()).await;
    assert_eq!((again.columns_rebuilt, again.problems), (0, vec![]));
    cluster.verify_whole(super::NOBODY).await;
}

#[tokio::test]
async fn a_lost_or_damaged_index_is_rebuilt_from_the_files_with_no_repair_traffic() {
    const INDEX_DAMAGE: [Damage; 5] = [
        ("n1", |index| fs::remove_dir_all(index).unwrap()),
        ("n2", |index| fs::write(index.join("db"), data(1, 600 * KIB)).unwrap()),
        ("n3", |index| flip_bit(&index.join("db"), 700)),
        ("n4", |index| fs::write(index.join("db"), "").unwrap()),
        ("n5", |index| fs::write(index.join("conf"), "noise that is no configuration").unwrap()),
    ];
    let mut cluster = setup("4+2").automatic(LONG_GRACE).start(6).await;
    cluster.put_many("a", 30, 5 * KIB).await;
    let before = column_files(&cluster);
    // sled writes in the background, and there must be something to damage.
    let written = async || {
        let is_written = |(name, _): &Damage| {
            fs::metadata(cluster.path(name).join("index/db")).is_ok_and(|db| db.len() > 2000)
        };
        INDEX_DAMAGE.iter().all(is_written).then_some(())
    };
    eventually("the indexes are on disk", written).await;

    for (name, damage) in INDEX_DAMAGE {
        cluster.stop_nodes(&[name]).await;
        damage(&cluster.path(name).join("index"));
        cluster.start_nodes(&[name]).await;
    }
    fs::remove_dir_all(cluster.path("n6").join("index")).unwrap();

    // A repair on request starts by having each node list its files, from its index.
    cluster.repair(None).await;
    let jobs = cluster.client.jobs().await.unwrap();
    assert_eq!((jobs.len(), jobs[0].helper_wire_bytes), (1, 0), "{jobs:#?}");
    assert_eq!(column_files(&cluster), before);
    assert!(!cluster.coordinator.log().contains("is lost"));
    cluster.put("later", 5 * KIB).await;
    cluster.verify_whole(&["n1", "n2", "n3", "n4"]).await;
}
