//! Tries the disk every few seconds, so that an idle disk cannot fail unseen.

use std::convert::Infallible;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::disk::{Disk, create_directories};
use crate::error::{DiskError, Result, is_of_process};
use crate::files::Kind;
use crate::health::{Problem, Step};

const INTERVAL: Duration = Duration::from_secs(2);
/// How long a caller waits for a probe. One that hangs shows in the heartbeats later.
const CALLER_TIMEOUT: Duration = Duration::from_secs(1);

pub async fn in_background(disk: Arc<Disk>) -> Infallible {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let disk = disk.clone();
        tokio::task::spawn_blocking(move || probe(&disk)).await.ok();
    }
}

pub async fn now(disk: Arc<Disk>) {
    let probing = tokio::task::spawn_blocking(move || probe(&disk));
    tokio::time::timeout(CALLER_TIMEOUT, probing).await.ok();
}

/// Reads from the device, writes to it and syncs, and notes the verdict in the disk's health.
pub fn probe(disk: &Disk) {
    // Probes must not pile up behind one that hangs.
    let Some(_turn) = disk.health.probing.try_lock_for(CALLER_TIMEOUT) else { return };
    let verdict = match try_disk(disk) {
        // Being full is no failure, and has its own warning.
        Ok(()) | Err(DiskError::Full(_)) => Some(None),
        Err(DiskError::Io(error)) if is_of_process(&error) => None,
        Err(DiskError::Failing(text)) => Some(Some(Problem { text, unreadable: true })),
        Err(error) => {
            let text = format!("its disk cannot be written to: {error}");
            Some(Some(Problem { text, unreadable: false }))
        }
    };
    disk.health.set_step(None);
    let recovered = verdict.is_some_and(|verdict| disk.health.set_verdict(verdict));
    if recovered {
        // If this fails, so will the next probe.
        disk.rescan().ok();
    }
}

fn try_disk(disk: &Disk) -> Result<()> {
    disk.health.set_step(Some(Step::Read));
    disk.check_readable()?;

    for kind in Kind::ALL {
        let subdirectory = kind.subdirectory(&disk.root, 0);
        let directory = subdirectory.parent().unwrap_or(&subdirectory);
        if let Err(DiskError::Unreadable(error)) =
            fs::metadata(directory).map_err(DiskError::reading)
        {
            return Err(DiskError::Failing(format!(
                "its disk cannot be read: {}: {error}",
                directory.display()
            )));
        }
    }
    // Files that go with their directories are missed by no read until they are needed.
    let subdirectories = Kind::ALL.map(|kind| kind.subdirectory(&disk.root, 0));
    let is_absent = |path| fs::exists(path).is_ok_and(|exists| !exists);
    let emptied = subdirectories.into_iter().chain([disk.root.join("drafts")]).any(is_absent);
    if emptied {
        disk.health.set_step(None);
        disk.rescan()?;
    }

    disk.health.set_step(Some(Step::Write));
    if emptied {
        create_directories(&disk.root)?;
    }
    let write = |path: &Path| -> io::Result<()> {
        let mut file = File::options().write(true).create(true).truncate(false).open(path)?;
        file.write_all(b"regrow\n")?;
        file.sync_data()
    };
    // One bad file is not a bad disk.
    write(&disk.root.join("probe")).or_else(|error| match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Err(error),
        _ => {
            let other = disk.draft_path();
            write(&other).and(fs::remove_file(&other)).or(Err(error))
        }
    })?;
    disk.discard_leftovers();
    // Spares that were freed must not take back the room that a tombstone is about to use.
    let frees_spares = disk.space.file_system.copy_on_write.is_some();
    if !frees_spares || disk.space.usage()?.file_system_free_bytes > 0 {
        disk.spares.refill();
    }
    Ok(())
}
