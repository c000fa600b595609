//! Real PostgreSQL servers: a primary, and another host that can follow it.

use std::fs;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::{Process, eventually, free_addresses, own_host};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;
const USER: &str = "regrow";

/// The directory of the server's programs: on the path, or where Debian has its latest.
fn programs() -> Option<PathBuf> {
    let on_path = Vec::from_iter(std::env::split_paths(&std::env::var_os("PATH")?));
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let mut of_debian = Vec::from_iter(versions.map(|version| version.path().join("bin")));
    of_debian.sort();
    let mut directories = on_path.into_iter().chain(of_debian.into_iter().rev());
    let initdb = directories.find_map(|directory| directory.join("initdb").canonicalize().ok())?;
    initdb.parent().map(Path::to_owned)
}

fn command(program: &str) -> Command {
    let mut command = Command::new(programs().expect("PostgreSQL is installed").join(program));
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.env_clear().current_dir("/").stdin(Stdio::null());
    command
}

/// The output of a program, or what it has complained of.
async fn output(command: Command) -> Result<String, String> {
    let output = tokio::process::Command::from(command).output().await.unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

fn hand_over(path: &Path) {
    if rustix::process::geteuid().is_root() {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

pub struct PostgresServer {
    pub process: Process,
    pub address: SocketAddr,
    pub data: PathBuf,
    /// Each as `NAME=VALUE`. Changes count from the next start.
    pub settings: Vec<String>,
}

impl PostgresServer {
    /// One of PostgreSQL's clients, as its administrator.
    fn client(&self, program: &str) -> Command {
        let mut client = command(program);
        client
            .env("PGHOST", self.address.ip().to_string())
            .env("PGPORT", self.address.port().to_string());
        client.env("PGUSER", "postgres").env("PGDATABASE", USER);
        client
    }

    pub async fn run(&self, program: &str, arguments: &[&str]) -> String {
        let mut client = self.client(program);
        client.args(arguments);
        output(client).await.unwrap()
    }

    /// Runs a statement in Regrow's database.
    pub async fn sql(&self, statement: &str) -> String {
        self.run("psql", &["-XAtqc", statement]).await
    }

    pub async fn start(&mut self) {
        let mut server = command("postgres");
        let (host, port) = (self.address.ip().to_string(), self.address.port().to_string());
        server.arg("-D").arg(&self.data).args(["-h", &host, "-p", &port, "-k", ""]);
        server.args(self.settings.iter().flat_map(|setting| ["-c", setting])).stdout(Stdio::null());
        self.process.spawn(&mut server);
        eventually("PostgreSQL is up", async || output(self.client("pg_isready")).await.ok()).await;
    }

    /// Ends all its processes at once.
    pub fn crash(&mut self) {
        self.process.end_with(Signal::QUIT);
    }

    pub fn shut_down(&mut self) {
        self.process.end_with(Signal::INT);
    }

    pub async fn set(&self, name: &str, value: &str) {
        self.sql(&format!("ALTER SYSTEM SET {name} = '{value}'")).await;
        self.sql("SELECT pg_reload_conf()").await;
    }

    /// Has it demand this password of Regrow's user, and TLS with the `cert.pem` and `key.pem` in
    /// `secrets`.
    pub async fn secure(&mut self, password: &str, secrets: &Path) {
        self.sql(&format!("ALTER USER {USER} PASSWORD '{password}'")).await;
        self.shut_down();
        for (source, target) in [("cert.pem", "server.crt"), ("key.pem", "server.key")] {
            let target = self.data.join(target);
            fs::copy(secrets.join(source), &target).unwrap();
            fs::set_permissions(&target, fs::Permissions::from_mode(0o600)).unwrap();
            hand_over(&target);
        }
        let rules = format!("host all postgres all trust\nhostssl all {USER} all scram-sha-256\n");
        fs::write(self.data.join("pg_hba.conf"), rules).unwrap();
        self.settings.push("ssl=on".to_owned());
        self.start().await;
    }
}

impl Drop for PostgresServer {
    fn drop(&mut self) {
        self.crash();
    }
}

pub struct Postgres {
    pub primary: PostgresServer,
    /// It does not run until it is made a copy of the primary.
    pub other: PostgresServer,
    directory: TempDir,
}

impl Postgres {
    /// If not, it says that the calling test is skipped. With `REGROW_TEST_POSTGRES` set, it panics.
    pub fn is_installed() -> bool {
        if programs().is_none() {
            assert!(
                std::env::var_os("REGROW_TEST_POSTGRES").is_none(),
                "PostgreSQL is not installed"
            );
            let test = std::thread::current().name().unwrap_or_default().to_owned();
            // Not `eprintln`, which the test's runner would swallow.
            writeln!(std::io::stderr(), "skipped {test}: PostgreSQL is not installed").ok();
        }
        programs().is_some()
    }

    pub async fn start() -> Self {
        Self::start_on(own_host()).await
    }

    /// Regrow's user owns its database, and has no other right.
    pub async fn start_on(host: Ipv4Addr) -> Self {
        let directory = tempfile::Builder::new().prefix("regrow-postgres-").tempdir().unwrap();
        hand_over(directory.path());
        let addresses = free_addresses(host, 2);
        let [primary, other] = [0, 1].map(|number| {
            let data = directory.path().join(format!("postgres{number}"));
            let process = Process::new(data.with_extension("log"));
            PostgresServer { process, address: addresses[number], data, settings: Vec::new() }
        });
        let mut postgres = Self { primary, other, directory };
        let primary = &mut postgres.primary;
        let mut initdb = command("initdb");
        initdb
            .args(["--no-sync", "--no-locale", "--auth=trust", "--username=postgres"])
            .arg(&primary.data);
        output(initdb).await.unwrap();
        let rules = "host all all all trust\nhost replication all all trust\n";
        fs::write(primary.data.join("pg_hba.conf"), rules).unwrap();
        primary.start().await;
        let [user, database] =
            [format!("CREATE USER {USER}"), format!("CREATE DATABASE {USER} OWNER {USER}")];
        primary.run("psql", &["-Xq", "-d", "postgres", "-c", &user, "-c", &database]).await;
        postgres
    }

    /// A place that PostgreSQL's programs can write to.
    pub fn path(&self, name: &str) -> String {
        self.directory.path().join(name).display().to_string()
    }

    /// The value of `--catalog` for the primary alone.
    pub fn url(&self) -> String {
        format!("postgres://{USER}@{}/{USER}", self.primary.address)
    }

    /// The same for both hosts.
    pub fn url_of_both(&self) -> String {
        format!("postgres://{USER}@{},{}/{USER}", self.other.address, self.primary.address)
    }

    /// Gives the other host a copy of the primary's files, and leaves it stopped.
    pub async fn back_up(&mut self, as_standby: bool) {
        self.other.crash();
        fs::remove_dir_all(&self.other.data).ok();
        let mut arguments =
            vec!["--no-sync", "--checkpoint=fast", "-D", self.other.data.to_str().unwrap()];
        arguments.extend(as_standby.then_some("--write-recovery-conf"));
        self.primary.run("pg_basebackup", &arguments).await;
    }

    pub async fn add_standby(&mut self, is_synchronous: bool) {
        self.back_up(true).await;
        self.other.start().await;
        if is_synchronous {
            self.primary.set("synchronous_standby_names", "*").await;
        }
        let wanted = if is_synchronous { "streaming|sync" } else { "streaming|async" };
        let state = || self.primary.sql("SELECT state, sync_state FROM pg_stat_replication");
        eventually("the standby follows", async || (state().await == wanted).then_some(())).await;
    }

    /// Makes the standby the primary. The old one is left as it is.
    pub async fn promote(&mut self) {
        std::mem::swap(&mut self.primary, &mut self.other);
        assert_eq!(self.primary.sql("SELECT pg_promote()").await, "t");
    }
}
