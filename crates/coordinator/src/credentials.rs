//! The files that a coordinator reads or opens again while it runs, and what is wrong with them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use regrow_catalog::model::Versioning;
use regrow_cluster::some_of;
use regrow_objects::MasterKeys;
use regrow_s3::Keys;
use regrow_transport::{AccessLog, Secrets, SetupError, read_text};
use zeroize::Zeroizing;

use crate::parts::Parts;

/// Where the master keys are.
#[derive(Debug, Clone)]
pub struct KeyFile {
    pub path: PathBuf,
    /// Whether the operator has named it. The default need not be there.
    pub is_required: bool,
}

#[derive(Clone)]
pub struct Credentials {
    pub(crate) parts: Arc<Parts>,
    pub(crate) secrets: Secrets,
    pub(crate) s3_keys: Option<Arc<Keys>>,
    pub(crate) key_file: Option<KeyFile>,
    pub(crate) access_log: AccessLog,
    /// Why the master keys could not be read the last time.
    pub(crate) stale: Arc<Mutex<Option<String>>>,
}

fn read_master_keys(path: &Path) -> Result<MasterKeys, String> {
    let unusable = |error| format!("cannot use the master keys in {}: {error}", path.display());
    Ok(MasterKeys::parse(&Zeroizing::new(read_text(path).map_err(unusable)?)))
}

impl KeyFile {
    fn is_left_out(&self) -> bool {
        !self.is_required && self.path.symlink_metadata().is_err()
    }

    pub(crate) fn load(&self) -> Result<MasterKeys, SetupError> {
        if self.is_left_out() {
            Ok(MasterKeys::default())
        } else {
            read_master_keys(&self.path).map_err(SetupError)
        }
    }
}

impl Credentials {
    /// It reads files, and so may block.
    pub fn reload(&self) {
        self.secrets.reload();
        if let Some(keys) = &self.s3_keys {
            keys.reload();
        }
        // A file that has gone takes no key away, since that may be the last copy of one.
        let has_keys = !self.parts.objects.keyring.keys().masters().is_empty();
        if let Some(file) = self.key_file.as_ref().filter(|file| has_keys || !file.is_left_out()) {
            *self.stale.lock() =
                read_master_keys(&file.path).map(|keys| self.parts.set_master_keys(keys)).err();
        }
        self.log_key_faults();
        self.access_log.reopen();
    }

    pub(crate) fn log_key_faults(&self) {
        for fault in self.key_faults() {
            tracing::error!(%fault, "a fault in the master keys");
        }
    }

    fn key_faults(&self) -> Vec<String> {
        let stale = self.stale.lock().clone();
        let stale = stale
            .map(|error| format!("{error}. The old ones stay in force, but only until a restart"));
        let keys = self.parts.objects.keyring.keys();
        let skipped = self.key_file.as_ref().filter(|_| !keys.faults.is_empty()).map(|file| {
            format!(
                "master keys in {} are skipped: {}",
                file.path.display(),
                some_of(&keys.faults, "; ")
            )
        });
        stale.into_iter().chain(skipped).collect()
    }

    /// Each as a sentence.
    pub(crate) fn faults(&self) -> Vec<String> {
        let mut faults = self.secrets.faults();
        if let Some(keys) = &self.s3_keys {
            let metadata = self.parts.cluster.metadata();
            let pools = metadata.pools.iter();
            let pools =
                pools.map(|(it, _)| (it.name.as_str(), it.protection.versioning == Versioning::On));
            faults.extend(keys.faults(&Vec::from_iter(pools)));
        }
        faults.extend(self.key_faults());
        faults.extend(self.access_log.fault());
        faults
    }
}
