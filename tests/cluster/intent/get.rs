//! What `get` and `catalog export` do to the place that they write to.

use std::fs;
use std::os::unix::fs::MetadataExt;

use regrow_harness::{Cluster, files_under};
use rustix::fs::{XattrFlags, getxattr, setxattr};

use super::{assert_warns, shell};
use crate::setup;

async fn cluster_with_an_object() -> Cluster {
    let cluster = setup("rs:2+1").start(3).await;
    cluster.client.put_bytes("tree/a", "object\n").await.unwrap();
    cluster
}

#[tokio::test]
async fn every_name_of_standard_output_is_as_a_dash() {
    let cluster = cluster_with_an_object().await;
    shell(&cluster, "ln -s /dev/stdout link").await.text();
    for name in [
        "/dev/stdout",
        "/dev/fd/1",
        "/proc/self/fd/1",
        "link",
        "/dev/fd/3 3>&1",
        "/dev/stderr 2>&1",
    ] {
        let get = format!("regrow get tree/a {name}");
        assert_eq!(shell(&cluster, &format!("{get} | cat")).await.text(), "object\n", "{name}");
        let script = format!("echo old > log; {{ {get}; echo next; }} >> log; cat log");
        assert_eq!(shell(&cluster, &script).await.text(), "old\nobject\nnext\n", "{name}");
        shell(&cluster, &format!("{get} --json")).await.fails_with(&[]);
    }
    for other in ["/dev/stderr 2>> log", "/dev/fd/3 3>> log"] {
        let script = format!("echo old > log; regrow get tree/a {other} > /dev/null; cat log");
        assert_eq!(shell(&cluster, &script).await.text(), "old\nobject\n", "{other}");
    }
    shell(&cluster, "regrow get tree/a /dev/null --json > /dev/null").await.text();

    let script = "regrow catalog export /dev/stdout | regrow catalog import - --data copy";
    assert!(shell(&cluster, script).await.text().contains("1 object"));
    let script = "echo old > log; regrow catalog export /dev/stdout >> log; head -n 1 log";
    assert_eq!(shell(&cluster, script).await.text(), "old\n");
}

#[tokio::test]
async fn a_file_is_not_replaced_until_the_new_one_is_on_the_disk() {
    let cluster = cluster_with_an_object().await;
    let failing_disk = "#include <errno.h>\nint fsync(int file) { errno = EIO; return -1; }";
    fs::write(cluster.path("disk.c"), failing_disk).unwrap();
    shell(&cluster, "cc -shared -fPIC -o disk.so disk.c; mkdir out; echo old > out/a").await.text();
    for command in ["get tree/a out/a", "get -r tree out", "catalog export out/a"] {
        let outcome = shell(&cluster, &format!("LD_PRELOAD=./disk.so regrow {command}")).await;
        outcome.fails_with(&["cannot write out/a", "Input/output error"]);
        assert_eq!(fs::read(cluster.path("out/a")).unwrap(), b"old\n");
        assert_eq!(files_under(&cluster.path("out")).len(), 1);
    }
}

#[tokio::test]
async fn a_replaced_file_keeps_its_mode_its_attributes_and_the_links_to_it() {
    let cluster = cluster_with_an_object().await;
    let file = cluster.path("file");
    shell(&cluster, "echo old > file; chmod 664 file; ln -s file link; ln -s later ahead")
        .await
        .text();
    let has_attributes = setxattr(&file, "user.note", b"kept", XattrFlags::empty()).is_ok();
    let script = "umask 077; regrow get tree/a link; regrow get tree/a ahead";
    shell(&cluster, script).await.text();
    for name in ["file", "later"] {
        assert_eq!(fs::read(cluster.path(name)).unwrap(), b"object\n");
    }
    assert_eq!(file.metadata().unwrap().mode() & 0o777, 0o664);
    assert_eq!(getxattr(&file, "user.note", &mut [0u8; 4][..]).is_ok(), has_attributes);
}

#[tokio::test]
#[ignore = "gives files away, which needs root"]
async fn a_replaced_file_keeps_its_owner_or_the_command_says_why_not() {
    let cluster = cluster_with_an_object().await;
    shell(&cluster, "mkdir out; echo old > out/a; chown 12:34 out/a; chmod 640 out/a").await.text();
    for command in ["get tree/a out/a", "get -r tree out", "catalog export out/a"] {
        let script = format!("regrow {command} > /dev/null; stat -c '%u:%g %a' out/a");
        assert_eq!(shell(&cluster, &script).await.text(), "12:34 640\n", "{command}");
    }
    let script = "setpriv --bounding-set -chown regrow get tree/a out/a";
    assert_warns(&shell(&cluster, script).await, "cannot keep its owner 12:34");

    shell(&cluster, "mkdir -m 555 closed").await.text();
    for (command, path) in [
        ("get tree/a closed/a", "closed/a"),
        ("get -r '' closed", "closed/tree"),
        ("catalog export closed/a", "closed/a"),
        ("secrets closed", "closed/coordinator"),
        ("dev --data closed --listen 127.0.0.1:0 --http 127.0.0.1:0", "closed/encryption.keys"),
    ] {
        let script = format!("setpriv --bounding-set -dac_override regrow {command}");
        shell(&cluster, &script).await.fails_with(&[path, "Permission denied"]);
    }
}

#[tokio::test]
async fn a_place_that_cannot_be_written_is_named_with_the_cause() {
    let cluster = cluster_with_an_object().await;
    shell(&cluster, "touch file; ln -s loop loop").await.text();
    for (command, path, cause) in [
        ("regrow get tree/a absent/a", "absent/a", "No such file or directory"),
        ("regrow get tree/a file/a", "file/a", "Not a directory"),
        ("regrow get tree/a absent/", "absent/", "name the file"),
        ("regrow get tree/a loop", "loop", "symbolic links"),
        ("regrow get tree/a /dev/full", "/dev/full", "No space left"),
        ("regrow get -r tree file/a", "file/a", "Not a directory"),
        ("regrow get -r tree -", "standard output", "name a directory"),
        ("regrow catalog export absent/a", "absent/a", "No such file or directory"),
        ("TMPDIR=absent regrow catalog export -", "absent", "No such file or directory"),
        ("regrow secrets file", "file/coordinator", "Not a directory"),
    ] {
        shell(&cluster, command).await.fails_with(&[path, cause]);
    }
}
