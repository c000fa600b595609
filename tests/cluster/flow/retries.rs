//! A request that finds its work done succeeds only once that work is safe on the nodes.

use futures::future::join_all;
use regrow_client::ErrorKind;

use super::setup;
use crate::faults::lose_catalog;
use crate::faults::proxy::{Behaviour, Proxy};
use crate::s3::client::S3;

#[tokio::test]
async fn a_second_attempt_fails_while_the_first_has_too_few_records() {
    let mut cluster = setup("2+2").start(4).await;
    let s3 = S3::at(&cluster.coordinator);
    let away = ["n1", "n2"];
    let mut proxies = Vec::new();
    for name in away {
        proxies.push(Proxy::before_node(&mut cluster, name).await);
    }
    s3.put("/old", "").await;
    for key in ["one", "two"] {
        s3.put(&format!("/default/{key}"), "contents").await;
    }
    let attempt = async || {
        let changes = [("DELETE", "/default/one"), ("DELETE", "/old"), ("PUT", "/new")];
        tokio::join!(
            join_all(changes.map(|(method, target)| s3.send(method, target, ""))),
            cluster.client.delete("two"),
        )
    };

    // The first attempt reaches the catalog before the coordinator knows that the nodes are away.
    proxies.iter().for_each(|proxy| proxy.set(Behaviour::Silent));
    for _ in 0..2 {
        let (answers, through_grpc) = attempt().await;
        answers.iter().for_each(|answer| answer.fails(503, "ServiceUnavailable"));
        assert_eq!(through_grpc.unwrap_err().kind(), ErrorKind::Unavailable);
    }
    assert_eq!(cluster.status().await.objects, 0);

    proxies.iter().for_each(|proxy| proxy.set(Behaviour::Faithful));
    cluster.wait_for_nodes(&away, regrow_client::NodeState::Up).await;
    let (answers, through_grpc) = attempt().await;
    assert_eq!(Vec::from_iter(answers.iter().map(|answer| answer.status)), [204, 404, 200]);
    assert_eq!(through_grpc.unwrap_err().kind(), ErrorKind::NotFound);

    // Only the nodes that missed the first attempt are left to tell.
    cluster.coordinator.kill();
    ["n3", "n4"].iter().for_each(|name| cluster.node(name).kill());
    lose_catalog(&mut cluster).await;
    assert_eq!(cluster.client.recover().await.unwrap().objects, 0);
    assert_eq!(s3.get("/").await.ok().texts("Name"), ["default", "new"]);
}
