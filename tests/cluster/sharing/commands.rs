//! `regrow cp` and `regrow mv`.

use regrow_harness::Cluster;

use super::setup;

async fn keys(cluster: &Cluster, pool: &str) -> Vec<String> {
    let page = cluster.client.in_pool(pool).list("", None).await.unwrap();
    page.objects.into_iter().map(|object| object.key).collect()
}

#[tokio::test]
async fn objects_and_trees_are_copied_and_moved_within_a_pool_and_to_another() {
    let mut cluster = setup("rs:2+1").start(4).await;
    cluster.client.create_pool("other", "2+2").await.unwrap();
    let bytes = cluster.put("tree/a", 5000).await;
    cluster.put("tree/deep/é", 1).await;
    cluster.put("trees", 0).await;
    let before = cluster.client.stat("tree/a").await.unwrap().object;

    assert_eq!(cluster.run(&["cp", "tree/a", "folder/", "--json"]).await.json()["key"], "folder/a");
    assert_eq!(cluster.run(&["mv", "-r", "tree", "moved", "--json"]).await.json()["objects"], 2);
    assert_eq!(keys(&cluster, "default").await, ["folder/a", "moved/a", "moved/deep/é", "trees"]);
    let after = cluster.client.stat("moved/a").await.unwrap().object;
    assert_eq!((after.checksum, after.stored_unix_ms), (before.checksum, before.stored_unix_ms));

    cluster.run(&["cp", "-r", "moved", "moved", "--to-pool", "other"]).await.text();
    cluster.run(&["mv", "folder/a", "b", "--to-pool", "other"]).await.text();
    assert_eq!(keys(&cluster, "default").await, ["moved/a", "moved/deep/é", "trees"]);
    assert_eq!(keys(&cluster, "other").await, ["b", "moved/a", "moved/deep/é"]);
    let other = cluster.client.in_pool("other");
    assert_eq!(other.stat("b").await.unwrap().code, "all-node:2+2");
    assert!(other.get("b").await.unwrap().into_vec().await.unwrap() == bytes);
}

#[tokio::test]
async fn a_copy_or_move_that_cannot_be_meant_changes_nothing() {
    let mut cluster = setup("rs:2+1").start(3).await;
    cluster.put("tree/a", 10).await;
    let refusals: [(&[&str], &str); 9] = [
        (&["mv", "-r", "", "", "--to-pool", "other"], "add --all"),
        (&["mv", "tree/a", "tree/a"], "onto itself"),
        (&["mv", "missing", "tree/a"], "missing"),
        (&["cp", "tree", "other"], "-r takes those under it"),
        (&["mv", "-r", "tree", "tree/inner"], "is within the other"),
        (&["mv", "-r", "nothing", "other"], "no key starts with"),
        (&["mv", "tree/a", ""], "key"),
        (&["mv", "tree/a", "b", "--to-pool", ""], "Is a variable unset?"),
        (&["mv", "-r", "tree", "b", "--to-pool", "missing"], "missing"),
    ];
    for (arguments, cause) in refusals {
        cluster.run(arguments).await.fails_with(&[cause]);
    }
    cluster.verify().await;
}
