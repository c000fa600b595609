//! SeaweedFS in one process. It keeps one copy and does not sync it, so it is a ceiling and no equal.

use std::process::{Command, Stdio};

use regrow_harness::{Process, eventually};
use serde_json::json;
use tempfile::TempDir;

use crate::disks::Disks;
use crate::store::{ACCESS_KEY, SECRET_KEY, Shape, Store};
use crate::workload::create_bucket;

const S3_PORT: u16 = 8333;

pub struct SeaweedFs {
    _server: Process,
    disks: Disks,
    _directory: TempDir,
}

impl SeaweedFs {
    pub async fn start(shape: Shape) -> Self {
        let disks = Disks::formatted("seaweedfs", shape.disks());
        let directory = tempfile::tempdir().unwrap();
        let keys = json!([{ "accessKey": ACCESS_KEY, "secretKey": SECRET_KEY }]);
        let identity = json!({ "name": ACCESS_KEY, "credentials": keys, "actions": ["Admin"] });
        let config = json!({ "identities": [identity] });
        std::fs::write(directory.path().join("s3.json"), config.to_string()).unwrap();

        let mut command = Command::new("weed");
        command.current_dir(&directory).stdout(Stdio::null());
        command.args(["-logtostderr", "server", "-ip=127.0.0.1", "-volume.max=100"]);
        let paths = disks.volumes.iter().map(|volume| volume.path().display().to_string());
        command.arg(format!("-dir={}", Vec::from_iter(paths).join(",")));
        command.args(["-master.volumeSizeLimitMB=1024", "-master.telemetry=false"]);
        command.arg("-master.peers=none");
        command.args(["-s3", "-s3.config=s3.json", &format!("-s3.port={S3_PORT}")]);
        let mut server = Process::new(directory.path().join("weed.log"));
        disks.admit(server.spawn(&mut command).id());
        let store = Self { _server: server, disks, _directory: directory };
        create_bucket(&store.address()).await;
        // Puts that come together fail while it makes the bucket's seven volumes.
        let has_last =
            || store.disks.volumes.iter().any(|disk| disk.path().join("bench_7.dat").exists());
        eventually("SeaweedFS has its volumes", async || has_last().then_some(())).await;
        store
    }
}

impl Store for SeaweedFs {
    fn address(&self) -> String {
        format!("127.0.0.1:{S3_PORT}")
    }
}
