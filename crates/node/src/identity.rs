//! Who this data directory is, and the highest authority that it has seen.
//!
//! There are two copies. `identity` is replaced whole, and only when the cluster or the epoch
//! changes. `identity.latest` follows the revisions and is overwritten in place, which takes one
//! sync and not two. Either can stand in for the other.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use regrow_types::{ClusterId, DiskId, Fence, NodeName, tidy};

use crate::error::{DiskError, Result};
use crate::files::{Advice, advise, sync_directory};
use crate::format::{IdentityFile, seal, unseal};

const STABLE: &str = "identity";
const LATEST: &str = "identity.latest";

pub struct Identity {
    root: PathBuf,
    name: NodeName,
    disk: DiskId,
    seen: Mutex<Option<Fence>>,
    /// Held while writing, so that reading `seen` never waits for the disk.
    saved: Mutex<Option<Fence>>,
}

fn read(root: &Path, name: &str) -> Result<IdentityFile> {
    let mut file = File::open(root.join(name)).map_err(DiskError::reading)?;
    advise(&file, Advice::DontNeed, 0, 0);
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).map_err(DiskError::reading)?;
    unseal(&bytes)
}

fn term(fence: Option<Fence>) -> Option<(ClusterId, u64)> {
    fence.map(|fence| (fence.cluster, fence.epoch))
}

impl Identity {
    /// `has_files` tells a new directory from one that has lost its identity.
    pub fn open(root: &Path, name: NodeName, has_files: bool) -> Result<Self> {
        let mut is_new = false;
        let file = match (read(root, LATEST), read(root, STABLE)) {
            (Ok(latest), Ok(stable)) => std::cmp::max_by_key(stable, latest, |file| {
                file.seen.map(|seen| (seen.epoch, seen.revision))
            }),
            (Ok(file), _) | (_, Ok(file)) => file,
            (Err(DiskError::Missing), Err(DiskError::Missing)) if !has_files => {
                is_new = true;
                IdentityFile { name: name.clone(), disk: DiskId::random(), seen: None }
            }
            // Such an error may pass, and must not lead anyone to discard the directory.
            (_, Err(DiskError::Unreadable(error))) | (Err(DiskError::Unreadable(error)), _) => {
                return Err(DiskError::Refused(format!("cannot read `{STABLE}`: {error}")));
            }
            (_, Err(error @ (DiskError::Newer(_) | DiskError::Io(_)))) => return Err(error),
            (_, Err(_)) => {
                return Err(DiskError::Refused(format!(
                    "both `{STABLE}` and `{LATEST}` are missing or damaged. Move the directory aside and start the node on an empty one: it will be refilled"
                )));
            }
        };
        if tidy(file.name.as_str()) != tidy(name.as_str()) {
            return Err(DiskError::Refused(format!(
                "it belongs to node {}. Pass that as --name, or use an empty directory",
                file.name
            )));
        }
        let identity = Self {
            root: root.to_owned(),
            name: file.name,
            disk: file.disk,
            seen: Mutex::new(file.seen),
            saved: Mutex::new(file.seen),
        };
        match identity.save(file.seen, true) {
            Err(error) if is_new => return Err(error),
            // A disk that takes no writes can still serve what it has.
            Err(error) => tracing::warn!(%error, "cannot write the node's identity"),
            Ok(()) => {}
        }
        Ok(identity)
    }

    /// Reads the identity from the device. It fails only if neither copy can be read.
    pub fn read_back(&self) -> Result<()> {
        let copy =
            read(&self.root, STABLE).or_else(|first| read(&self.root, LATEST).or(Err(first)))?;
        if copy.disk == self.disk {
            Ok(())
        } else {
            Err(DiskError::damaged("it is another disk's"))
        }
    }

    pub fn name(&self) -> &NodeName {
        &self.name
    }

    pub fn disk(&self) -> DiskId {
        self.disk
    }

    pub fn seen(&self) -> Option<Fence> {
        *self.seen.lock()
    }

    /// Refuses a call that is meant for another data directory.
    pub fn check_disk(&self, disk: &[u8]) -> Result<()> {
        if disk == self.disk.0 {
            return Ok(());
        }
        Err(DiskError::Refused(format!(
            "another data directory, of node {}, answers at its address",
            self.name
        )))
    }

