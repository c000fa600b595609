//! A cluster of real etcd processes, from the `etcd` on the path.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::{Process, eventually, free_addresses, own_host};

const ROOT_PASSWORD: &str = "of root";

pub struct EtcdMember {
    pub process: Process,
    pub address: SocketAddr,
    pub data: PathBuf,
    /// Changes count from the next start.
    pub arguments: Vec<String>,
}

impl EtcdMember {
    /// Returns at once, since a member serves only when it has a quorum.
    pub fn start(&mut self) {
        let mut command = Command::new("etcd");
        command.args(&self.arguments).arg("--data-dir").arg(&self.data).stdout(Stdio::null());
        self.process.spawn(&mut command);
    }

    /// Makes a call through etcd's JSON gateway. `None` unless it succeeds.
    pub async fn call(&self, method: &str, request: Value) -> Option<Value> {
        self.send(method, "", request).await
    }

    /// The same as the user `root`, once authentication is on. The call must succeed.
    pub async fn call_as_root(&self, method: &str, request: Value) -> Value {
        let root = json!({ "name": "root", "password": ROOT_PASSWORD });
        let login = self.call("auth/authenticate", root).await.expect("root logs in");
        let header = format!("Authorization: {}\r\n", login["token"].as_str().unwrap());
        self.send(method, &header, request).await.expect(method)
    }

    /// Adds `root`, and the manual's user `regrow`. Authentication stays off.
    pub async fn add_users(&self, password: &str) {
        // The keys are base64 for `/regrow/` and `/regrow0`.
        let rights =
            json!({ "permType": "READWRITE", "key": "L3JlZ3Jvdy8=", "range_end": "L3JlZ3JvdzA=" });
        for (method, request) in [
            ("auth/user/add", json!({ "name": "root", "password": ROOT_PASSWORD })),
            ("auth/user/grant", json!({ "user": "root", "role": "root" })),
            ("auth/user/add", json!({ "name": "regrow", "password": password })),
            ("auth/role/add", json!({ "name": "regrow" })),
            ("auth/role/grant", json!({ "name": "regrow", "perm": rights })),
            ("auth/user/grant", json!({ "user": "regrow", "role": "regrow" })),
        ] {
            self.call(method, request).await.expect(method);
        }
    }

    async fn send(&self, method: &str, headers: &str, request: Value) -> Option<Value> {
        let body = request.to_string();
        let head = format!("POST /v3/{method} HTTP/1.0\r\n{headers}Content-Length: {}", body.len());
        let exchange = async {
            let mut socket = TcpStream::connect(self.address).await?;
            let mut answer = String::new();
            socket.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await?;
            socket.read_to_string(&mut answer).await.map(|_| answer)
        };
        let answer = tokio::time::timeout(Duration::from_secs(30), exchange).await.ok()?.ok()?;
        let (head, body) = answer.split_once("\r\n\r\n")?;
        head.contains(" 200 ").then(|| serde_json::from_str(body).unwrap())
    }

    pub async fn status(&self) -> Value {
        eventually("etcd has a leader", async || {
            self.call("maintenance/status", json!({})).await.filter(|it| it["leader"].is_string())
        })
        .await
    }
}

pub struct Etcd {
    pub members: Vec<EtcdMember>,
    _directory: TempDir,
}

impl Etcd {
    pub async fn start(members: usize) -> Self {
        let mut etcd = Self::prepare(own_host(), members, None);
        etcd.start_all().await;
        etcd
    }

    /// One member, and the address at which it demands TLS with a client certificate. It uses the
    /// `ca.pem`, `cert.pem` and `key.pem` in `secrets`. Its own `address` stays plain.
    pub async fn with_tls(secrets: &Path) -> (Self, SocketAddr) {
        let secure = free_addresses(Ipv4Addr::LOCALHOST, 1)[0];
        let mut etcd = Self::prepare(own_host(), 1, Some(secure));
        let files = [("trusted-ca", "ca"), ("cert", "cert"), ("key", "key")];
        let flags =
            files.map(|(flag, name)| format!("--{flag}-file={}/{name}.pem", secrets.display()));
        etcd.members[0].arguments.extend(flags.into_iter().chain(["--client-cert-auth".into()]));
        etcd.start_all().await;
        (etcd, secure)
    }

