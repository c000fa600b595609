//! Real file systems and firewall rules. They need root.

use std::fs;
use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use crate::MIB;

fn run(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}

pub struct Mount(PathBuf);

impl Mount {
    /// Of 32 MiB. `inodes` is 0 for no limit.
    pub fn tmpfs(path: PathBuf, inodes: u64) -> Self {
        Self::tmpfs_of(path, 32, inodes)
    }

    pub fn tmpfs_of(path: PathBuf, mebibytes: u64, inodes: u64) -> Self {
        fs::create_dir(&path).unwrap();
        let options = format!("size={mebibytes}m,nr_inodes={inodes}");
        run(Command::new("mount").args(["-t", "tmpfs", "-o", &options, "tmpfs"]).arg(&path));
        Self(path)
    }

    pub fn ext4(path: PathBuf) -> Self {
        Self::ext4_of(path, 128)
    }

    pub fn ext4_of(path: PathBuf, mebibytes: u64) -> Self {
        Self::on_loop_device(path, "mkfs.ext4", mebibytes)
    }

    pub fn btrfs(path: PathBuf) -> Self {
        Self::on_loop_device(path, "mkfs.btrfs", 128)
    }

    fn on_loop_device(path: PathBuf, formatter: &str, mebibytes: u64) -> Self {
        let image = path.with_extension("image");
        fs::File::create(&image).unwrap().set_len(mebibytes << 20).unwrap();
        run(Command::new(formatter).arg("-q").arg(&image));
        fs::create_dir(&path).unwrap();
        run(Command::new("mount").args(["-o", "loop"]).args([&image, &path]));
        Self(path)
    }

    /// As ext4 does itself when its device fails: `EXT4_IOC_SHUTDOWN`, without a flush.
    pub fn shut_down(&self) {
        let script = "import fcntl, os, struct, sys; fcntl.ioctl(os.open(sys.argv[1], os.O_RDONLY), 0x8004587D, struct.pack('I', 2))";
        run(Command::new("python3").args(["-c", script]).arg(&self.0));
    }

    /// Takes the last byte, as another program on the same disk might.
    pub fn fill(&self, name: &str) -> PathBuf {
        let mut file = fs::File::create(self.0.join(name)).unwrap();
        // A file system may refuse a large write and take a small one, or find room in a sync.
        for piece in [MIB, 4096, 4096] {
            let bytes = vec![0; piece];
            let error = std::iter::repeat_with(|| file.write_all(&bytes)).find_map(Result::err);
            assert_eq!(error.unwrap().kind(), std::io::ErrorKind::StorageFull);
            file.sync_all().ok();
        }
        self.0.join(name)
    }

    /// Takes all inodes but `left`.
    pub fn use_up_inodes(&self, left: u64) {
        while rustix::fs::statvfs(&self.0).unwrap().f_favail > left {
            fs::File::create(self.0.join(format!("other{}", fastrand::u64(..)))).ok();
        }
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        Command::new("umount").arg("--lazy").arg(&self.0).status().ok();
    }
}

/// Drops packets to some loopback ports, for as long as it exists.
pub struct Firewall(String);

impl Firewall {
    pub fn close(addresses: &[SocketAddr]) -> Self {
        Self::with("", addresses)
    }

    /// Connections that are open stay so.
    pub fn refuse_new_connections(addresses: &[SocketAddr]) -> Self {
        Self::with("tcp flags & (syn | ack) == syn", addresses)
    }

    fn with(condition: &str, addresses: &[SocketAddr]) -> Self {
        let table = format!("regrow{}", fastrand::u64(..));
        let rule = |address: &SocketAddr| {
            assert!(address.ip().is_loopback());
            format!("ip daddr {} tcp dport {} {condition} drop; ", address.ip(), address.port())
        };
        let rules: String = addresses.iter().map(rule).collect();
        let script = format!(
            "table ip {table} {{ chain input {{ type filter hook input priority 0; {rules} }}; }}"
        );
        run(Command::new("nft").arg(script));
        Self(table)
    }
}

impl Drop for Firewall {
    fn drop(&mut self) {
        Command::new("nft").args(["delete", "table", "ip", &self.0]).status().ok();
    }
}
