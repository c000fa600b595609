//! How long it takes to notice and to get over the loss of a leader, or of etcd's quorum.

use std::time::Instant;

use regrow_client::RepairOptions;
use regrow_harness::{data, eventually};

use crate::{MIB, median, setup};

const ROUNDS: usize = 5;

fn show(what: &str, seconds: Vec<f64>) {
    let most = seconds.iter().copied().fold(0.0, f64::max);
    println!("{what}: {:.2} s (at most {most:.2} s in {ROUNDS} rounds)", median(seconds));
}

pub async fn outages() {
    let mut cluster = setup("6+2").on_etcd(3, 2).start(8).await;
    cluster.put_many("old", 400, MIB / 4).await;
    let client = cluster.client.clone();
    let writer = cluster.client.clone();
    let load = tokio::spawn(async move {
        for number in 0.. {
            // Those that are under way on a leader fail when it is killed.
            writer.put_bytes(&format!("new{}", number % 50), data(number, MIB)).await.ok();
        }
    });
    cluster.node("n1").wipe();
    cluster.start_nodes(&["n1"]).await;
    client.set_limit(MIB as u64 / 2).await.unwrap();
    let job = client.start_repair(RepairOptions::default()).await.unwrap().id;
    let rebuilt = async || client.job(job).await.ok().map(|report| report.columns_rebuilt);
    eventually("the repair has begun", async || rebuilt().await.filter(|&count| count > 0)).await;

    let mut leads = Vec::new();
    let mut rebuilds = Vec::new();
    for leader in (0..ROUNDS).map(|round| round % 2) {
        cluster.coordinators()[leader].kill();
        let killed = Instant::now();
        cluster.wait_for_lead(1 - leader).await;
        leads.push(killed.elapsed().as_secs_f64());
        let before = rebuilt().await;
        eventually("the repair goes on", async || (rebuilt().await > before).then_some(())).await;
        rebuilds.push(killed.elapsed().as_secs_f64());
        cluster.coordinators()[leader].start();
        cluster.client_of(leader).status().await.unwrap();
    }
    show("from the kill of a leader until another leads", leads);
    show("until it has committed a column of the repair", rebuilds);
    load.abort();
    client.cancel_job(job).await.unwrap();

    let [mut first, mut later, mut back] = [const { Vec::new() }; 3];
    for _ in 0..ROUNDS {
        let etcd = cluster.etcd.as_mut().unwrap();
        etcd.members[..2].iter_mut().for_each(|member| member.process.kill());
        for times in [&mut first, &mut later] {
            let asked = Instant::now();
            client.put_bytes("a", "a").await.unwrap_err();
            times.push(asked.elapsed().as_secs_f64());
        }
        let restarted = Instant::now();
        etcd.members[..2].iter_mut().for_each(|member| member.start());
        eventually("a put succeeds", async || client.put_bytes("a", "a").await.ok()).await;
        back.push(restarted.elapsed().as_secs_f64());
        etcd.start_all().await;
    }
    show("without a quorum, until the first put fails", first);
    show("until the next one does", later);
    show("from the start of the lost members until a put succeeds", back);
}
