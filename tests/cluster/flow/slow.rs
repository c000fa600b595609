//! A slow client is served to the end, however little memory there is.

use std::net::SocketAddr;

use futures::future::join_all;
use regrow_client::Client;
use regrow_harness::data;
use regrow_harness::paced::{self, Connection, Pace};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};

use super::setup;
use crate::MIB;
use crate::s3::client::S3;

#[tokio::test]
async fn slow_uploads_and_downloads_all_finish_while_fast_ones_and_copies_go_on() {
    // Together they move ten times the memory.
    let mut cluster = setup("2+2").flag("--memory", "16MiB").start(4).await;
    let bytes = cluster.put("source", 4 * MIB + 77).await;
    let slow = join_all((0..32).map(async |number| {
        let key = format!("slow{number}");
        let pace = Pace::new(500_000);
        let client = cluster.client_of(0);
        let mut connection = Connection::to(&cluster.coordinator).await;
        match number % 4 {
            0 => connection.put(&key, &bytes, pace).await.unwrap(),
            1 => paced::put(&client, &key, bytes.clone(), pace).await.unwrap(),
            2 => connection.get("source", &bytes, pace).await.unwrap(),
            _ => paced::get(&client, "source", &bytes, pace).await.unwrap(),
        }
        (number % 4 < 2).then_some(key)
    }));
    let fast = join_all((0..8).map(async |number| {
        let key = format!("copy{number}");
        let copy = S3::at(&cluster.coordinator).request("PUT", &format!("/default/{key}"));
        copy.header("x-amz-copy-source", "default/source").send().await.ok();
        assert!(cluster.get(&key).await.unwrap() == bytes);
        Some(key)
    }));
    let (slow, fast) = tokio::join!(slow, fast);
    let keys = slow.into_iter().chain(fast).flatten();
    cluster.objects.extend(keys.map(|key| (key, bytes.clone())));
    cluster.verify().await;
}

/// Passes bytes on at a pace, and takes from its sender only what a socket's buffers hold.
async fn slow_link(to: SocketAddr, bytes_per_second: usize) -> Client {
    let listener = TcpListener::bind((to.ip(), 0)).await.unwrap();
    let url = listener.local_addr().unwrap().to_string();
    let relay = move |mut from: OwnedReadHalf, mut to: OwnedWriteHalf| async move {
        let mut pace = Pace::new(bytes_per_second);
        let mut buffer = vec![0; pace.step_bytes()];
        while let count @ 1.. = from.read(&mut buffer).await? {
            to.write_all(&buffer[..count]).await?;
            pace.spend(count).await;
        }
        std::io::Result::Ok(())
    };
    tokio::spawn(async move {
        let (from_client, to_client) = listener.accept().await?.0.into_split();
        let (from_daemon, to_daemon) = TcpStream::connect(to).await?.into_split();
        tokio::try_join!(relay(from_client, to_daemon), relay(from_daemon, to_client))
    });
    Client::builder().coordinator(url).build().unwrap()
}

/// Each takes 40 s, and the answer to a ping waits behind most of its bytes.
#[tokio::test]
async fn grpc_outlasts_a_link_on_which_pings_come_late() {
    let mut cluster = setup("rs:2+1").start(3).await;
    let bytes = cluster.put("down", MIB).await;
    let link = || slow_link(cluster.coordinator.address, 26_000);
    let (up, down) = (link().await, link().await);
    let (put, got) = tokio::join!(
        up.put_bytes("up", bytes.clone()),
        paced::get(&down, "down", &bytes, Pace::unlimited())
    );
    put.and(got).unwrap();
    cluster.objects.insert("up".to_owned(), bytes);
    cluster.verify().await;
}

#[tokio::test]
async fn a_download_that_pauses_goes_on_after_its_object_and_its_nodes_have_changed() {
    let mut cluster = setup("2+2").flag("--memory", "16MiB").start(4).await;
    let bytes = cluster.put("a", 24 * MIB).await;
    let holders = cluster.holders("a").await;
    let mut download = Connection::to(&cluster.coordinator).await;
    download.begin("GET", "a", 0).await.unwrap();
    download.answer().await.unwrap();
    cluster.put("a", 10).await;
    for (part, holder) in bytes.chunks(6 * MIB).zip(&holders) {
        cluster.stop_nodes(&[holder]).await;
        download.receive(part, Pace::unlimited()).await.unwrap();
        cluster.start_nodes(&[holder]).await;
    }
    cluster.wait_for_no_garbage().await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_paused_upload_waits_on_the_coordinators_disk_and_leaves_nothing_there() {
    let mut cluster = setup("2+2").start(4).await;
    let spooled_bytes = || -> u64 {
        let open = cluster.coordinator.descriptors().into_iter();
        let is_spool = |path: &std::path::PathBuf| {
            let target = path.read_link().unwrap_or_default();
            target.starts_with(&cluster.coordinator.data)
                && target.to_string_lossy().ends_with("(deleted)")
        };
        let spools = open.filter(is_spool);
        spools.filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum()
    };
    // One object is packed, and the other pauses in its second stripe of 2 MiB.
    let sizes = [("small", 9000, 5000), ("large", 5 * MIB, 3 * MIB)];
    let mut uploads = Vec::new();
    for (key, length, sent) in sizes {
        let bytes = data(1, length);
        let mut upload = Connection::to(&cluster.coordinator).await;
        upload.begin("PUT", key, length).await.unwrap();
        upload.send(&bytes[..sent], Pace::unlimited()).await.unwrap();
        uploads.push((upload, bytes.slice(sent..)));
    }
    let are_spooled = async || (spooled_bytes() == 5000 + MIB as u64).then_some(());
    regrow_harness::eventually("both are spooled", are_spooled).await;
    for (mut upload, rest) in uploads {
        upload.send(&rest, Pace::unlimited()).await.unwrap();
        upload.answer().await.unwrap();
    }
    assert_eq!(spooled_bytes(), 0);
    cluster.objects.extend(sizes.map(|(key, length, _)| (key.to_owned(), data(1, length))));
    cluster.verify().await;
}
