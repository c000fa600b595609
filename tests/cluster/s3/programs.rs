//! The programs that people use. Each test fails if its program is missing; `.ci/run` installs them.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use regrow_harness::{Cluster, MASTER_KEY, Outcome, data, eventually, files_under};
use tokio::process::Command;

use super::KEYS;
use crate::MIB;

async fn cluster(is_secure: bool) -> Cluster {
    let setup = crate::setup("2+2").batching().s3(KEYS);
    if is_secure { setup.secure() } else { setup }.start(4).await
}

/// With no variable of the caller's but `PATH`, so that it can reach only the cluster.
async fn run(cluster: &Cluster, program: &str, arguments: &[&str]) -> String {
    run_as("admin", cluster, program, arguments).await
}

async fn run_as(key: &str, cluster: &Cluster, program: &str, arguments: &[&str]) -> String {
    let url = &cluster.coordinator.s3_url;
    let mut command = Command::new(program);
    command.args(arguments).current_dir(cluster.path("")).kill_on_drop(true).env_clear();
    command.env("PATH", std::env::var_os("PATH").unwrap()).env("HOME", cluster.path(""));
    command.envs([
        ("AWS_ENDPOINT_URL", url.as_str()),
        ("AWS_ACCESS_KEY_ID", key),
        ("AWS_SECRET_ACCESS_KEY", &format!("{key}-secret")),
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("RESTIC_REPOSITORY", &format!("s3:{url}/backups")),
        ("RESTIC_PASSWORD", "password"),
        ("RCLONE_S3_PROVIDER", "Other"),
        ("RCLONE_S3_ENV_AUTH", "true"),
        ("RCLONE_S3_ENDPOINT", url),
    ]);
    if url.starts_with("https") {
        command.env("AWS_CA_BUNDLE", cluster.path("secrets/ca.pem"));
    }
    Outcome::of(&mut command).await.text()
}

/// The directory `tree`. One of its files takes several parts.
fn plant_tree(cluster: &Cluster) {
    fs::create_dir_all(cluster.path("tree/a b+c")).unwrap();
    for number in 0..20 {
        fs::write(
            cluster.path(&format!("tree/a b+c/é&{number}")),
            data(number, 1000 * number as usize),
        )
        .unwrap();
    }
    fs::write(cluster.path("tree/large"), data(99, 11 * MIB)).unwrap();
}

#[track_caller]
fn assert_is_the_tree(cluster: &Cluster, copy: &str) {
    let read = |root: &Path| -> Vec<(PathBuf, Vec<u8>)> {
        let files = files_under(root).into_iter();
        files
            .map(|path| (path.strip_prefix(root).unwrap().into(), fs::read(path).unwrap()))
            .collect()
    };
    assert!(read(&cluster.path("tree")) == read(&cluster.path(copy)));
}

#[tokio::test]
#[ignore = "needs restic"]
async fn restic_checks_its_data_after_a_repair_and_without_r_nodes() {
    let mut cluster = cluster(false).await;
    plant_tree(&cluster);
    run(&cluster, "restic", &["init"]).await;
    run(&cluster, "restic", &["backup", "tree"]).await;
    cluster.node("n1").wipe();
    cluster.start_nodes(&["n1"]).await;
    assert!(cluster.repair(None).await.rebuilt_bytes > 5 * MIB as u64);
    run(&cluster, "restic", &["check", "--read-data"]).await;

    // A lock is a write, which needs k+1 nodes.
    cluster.stop_nodes(&["n2", "n3"]).await;
    run(&cluster, "restic", &["--no-lock", "check", "--read-data"]).await;
    run(&cluster, "restic", &["--no-lock", "restore", "latest", "--target", "restored"]).await;
    assert_is_the_tree(&cluster, "restored/tree");
}

#[tokio::test]
#[ignore = "needs rclone"]
async fn rclone_syncs_and_checks() {
    let cluster = cluster(false).await;
    plant_tree(&cluster);
    let sync = ["sync", "tree", ":s3:mirror", "--s3-upload-cutoff", "5M"];
    run(&cluster, "rclone", &sync).await;
    fs::remove_file(cluster.path("tree/a b+c/é&3")).unwrap();
    fs::write(cluster.path("tree/a b+c/é&4"), "changed").unwrap();
    run(&cluster, "rclone", &sync).await;
    run(&cluster, "rclone", &["check", "tree", ":s3:mirror"]).await;
    run(&cluster, "rclone", &["copy", ":s3:mirror", "copy"]).await;
    assert_is_the_tree(&cluster, "copy");
}

