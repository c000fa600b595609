//! The disks and the memory that each store is given.

use crate::volumes::{Group, Limit, Volume};

/// For a store's daemons and their caches together. The large objects are more than this.
pub const MEMORY_BYTES: u64 = 1536 << 20;

/// The store's processes must have ended when it is dropped.
pub struct Disks {
    pub volumes: Vec<Volume>,
    group: Group,
}

impl Disks {
    /// With file systems, and a limit on memory that covers the page cache.
    pub fn formatted(store: &str, count: usize) -> Self {
        let disks = Self::limit(store, (0..count).map(|_| Volume::new()).collect());
        disks.group.limit_memory(MEMORY_BYTES);
        disks
    }

    /// For a store that has a cache of its own, and limits that itself.
    pub fn raw(store: &str, count: usize) -> Self {
        Self::limit(store, (0..count).map(|_| Volume::raw()).collect())
    }

    fn limit(store: &str, volumes: Vec<Volume>) -> Self {
        let group = Group::new(store);
        for volume in &volumes {
            for direction in ["read", "write"] {
                group.limit(volume, direction, Limit::of_volume(1));
            }
        }
        Self { volumes, group }
    }

    /// Puts a daemon under the limits.
    pub fn admit(&self, process: u32) {
        self.group.add(process);
    }

    pub fn read_bytes(&self) -> u64 {
        self.volumes.iter().map(Volume::read_bytes).sum()
    }
}

/// That of the whole machine, with its directory entries.
pub fn empty_the_page_cache() {
    rustix::fs::sync();
    std::fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
}
