//! Disks of their own for the nodes, and the kernel's limits on them. It needs root.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

const CGROUPS: &str = "/sys/fs/cgroup";
const IMAGE_BYTES: u64 = 32 << 30;

pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

/// A loop device. Its image is not cached, so every request reaches the real disk.
pub struct Volume {
    pub device: String,
    /// The major and the minor.
    pub number: [u32; 2],
    directory: TempDir,
}

impl Volume {
    /// Without a file system.
    pub fn raw() -> Self {
        let directory = tempfile::Builder::new().prefix("regrow-volume-").tempdir().unwrap();
        let image = directory.path().join("image");
        File::create(&image).unwrap().set_len(IMAGE_BYTES).unwrap();
        let device =
            run(Command::new("losetup").args(["-f", "--show", "--direct-io=on"]).arg(image));
        let number = rustix::fs::stat(&device).unwrap().st_rdev;
        let number = [rustix::fs::major(number), rustix::fs::minor(number)];
        Self { device, number, directory }
    }

    /// With ext4.
    pub fn new() -> Self {
        let volume = Self::raw();
        // With few inodes, so that the kernel is not still preparing their tables during a run.
        let options = ["-q", "-N", "200000", "-E", "lazy_itable_init=0,lazy_journal_init=1"];
        run(Command::new("mkfs.ext4").args(options).arg(&volume.device));
        fs::create_dir(volume.mount_point()).unwrap();
        run(Command::new("mount").arg(&volume.device).arg(volume.mount_point()));
        fs::create_dir(volume.path()).unwrap();
        volume
    }

    /// Leaves it as if it had been swapped for a new one.
    pub fn wipe(&self) {
        if !self.mount_point().exists() {
            run(Command::new("blkdiscard").args(["--force", &self.device]));
            return;
        }
        // A store may be writing to it, so the files are moved away before they are removed.
        let old = self.mount_point().join("old");
        fs::rename(self.path(), &old).unwrap();
        fs::create_dir_all(self.path()).and_then(|()| fs::remove_dir_all(old)).unwrap();
    }

    /// All that has been read from it, by the kernel's count.
    pub fn read_bytes(&self) -> u64 {
        let [major, minor] = self.number;
        let counts = fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/stat")).unwrap();
        counts.split_whitespace().nth(2).unwrap().parse::<u64>().unwrap() * 512
    }

    fn mount_point(&self) -> PathBuf {
        self.directory.path().join("mount")
    }

    /// A directory on it, which is empty at first.
    pub fn path(&self) -> PathBuf {
        self.mount_point().join("data")
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        Command::new("umount").arg("--lazy").arg(self.mount_point()).output().ok();
        Command::new("losetup").args(["--detach", &self.device]).status().ok();
    }
}

/// What a volume allows in each second.
#[derive(Clone, Copy)]
pub struct Limit {
    pub requests: u64,
    pub bytes: u64,
}

impl Limit {
    /// A cloud volume, with both limits divided by `divisor`.
    pub const fn of_volume(divisor: u64) -> Self {
        Self { requests: 3000 / divisor, bytes: 125_000_000 / divisor }
    }
}

/// A control group, of version 1 or 2. Its processes must have ended when it is dropped.
pub struct Group {
    is_unified: bool,
    /// That for disks, and that for memory.
    directories: [PathBuf; 2],
}

impl Group {
    pub fn new(name: &str) -> Self {
        let root = Path::new(CGROUPS);
        let is_unified = root.join("cgroup.controllers").exists();
        if is_unified {
            fs::write(root.join("cgroup.subtree_control"), "+io +memory").unwrap();
        }
        let name = format!("regrow-{}-{name}", std::process::id());
        let parents = if is_unified { ["", ""] } else { ["blkio", "memory"] };
        let directories = parents.map(|parent| root.join(parent).join(&name));
        directories.iter().for_each(|it| fs::create_dir_all(it).expect("it needs root"));
        Self { is_unified, directories }
    }

    pub fn add(&self, process: u32) {
        for directory in &self.directories {
            fs::write(directory.join("cgroup.procs"), process.to_string()).unwrap();
        }
    }

    /// `direction` is `read` or `write`.
    pub fn limit(&self, volume: &Volume, direction: &str, limit: Limit) {
        let set = |file: String, value: String| {
            let [major, minor] = volume.number;
            fs::write(self.directories[0].join(file), format!("{major}:{minor} {value}")).unwrap();
        };
        for (unit, value) in [("iops", limit.requests), ("bps", limit.bytes)] {
            if self.is_unified {
                set("io.max".to_owned(), format!("{}{unit}={value}", &direction[..1]));
            } else {
                set(format!("blkio.throttle.{direction}_{unit}_device"), value.to_string());
            }
        }
    }

    /// It covers the processes' own memory and what they have in the page cache.
    pub fn limit_memory(&self, bytes: u64) {
        let file = if self.is_unified { "memory.max" } else { "memory.limit_in_bytes" };
        fs::write(self.directories[1].join(file), bytes.to_string()).unwrap();
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.directories.iter().for_each(|directory| drop(fs::remove_dir(directory)));
    }
}
