//! Data that is cut short or changes, and keys that look like something else.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Stdio;

use regrow_harness::{Cluster, Outcome, data, eventually, run};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::{assert_warns, command, shell};
use crate::{BINARY, MIB, setup};

#[tokio::test]
async fn a_signal_that_ends_the_producer_too_stores_nothing() {
    let mut cluster = setup("rs:2+1").start(3).await;
    cluster.put("backup", 1000).await;
    let interrupt = async |signal: Signal| {
        let mut put = command(&cluster, BINARY);
        let mut put = put.args(["put", "-", "backup"]).stdin(Stdio::piped()).spawn().unwrap();
        let pid = Pid::from_raw(put.id().unwrap() as i32).unwrap();
        let mut pipe = put.stdin.take().unwrap();
        pipe.write_all(&data(1, 200_000)).await.unwrap();
        // As on a busy machine, it next runs when both the signal and the end of its input are there.
        kill_process(pid, Signal::STOP).unwrap();
        kill_process(pid, signal).unwrap();
        drop(pipe);
        kill_process(pid, Signal::CONT).unwrap();
        let status = eventually("the put ends", async || put.try_wait().unwrap()).await;
        assert_eq!(status.code(), Some(130));
    };
    for _ in 0..5 {
        futures::future::join_all([Signal::INT, Signal::TERM].repeat(4).into_iter().map(interrupt))
            .await;
    }
    cluster.verify().await;
}

#[tokio::test]
async fn a_size_guards_against_a_producer_that_fails() {
    let mut cluster = setup("rs:2+1").start(3).await;
    cluster.put("backup", 1000).await;
    fs::write(cluster.path("file"), "12345").unwrap();
    for (script, cause) in [
        ("printf 123 | regrow put - backup --size 5", "ended after 3 of 5 bytes"),
        ("false | regrow put - backup --size 1KiB", "ended after 0 of 1024 bytes"),
        ("printf 123456 | regrow put - backup --size 5", "more than the 5 bytes"),
        ("printf 1 | regrow put /dev/stdin backup --size 0", "more than the 0 bytes"),
        ("head -c 2097153 /dev/zero | regrow put - backup --size 2MiB", "more than the 2097152"),
        ("regrow put file backup --size 4", "has 5 bytes, and --size says 4"),
    ] {
        shell(&cluster, script).await.fails_with(&[cause]);
    }
    cluster.verify().await;

    shell(&cluster, "cat file | regrow put - backup --size 5").await.text();
    assert_eq!(cluster.get("backup").await.unwrap(), b"12345");
    shell(&cluster, "{ dd bs=2 count=1; regrow put - rest --size 3; } < file").await.text();
    assert_eq!(cluster.get("rest").await.unwrap(), b"345");
    assert_warns(&shell(&cluster, "false | regrow put - empty").await, "the input was empty");
}

/// More than the buffers between the file and the coordinator hold.
const LARGE_BYTES: usize = 16 * MIB;

/// Runs a put through a relay, which holds its data up while `change` runs.
async fn put_around(cluster: &Cluster, arguments: &[&str], change: impl FnOnce()) -> Outcome {
    let listener = TcpListener::bind((cluster.coordinator.address.ip(), 0)).await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let relay = async {
        let (mut from_client, mut to_client) = listener.accept().await.unwrap().0.into_split();
        let coordinator = TcpStream::connect(cluster.coordinator.address).await.unwrap();
        let (mut from_coordinator, mut to_coordinator) = coordinator.into_split();
        let requests = async {
            tokio::io::copy(&mut (&mut from_client).take(100_000), &mut to_coordinator).await?;
            change();
            tokio::io::copy(&mut from_client, &mut to_coordinator).await
        };
        tokio::select! {
            _ = requests => {}
            _ = tokio::io::copy(&mut from_coordinator, &mut to_client) => {}
        }
    };
    let connection = ["put", "--coordinator", &address];
    tokio::join!(run(BINARY, connection.iter().chain(arguments)), relay).0
}

fn open(path: &Path) -> File {
    File::options().write(true).open(path).unwrap()
}

#[tokio::test]
async fn a_file_that_changes_during_its_put_is_refused() {
    let mut cluster = setup("rs:2+1").start(3).await;
    cluster.put("tree/file", 1000).await;
    let tree = cluster.path("tree");
    let file = tree.join("file");
    let contents = data(1, LARGE_BYTES);
    fs::create_dir(&tree).unwrap();
    let rewrite = || open(&file).write_all_at(b"new", 0).unwrap();
    let grow = || File::options().append(true).open(&file).unwrap().write_all(b"new").unwrap();
    let shrink = || open(&file).set_len(LARGE_BYTES as u64 - 1).unwrap();
    let rewrite_and_keep_the_time = || {
        let modified = file.metadata().unwrap().modified().unwrap();
        rewrite();
        open(&file).set_modified(modified).unwrap();
    };
    let alone = [file.to_str().unwrap(), "tree/file"];
    let cases: [(&[&str], &dyn Fn()); 5] = [
        (&alone, &rewrite),
        (&alone, &grow),
        (&alone, &shrink),
        (&alone, &rewrite_and_keep_the_time),
        (&["-r", tree.to_str().unwrap(), "tree"], &rewrite),
    ];
    for (arguments, change) in cases {
        fs::write(&file, &contents).unwrap();
        let outcome = put_around(&cluster, arguments, change).await;
        outcome.fails_with(&["tree/file changed during the put", "nothing was stored"]);
    }
    cluster.verify().await;

    // An editor puts a new file in its place, which leaves the open one whole.
    fs::write(&file, &contents).unwrap();
    fs::write(cluster.path("new"), "new").unwrap();
    put_around(&cluster, &alone, || fs::rename(cluster.path("new"), &file).unwrap()).await.text();
    assert!(cluster.get("tree/file").await.unwrap() == contents);
}

#[tokio::test]
async fn a_key_like_a_folder_is_refused_on_a_terminal_and_warned_of_in_a_script() {
    let cluster = setup("rs:2+1").start(3).await;
    fs::write(cluster.path("my cat.jpg"), "cat").unwrap();
    for (key, meant) in [
        ("photos/", "'photos/my cat.jpg'"),
        ("photos/.", "'photos/my cat.jpg'"),
        (".", "'my cat.jpg'"),
        ("..", "'my cat.jpg'"),
    ] {
        let script = format!("script -qec \"regrow put 'my cat.jpg' {key}\" /dev/null >&2");
        let advice = format!("`regrow put 'my cat.jpg' {meant}`");
        shell(&cluster, &script).await.fails_with(&[&advice, "Nothing was stored"]);
    }
    cluster.verify().await;

    assert_warns(&shell(&cluster, "regrow put my*.jpg photos/").await, "'photos/my cat.jpg'");
    assert_eq!(cluster.get("photos/").await.unwrap(), b"cat");
    assert_warns(&shell(&cluster, "regrow put my*.jpg 'cat\r'").await, r#"the key "cat\r""#);
    assert_eq!(cluster.get("cat\r").await.unwrap(), b"cat");
    let script = "regrow put my*.jpg cat --attribute tag=a --attribute tag=b";
    assert_warns(&shell(&cluster, script).await, "only its last value");
}
