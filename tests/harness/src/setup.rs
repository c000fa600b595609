//! Describes a cluster, and starts it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use regrow_client::Client;

use crate::watchdog::Watchdog;
use crate::{Cluster, Daemon, Etcd, own_host};

/// What kind of cluster to start. Unless told otherwise, it repairs and compacts only on request,
/// and each small object gets a pack of its own, so that the number of files is known.
#[derive(Clone)]
pub struct Setup {
    pub(crate) binary: PathBuf,
    pub(crate) code: String,
    coordinator_flags: BTreeMap<String, String>,
    pub(crate) node_flags: Vec<String>,
    pub(crate) environment: Vec<(String, String)>,
    pub(crate) zones: Vec<String>,
    parent: PathBuf,
    secure: bool,
    s3_keys: Option<String>,
    master_keys: Option<String>,
    etcd_members: usize,
    coordinators: usize,
}

impl Setup {
    pub fn new(binary: impl Into<PathBuf>, code: &str) -> Self {
        let (coordinator_flags, node_flags, zones) = Default::default();
        let setup = Self {
            binary: binary.into(),
            code: code.to_owned(),
            coordinator_flags,
            node_flags,
            environment: Vec::new(),
            zones,
            parent: std::env::temp_dir(),
            secure: false,
            s3_keys: None,
            master_keys: None,
            etcd_members: 0,
            coordinators: 1,
        };
        // As variables, which a release without these flags ignores.
        let setup =
            setup.variable("REGROW_COMPACT", "manual").variable("REGROW_BATCH_OBJECTS", "1");
        setup.flag("--code", code).flag("--repair", "manual").flag("--delete-grace", "1s")
    }

    /// Sets a flag of the coordinator.
    pub fn flag(mut self, name: &str, value: &str) -> Self {
        self.coordinator_flags.insert(name.to_owned(), value.to_owned());
        self
    }

    /// Repairs by itself, after `dead_after`.
    pub fn automatic(self, dead_after: &str) -> Self {
        self.flag("--repair", "auto").flag("--dead-after", dead_after)
    }

    /// Lets puts and deletes that arrive together share a pack, as they do by default.
    pub fn batching(mut self) -> Self {
        self.environment.retain(|(name, _)| name != "REGROW_BATCH_OBJECTS");
        self
    }

    /// Takes back all that [`new`](Self::new) has changed of the daemons' defaults, but the code.
    pub fn by_default(mut self) -> Self {
        self.environment.clear();
        self.coordinator_flags.retain(|name, _| name == "--code");
        self
    }

    pub fn node_flag(mut self, name: &str, value: &str) -> Self {
        self.node_flags.extend([name, value].map(String::from));
        self
    }

    /// Sets a variable for every daemon.
    pub fn variable(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Puts the nodes in these zones, in turn.
    pub fn zones(self, zones: &[&str]) -> Self {
        Self { zones: zones.iter().map(|zone| zone.to_string()).collect(), ..self }
    }

    /// Keeps the data under `parent`.
    pub fn under(self, parent: impl Into<PathBuf>) -> Self {
        Self { parent: parent.into(), ..self }
    }

    /// Uses tokens and TLS, from the directory `secrets`.
    pub fn secure(self) -> Self {
        Self { secure: true, ..self }
    }

    /// Serves S3 to these keys, from the file `s3.keys`.
    pub fn s3(self, keys: &str) -> Self {
        Self { s3_keys: Some(keys.to_owned()), ..self }
    }

    /// Gives the coordinators these master keys, in the file `encryption.keys`.
    pub fn encryption(self, keys: &str) -> Self {
        Self { master_keys: Some(keys.to_owned()), ..self }
    }

    /// Keeps the catalog on an etcd of its own. The first coordinator leads.
    pub fn on_etcd(self, etcd_members: usize, coordinators: usize) -> Self {
        Self { etcd_members, coordinators, ..self }
    }

    /// Keeps the catalog at `url`, which the coordinators share. The first one leads.
    pub fn sharing(self, url: &str, coordinators: usize) -> Self {
        Self { coordinators, ..self.flag("--catalog", url) }
    }

    /// Starts the coordinators and the nodes `n1`, `n2` and so on.
    pub async fn start(mut self, nodes: usize) -> Cluster {
        let directory =
            tempfile::Builder::new().prefix("regrow-test-").tempdir_in(&self.parent).unwrap();
        let _watchdog = Watchdog::start(directory.path().to_owned());
        let host = own_host();
        let mut etcd = None;
        if self.etcd_members > 0 {
            let url = etcd.insert(Etcd::start(self.etcd_members).await).url();
            self = self.flag("--catalog", &url);
        }
        if let Some(keys) = &self.s3_keys {
            let path = directory.path().join("s3.keys");
            std::fs::write(&path, keys).unwrap();
            self =
                self.flag("--s3", &format!("{host}:0")).flag("--s3-keys", path.to_str().unwrap());
        }
        if let Some(keys) = &self.master_keys {
            let path = directory.path().join("encryption.keys");
            std::fs::write(&path, keys).unwrap();
            self = self.flag("--encryption-keys", path.to_str().unwrap());
        }
        let secret = |name: &str| directory.path().join("secrets").join(name).display().to_string();
        let mut builder = Client::builder();
        let mut client_flags = Vec::new();
        if self.secure {
            crate::run(&self.binary, ["secrets", &secret(""), "--host", &host.to_string()])
                .await
                .text();
            self = self
                .flag("--secrets", &secret("coordinator"))
                .node_flag("--secrets", &secret("node"));
            builder = builder.token_file(secret("admin.token")).tls_ca_file(secret("ca.pem"));
            client_flags = vec![
                "--token-file".to_owned(),
                secret("admin.token"),
                "--tls-ca".to_owned(),
                secret("ca.pem"),
            ];
        }
        let flags =
            self.coordinator_flags.iter().flat_map(|(name, value)| [name.clone(), value.clone()]);
        let arguments: Vec<_> = std::iter::once("coordinator".to_owned()).chain(flags).collect();
        let mut others = Vec::new();
        for number in 1..=self.coordinators {
            let name =
                if number == 1 { "coordinator".into() } else { format!("coordinator{number}") };
            let data = directory.path().join(name);
            let mut daemon = Daemon::new(&self.binary, arguments.clone(), data, (host, 0).into());
            daemon.environment = self.environment.clone();
            daemon.start();
            builder = builder.coordinator(daemon.url());
            others.push(daemon);
        }
        let mut cluster = Cluster {
            coordinator: others.remove(0),
            others,
            nodes: BTreeMap::new(),
            client: builder.build().unwrap(),
            client_flags,
            objects: BTreeMap::new(),
            etcd,
            setup: self,
            directory,
            _watchdog,
        };
        cluster.client_flags.extend(["--coordinator".to_owned(), cluster.urls()]);
        cluster.add_nodes(nodes).await;
        cluster
    }
}
