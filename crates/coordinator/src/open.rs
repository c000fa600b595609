//! Opens the data directory and the catalog, and founds the cluster at first start.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use regrow_catalog::Catalog;
use regrow_catalog::store::{EtcdConfig, PostgresStore, SharedConfig, SledStore};
use regrow_cluster::detector::Timing;
use regrow_cluster::{Cluster, System, unix_ms};
use regrow_codec::CodeSpec;
use regrow_objects::first_pool;
use regrow_transport::SetupError;
use regrow_types::ClusterId;

use crate::config::Config;
use crate::status::unused_code_flag;

/// The code of the pool `default` where the operator names none.
const DEFAULT_CODE: &str = "all-node:6+2";
/// sled's directory in the data directory.
const CATALOG: &str = "catalog";
/// A catalog whose check takes longer is served while that goes on.
const CHECK_TIME: Duration = Duration::from_secs(1);
/// By then a shared store has ended the session of a process that has gone.
const SESSION_TIME: Duration = Duration::from_secs(8);

/// Why a coordinator cannot start or go on.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Setup(#[from] SetupError),
    #[error("cannot use the data directory {path}: {cause}")]
    Directory { path: PathBuf, cause: String },
    #[error("{0}")]
    Catalog(String),
    #[error("the coordinator cannot go on: {0}. Check the catalog's storage, and start it again")]
    Halted(String),
}

fn unusable(data: &Path, cause: impl ToString) -> StartError {
    StartError::Directory { path: data.to_owned(), cause: cause.to_string() }
}

fn unreadable(cause: impl ToString) -> StartError {
    StartError::Catalog(cause.to_string())
}

/// Keeps other processes out of the data directory.
pub struct DirectoryLock(#[expect(dead_code, reason = "held, never read")] File);

/// A catalog that is opened without a coordinator, for an export or an import.
pub struct Offline {
    pub catalog: Catalog,
    _directory: Option<DirectoryLock>,
}

impl Offline {
    /// The catalog in a coordinator's data directory. Only with `create` may there be none yet.
    pub fn in_directory(data: &Path, create: bool) -> Result<Self, StartError> {
        if !create && !data.join(CATALOG).exists() {
            return Err(unusable(data, "it holds no catalog"));
        }
        let _directory = Some(lock(data)?);
        let store = SledStore::open(&data.join(CATALOG)).map_err(|error| unusable(data, error))?;
        Ok(Self { catalog: Catalog::new(Arc::new(store)), _directory })
    }

    /// A coordinator that has been killed seems to run for some seconds more.
    pub async fn await_lapsed_sessions(&self) -> regrow_catalog::Result<()> {
        let started = Instant::now();
        while self.catalog.is_blank().await?
            && self.catalog.count_sessions().await? > 0
            && started.elapsed() < SESSION_TIME
        {
            tokio::time::sleep(SESSION_TIME / 40).await;
        }
        Ok(())
    }

    pub async fn shared(config: &SharedConfig) -> Result<Self, StartError> {
        Ok(Self { catalog: open_shared(config).await?, _directory: None })
    }
}

pub async fn open(config: &Config) -> Result<(Arc<Cluster>, DirectoryLock), StartError> {
    let data = &config.data;
    let lock = lock(&config.data)?;
    let (catalog, damage) = match &config.catalog {
        Some(shared) => (open_shared(shared).await?, None),
        None => open_sled(data).map_err(|cause| unusable(data, cause))?,
    };
    if let Some(shared) = &config.catalog
        && data.join(CATALOG).exists()
        && catalog.cluster().await.map_err(unreadable)?.is_none()
    {
        let advice = format!(
            "it holds a catalog, and {} has none. Move it with `regrow catalog export` and `import`, or choose an empty --data",
            shared.product()
        );
        return Err(unusable(data, advice));
    }
    Ok((start(config, catalog, damage).await.map_err(unreadable)?, lock))
}

fn lock(data: &Path) -> Result<DirectoryLock, StartError> {
    let file = fs::create_dir_all(data)
        .and_then(|()| File::create(data.join("lock")))
        .map_err(|error| unusable(data, error))?;
    // The directory itself may be new, and must outlast a power cut. Its parent need not be readable.
    File::open(data.join("..")).and_then(|parent| parent.sync_all()).ok();
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Err(unusable(
            data,
            "another process is using it. Stop that one, or choose another --data",
        )),
        Err(TryLockError::Error(error)) => Err(unusable(data, error)),
        Ok(()) if data.join("columns").exists() => {
            Err(unusable(data, "it is a node's. Give each daemon its own --data"))
        }
        Ok(()) => Ok(DirectoryLock(file)),
    }
}

/// A damaged catalog is moved aside, and the second value says what was wrong with it.
fn open_sled(data: &Path) -> Result<(Catalog, Option<String>), String> {
    let path = data.join(CATALOG);
    let mut found = None;
    let mut opened = SledStore::open_within(&path, CHECK_TIME);
    if let Err(regrow_catalog::Error::Damaged(damage)) = &opened {
        let aside = format!("{CATALOG}.damaged-{}", unix_ms());
        fs::rename(&path, data.join(&aside)).map_err(|error| error.to_string())?;
        found = Some(format!("it was damaged ({damage}), and has been moved to {aside}"));
        opened = SledStore::open(&path);
    }
    Ok((Catalog::new(Arc::new(opened.map_err(|error| error.to_string())?)), found))
}

async fn open_shared(config: &SharedConfig) -> Result<Catalog, StartError> {
    match config {
        SharedConfig::Etcd(config) => open_etcd(config).await,
        SharedConfig::Postgres(config) => {
            Ok(Catalog::new(Arc::new(PostgresStore::open(config).await.map_err(unreadable)?)))
        }
    }
}

#[cfg(feature = "etcd")]
async fn open_etcd(config: &EtcdConfig) -> Result<Catalog, StartError> {
    let store = regrow_catalog::store::EtcdStore::open(config).await.map_err(unreadable)?;
    Ok(Catalog::new(Arc::new(store)))
}

#[cfg(not(feature = "etcd"))]
async fn open_etcd(_: &EtcdConfig) -> Result<Catalog, StartError> {
    Err(unreadable(
        "this regrow was built without etcd. Use the image, or install protoc and build with `--features etcd`",
    ))
}

async fn start(
    config: &Config,
    catalog: Catalog,
    damage: Option<String>,
) -> regrow_cluster::Result<Arc<Cluster>> {
    // Before the migration, whose revisions would make an old copy of the catalog look current.
    let baseline = if catalog.is_shared() { None } else { Some(catalog.fix_baseline().await?) };
    crate::upgrade::migrate(&catalog).await?;
    if catalog.cluster().await?.is_none() {
        let code: CodeSpec =
            config.code.unwrap_or_else(|| DEFAULT_CODE.parse().expect("the default code is valid"));
        catalog.found(ClusterId::random(), &first_pool(code, unix_ms())?).await?;
    }
    if let Some(damage) = damage {
        catalog.demand_recovery(&damage).await?;
    }
    let cluster =
        Cluster::join(catalog, baseline, Timing::new(config.dead_after), Arc::new(System)).await?;
    for warning in
        cluster.recovery_reason().into_iter().chain(unused_code_flag(&cluster, config.code).await?)
    {
        tracing::warn!("{warning}");
    }
    Ok(cluster)
}