    fn prepare(host: Ipv4Addr, members: usize, secure: Option<SocketAddr>) -> Self {
        let directory = tempfile::Builder::new().prefix("regrow-etcd-").tempdir().unwrap();
        let addresses = free_addresses(host, 2 * members);
        let (clients, peers) = addresses.split_at(members);
        let all: Vec<_> = (0..members).map(|it| format!("e{it}=http://{}", peers[it])).collect();
        let secure = secure.map(|address| format!(",https://{address}")).unwrap_or_default();
        let member = |number: usize| {
            let address = clients[number];
            let peer = peers[number];
            let data = directory.path().join(format!("e{number}"));
            let arguments = vec![
                format!("--name=e{number}"),
                format!("--listen-client-urls=http://{address}{secure}"),
                format!("--advertise-client-urls=http://{address}"),
                format!("--listen-peer-urls=http://{peer}"),
                format!("--initial-advertise-peer-urls=http://{peer}"),
                format!("--initial-cluster={}", all.join(",")),
                // A member that returns then starts no needless election.
                "--pre-vote".to_owned(),
            ];
            EtcdMember {
                process: Process::new(data.with_extension("log")),
                address,
                data,
                arguments,
            }
        };
        Self { members: (0..members).map(member).collect(), _directory: directory }
    }

    /// Starts the members that are not running, and waits until all serve.
    pub async fn start_all(&mut self) {
        for member in &mut self.members {
            if !member.process.is_running() {
                member.start();
            }
        }
        for member in &self.members {
            member.status().await;
        }
    }

    /// Restarts every member with one more flag.
    pub async fn restart_with(&mut self, flag: &str) {
        for member in &mut self.members {
            member.process.kill();
            member.arguments.push(flag.to_owned());
        }
        self.start_all().await;
    }

    /// Leaves a lone member with five sixths of its quota filled, and room for a test's changes.
    pub async fn nearly_fill(&mut self) {
        // Small puts, since etcd weighs each against the quota again when it replays its log.
        let filler = json!({ "key": "eA==", "value": "eHh4".repeat(30_000) });
        for _ in 0..40 {
            self.members[0].call("kv/put", filler.clone()).await.unwrap();
        }
        // Only now is all of it in etcd's file.
        self.restart_with("--quota-backend-bytes=0").await;
        let status = self.members[0].status().await;
        let size: u64 = status["dbSize"].as_str().unwrap().parse().unwrap();
        self.restart_with(&format!("--quota-backend-bytes={}", size * 6 / 5)).await;
    }

    /// Copies a lone member's data as it is at one moment.
    pub fn save(&self) {
        let member = &self.members[0];
        member.process.freeze();
        let mut copy = Command::new("cp");
        copy.args(["-r", "--sparse=always"])
            .arg(&member.data)
            .arg(member.data.with_extension("saved"));
        assert!(copy.status().unwrap().success());
        member.process.thaw();
    }

    /// Restarts a lone member on what was saved, and raises its revision past the one that it had.
    pub async fn restore(&mut self) {
        let revision = async |member: &EtcdMember| -> u64 {
            member.status().await["header"]["revision"].as_str().unwrap().parse().unwrap()
        };
        let member = &mut self.members[0];
        let before = revision(member).await;
        member.process.kill();
        std::fs::remove_dir_all(&member.data).unwrap();
        std::fs::rename(member.data.with_extension("saved"), &member.data).unwrap();
        member.start();
        for _ in revision(member).await..before + 20 {
            member.call("kv/put", json!({ "key": "eA==" })).await.unwrap();
        }
    }

    /// The value of `--catalog`.
    pub fn url(&self) -> String {
        let addresses: Vec<_> = self.members.iter().map(|it| it.address.to_string()).collect();
        format!("etcd://{}", addresses.join(","))
    }

    /// Makes member `number` etcd's own leader.
    pub async fn elect(&self, number: usize) {
        eventually("a member leads", async || {
            let status = self.members[number].status().await;
            let id = &status["header"]["member_id"];
            for member in self.members.iter().filter(|_| status["leader"] != *id) {
                member.call("maintenance/transfer-leadership", json!({ "targetID": id })).await;
            }
            (status["leader"] == *id).then_some(())
        })
        .await
    }
}