#[tokio::test]
#[ignore = "needs s3cmd"]
async fn s3cmd_syncs_and_copies_with_either_signature() {
    let cluster = cluster(false).await;
    plant_tree(&cluster);
    let host = cluster.coordinator.s3_url.trim_start_matches("http://");
    for (name, flags) in [("four", &[][..]), ("two", &["--signature-v2"])] {
        let s3cmd = async |arguments: &[&str]| {
            let place = ["--no-ssl", "--host", host, "--host-bucket", host];
            let key = ["--access_key", "admin", "--secret_key", "admin-secret"];
            run(&cluster, "s3cmd", &[&place, &key[..], flags, arguments].concat()).await
        };
        let bucket = format!("s3://{name}");
        let [first, second] = ["a", "b"].map(|folder| format!("{bucket}/{folder}/"));
        s3cmd(&["mb", &bucket]).await;
        assert!(s3cmd(&["ls"]).await.contains(&bucket));
        s3cmd(&["sync", "--multipart-chunk-size-mb", "5", "tree/", &first]).await;
        s3cmd(&["mv", "--recursive", &first, &second]).await;
        assert!(s3cmd(&["info", &bucket]).await.contains("FULL_CONTROL"));
        s3cmd(&["sync", &second, &format!("{name}/")]).await;
        assert_is_the_tree(&cluster, name);
        s3cmd(&["rb", "--recursive", "--force", &bucket]).await;
    }
    assert_eq!(cluster.client.pools().await.unwrap().len(), 1);
}

#[tokio::test]
#[ignore = "needs the AWS command"]
async fn the_aws_command_copies_in_parts_over_http_and_https() {
    for is_secure in [false, true] {
        let cluster = cluster(is_secure).await;
        plant_tree(&cluster);
        run(&cluster, "aws", &["s3", "cp", "--recursive", "tree", "s3://default/a"]).await;
        run(&cluster, "aws", &["s3", "mv", "--recursive", "s3://default/a", "s3://default/b"])
            .await;
        run(&cluster, "aws", &["s3", "sync", "s3://default/b", "copy"]).await;
        assert_is_the_tree(&cluster, "copy");
        assert_eq!(cluster.client.stat("b/large").await.unwrap().segments.len(), 2);
        assert_eq!(cluster.status().await.objects, 21);
    }
}

#[tokio::test]
#[ignore = "needs boto3 and curl"]
async fn the_presigned_urls_of_boto3_work_in_both_versions() {
    const PRESIGN: &str = "import sys, boto3, botocore.config as c
s3 = boto3.client('s3', config=c.Config(signature_version=sys.argv[1]))
key = {'Key': 'a b/é+' + sys.argv[1]}
more = {'Metadata': {'a': 'b c'}, 'ACL': 'private', 'Tagging': 'k=v', 'ContentType': 'a/b'}
# Version 4 leaves these to the holder of the URL to send.
more = more if sys.argv[1] == 's3' else {}
for call, fields in ('put_object', key | more), ('get_object', key), ('list_objects_v2', {}):
    print(s3.generate_presigned_url(call, {'Bucket': 'default'} | fields))";
    let cluster = cluster(false).await;
    fs::write(cluster.path("file"), "contents").unwrap();
    for (version, mark) in [("s3", "AWSAccessKeyId="), ("s3v4", "X-Amz-Signature=")] {
        let urls = run(&cluster, "python3", &["-c", PRESIGN, version]).await;
        let [put, get, list] = Vec::from_iter(urls.lines())[..] else { panic!("{urls}") };
        assert!(put.starts_with(&cluster.coordinator.s3_url) && put.contains(mark), "{put}");
        run(&cluster, "curl", &["--fail", "--upload-file", "file", put]).await;
        assert_eq!(run(&cluster, "curl", &["--fail", get]).await, "contents");
        assert_eq!(cluster.get(&format!("a b/é+{version}")).await.unwrap(), b"contents");
        assert!(run(&cluster, "curl", &["--fail", list]).await.contains(&format!("%2B{version}<")));
    }
    let download = cluster.client.get("a b/é+s3").await.unwrap();
    assert_eq!(download.object().attributes["a"], "b c");
}

#[tokio::test]
#[ignore = "needs restic and rclone"]
async fn with_an_append_key_restic_and_rclone_work_and_an_earlier_tree_can_be_restored() {
    let setup =
        crate::setup("2+2").batching().s3("adder adder-secret append").encryption(MASTER_KEY);
    let cluster = setup.start(4).await;
    for pool in ["backups", "mirror"] {
        cluster
            .run(&["pool", "create", pool, "2+2", "--versioning", "on", "--encrypt", "on"])
            .await
            .text();
    }
    plant_tree(&cluster);
    let adder =
        async |program, arguments: &[&str]| run_as("adder", &cluster, program, arguments).await;
    for arguments in [
        &["init"][..],
        &["backup", "tree"],
        &["check", "--read-data"],
        &["restore", "latest", "--target", "restored"],
    ] {
        adder("restic", arguments).await;
    }
    assert_is_the_tree(&cluster, "restored/tree");

    adder("rclone", &["sync", "tree", ":s3:mirror", "--s3-upload-cutoff", "5M"]).await;
    // The times of versions are in whole seconds.
    let now = || {
        humantime::format_rfc3339_seconds(SystemTime::now() - Duration::from_secs(1)).to_string()
    };
    let before =
        humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_secs(1)).to_string();
    eventually("a later second has begun", async || (now() >= before).then_some(())).await;
    fs::create_dir(cluster.path("ransom")).unwrap();
    fs::write(cluster.path("ransom/large"), "pay").unwrap();
    adder("rclone", &["sync", "ransom", ":s3:mirror"]).await;
    assert_eq!(adder("rclone", &["lsf", "-R", ":s3:mirror"]).await, "large\n");
    adder("rclone", &["copy", "--s3-version-at", &before, ":s3:mirror", "copy"]).await;
    assert_is_the_tree(&cluster, "copy");
}