    /// Refuses a change on the authority of `fence` if that is foreign or stale, and else takes
    /// note of it. `save_seen` makes the note last.
    pub fn admit(&self, fence: Fence) -> Result<()> {
        let mut guard = self.seen.lock();
        // A coordinator can write to a node before the node has read its first heartbeat's answer.
        let seen = guard.get_or_insert(fence);
        if fence.cluster != seen.cluster {
            return Err(DiskError::Refused(format!(
                "it belongs to cluster {}, not {}",
                seen.cluster, fence.cluster
            )));
        }
        if fence.epoch < seen.epoch {
            return Err(DiskError::Refused(format!(
                "epoch {} is stale: it has seen epoch {}",
                fence.epoch, seen.epoch
            )));
        }
        *seen = Fence { revision: seen.revision.max(fence.revision), ..fence };
        Ok(())
    }

    /// Joins the cluster of `fence`, whichever it belonged to before.
    pub fn join(&self, fence: Fence) {
        *self.seen.lock() = Some(fence);
    }

    /// Whether the cluster and the epoch that it has seen would outlast a restart.
    pub fn is_term_saved(&self) -> bool {
        term(*self.saved.lock()) == term(self.seen())
    }

    /// Syncs what has been seen so far. Callers that arrive during one sync share the next.
    pub fn save_seen(&self) -> Result<()> {
        let needed = self.seen();
        let revision = |fence: Option<Fence>| fence.map(|fence| fence.revision);
        let mut saved = self.saved.lock();
        if term(*saved) != term(needed) || revision(*saved) < revision(needed) {
            let seen = self.seen();
            self.save(seen, term(*saved) != term(seen))?;
            *saved = seen;
        }
        Ok(())
    }

    fn save(&self, seen: Option<Fence>, both: bool) -> Result<()> {
        let bytes = seal(&IdentityFile { name: self.name.clone(), disk: self.disk, seen });
        let overwrite = |name: &str| -> io::Result<()> {
            let mut file: File = OpenOptions::new()
                .write(true)
                .create(true)
                .truncate(false)
                .open(self.root.join(name))?;
            file.write_all(&bytes)?;
            file.set_len(bytes.len() as u64)?;
            file.sync_data()
        };
        let replace_stable = || {
            overwrite("identity.new")?;
            fs::rename(self.root.join("identity.new"), self.root.join(STABLE))
        };
        // Either copy carries on for the other, as on a disk that is full or has one bad file.
        let stable = both.then(replace_stable);
        match (overwrite(LATEST), stable) {
            (Ok(()), None) => return Ok(()),

            (Ok(()), Some(_)) => {}
            (Err(error), stable) => stable.unwrap_or_else(replace_stable).or(Err(error))?,
        }
        Ok(sync_directory(&self.root)?)
    }
}

#[cfg(test)]
mod tests {
    use regrow_types::ClusterId;

    use super::*;

    fn open(root: &Path) -> Result<Identity> {
        Identity::open(root, "a".parse().unwrap(), false)
    }

    #[test]
    fn stale_and_foreign_fences_are_refused_after_a_restart() {
        let root = tempfile::tempdir().unwrap();
        let fence = Fence { cluster: ClusterId::random(), epoch: 5, revision: 9 };
        let identity = open(root.path()).unwrap();
        identity.admit(fence).unwrap();
        identity.save_seen().unwrap();

        let identity = open(root.path()).unwrap();
        assert!(identity.admit(Fence { epoch: 4, ..fence }).is_err());
        assert!(identity.admit(Fence { cluster: ClusterId::random(), ..fence }).is_err());
        identity.admit(Fence { epoch: 6, revision: 1, ..fence }).unwrap();
        assert_eq!(identity.seen(), Some(Fence { epoch: 6, ..fence }));
    }

    #[test]
    fn either_copy_stands_in_for_the_other() {
        let root = tempfile::tempdir().unwrap();
        let disk = open(root.path()).unwrap().disk();
        for copy in [STABLE, LATEST] {
            fs::write(root.path().join(copy), "noise").unwrap();
            assert_eq!(open(root.path()).unwrap().disk(), disk);
        }
        [STABLE, LATEST]
            .iter()
            .for_each(|copy| fs::write(root.path().join(copy), "noise").unwrap());
        assert!(matches!(open(root.path()), Err(DiskError::Refused(_))));
    }
}
