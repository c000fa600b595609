//! Opens the data directory and the catalog, and founds the cluster at first start.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use regrow_catalog::Catalog;
use regrow_catalog::store::SledStore;
use regrow_codec::CodeSpec;
use regrow_transport::SetupError;
use regrow_types::{ClusterId, PoolName};

use crate::Config;
use crate::admin::pool_record;
use crate::context::{Context, unix_ms};

/// The code of the pool `default` where the operator names none.
const DEFAULT_CODE: &str = "all-node:6+2";

/// Why a coordinator cannot start or go on.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Setup(#[from] SetupError),
    #[error("cannot use the data directory {path}: {cause}")]
    Directory { path: PathBuf, cause: String },
    #[error("cannot open the catalog: {0}")]
    Catalog(String),
    #[error("the coordinator cannot go on: {0}. Check its disk, and start it again")]
    Halted(String),
}

/// Keeps other processes out of the data directory.
pub struct DirectoryLock(#[expect(dead_code, reason = "held, never read")] File);

pub async fn open(config: Config) -> Result<(Arc<Context>, DirectoryLock), StartError> {
    let unusable = |cause| StartError::Directory { path: config.data.clone(), cause };
    let lock = lock(&config.data).map_err(unusable)?;
    let (store, damage) = open_sled(&config.data).map_err(unusable)?;
    let context = start(config, Catalog::new(Arc::new(store)), damage).await;
    Ok((context.map_err(|error| StartError::Catalog(error.to_string()))?, lock))
}

fn lock(data: &Path) -> Result<DirectoryLock, String> {
    let file = fs::create_dir_all(data)
        .and_then(|()| File::create(data.join("lock")))
        .map_err(|error| error.to_string())?;
    // The directory itself may be new, and must outlast a power cut. Its parent need not be readable.
    File::open(data.join("..")).and_then(|parent| parent.sync_all()).ok();
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => {
            Err("another process is using it. Stop that one, or choose another --data".to_owned())
        }
        Err(TryLockError::Error(error)) => Err(error.to_string()),
        Ok(()) if data.join("columns").exists() => {
            Err("it is a node's. Give each daemon its own --data".to_owned())
        }
        Ok(()) => Ok(DirectoryLock(file)),
    }
}

/// A damaged catalog is moved aside, and the second value says what was wrong with it.
fn open_sled(data: &Path) -> Result<(SledStore, Option<String>), String> {
    let path = data.join("catalog");
    match SledStore::open(&path) {
        Err(regrow_catalog::Error::Damaged(damage)) => {
            let aside = format!("catalog.damaged-{}", unix_ms());
            fs::rename(&path, data.join(&aside)).map_err(|error| error.to_string())?;
            let store = SledStore::open(&path).map_err(|error| error.to_string())?;
            Ok((store, Some(format!("it was damaged ({damage}), and has been moved to {aside}"))))
        }
        opened => opened.map(|store| (store, None)).map_err(|error| error.to_string()),
    }
}

async fn start(
    config: Config,
    catalog: Catalog,
    damage: Option<String>,
) -> crate::error::Result<Arc<Context>> {
    let baseline = if catalog.is_shared() { None } else { Some(catalog.fix_baseline().await?) };
    if catalog.cluster().await?.is_none() {
        let code: CodeSpec =
            config.code.unwrap_or_else(|| DEFAULT_CODE.parse().expect("the default code is valid"));
        catalog.found(ClusterId::random(), &pool_record(PoolName::default(), code).await?).await?;
    }
    if let Some(damage) = damage {
        catalog.demand_recovery(&damage).await?;
    }
    let context = Context::new(config, catalog, baseline).await?;
    for warning in
        context.recovery_reason().into_iter().chain(crate::admin::unused_code_flag(&context))
    {
        tracing::warn!("{warning}");
    }
    Ok(context)
}
