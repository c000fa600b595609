//! What can be done to one node, and how it is undone.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use regrow_harness::{Daemon, files_under};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Harm {
    Kill,
    Freeze,
    LoseIndex,
    Wipe,
    DamageFiles,
    /// Its directory is moved away under the running node.
    FailDisk,
    /// It runs on an empty directory, and later on the real one.
    Unmount,
    /// It starts again on a backup.
    ReturnOld,
    /// All its columns read wrong for a while.
    Misread,
}

pub struct Victim {
    pub name: String,
    pub harm: Harm,
    /// Kept open, so that a file that has since been replaced is left alone.
    garbled: Vec<File>,
}

impl Harm {
    pub fn event(self) -> &'static str {
        match self {
            Self::Kill => "nodes killed",
            Self::Freeze => "nodes frozen",
            Self::LoseIndex => "indexes lost",
            Self::Wipe => "disks wiped",
            Self::DamageFiles => "disks with damaged files",
            Self::FailDisk => "disks failed",
            Self::Unmount => "disks unmounted",
            Self::ReturnOld => "disks returned old",
            Self::Misread => "disks with passing errors",
        }
    }

    /// Whether it harms only files, of which the node knows nothing until it reads them.
    pub fn is_silent(self) -> bool {
        matches!(self, Self::DamageFiles | Self::Misread)
    }

    pub fn destroys(self) -> bool {
        matches!(self, Self::Wipe | Self::DamageFiles | Self::ReturnOld)
    }
}

impl Victim {
    pub fn new(name: &str, harm: Harm) -> Self {
        Self { name: name.to_owned(), harm, garbled: Vec::new() }
    }

    /// The first half of the harm, after which the node's files are still as they were.
    pub fn stop(&self, node: &mut Daemon) {
        match self.harm {
            Harm::DamageFiles | Harm::Misread => {}
            Harm::Freeze => node.freeze(),
            Harm::FailDisk => fs::rename(&node.data, aside(node)).unwrap(),
            _ => node.kill(),
        }
    }

    pub fn spoil(&mut self, node: &mut Daemon, random: &mut Rng) {
        match self.harm {
            Harm::Kill | Harm::Freeze | Harm::FailDisk => {}
            Harm::LoseIndex => fs::remove_dir_all(node.data.join("index")).unwrap(),
            Harm::Wipe => node.wipe(),
            Harm::Unmount => fs::rename(&node.data, aside(node)).unwrap(),
            Harm::ReturnOld => copy_files(&backup(node), &node.data),
            Harm::DamageFiles => {
                let files = [node.column_files(), node.record_files()].concat();
                for path in random.choose_multiple(files, 12) {
                    // The node may be deleting it at this very moment.
                    damage(&path, random).ok();
                }
            }
            Harm::Misread => {
                let open = |path| File::options().read(true).write(true).open(path).ok();
                self.garbled = node.column_files().into_iter().filter_map(open).collect();
                self.garbled.iter().for_each(invert_first_byte);
            }
        }
    }

    /// Undoes what can be undone without a start. Returns whether the node needs one.
    pub fn relieve(&mut self, node: &mut Daemon) -> bool {
        match self.harm {
            Harm::Kill | Harm::LoseIndex | Harm::Wipe | Harm::ReturnOld => return true,
            Harm::DamageFiles | Harm::Unmount => {}
            Harm::Freeze => node.thaw(),
            Harm::FailDisk => fs::rename(aside(node), &node.data)
                .expect("a node writes nothing where its directory was"),
            Harm::Misread => self.garbled.drain(..).for_each(|file| invert_first_byte(&file)),
        }
        false
    }
}

/// Where a node's directory is while it has failed or is not mounted.
pub fn aside(node: &Daemon) -> PathBuf {
    node.data.with_extension("aside")
}

/// Gives a stopped node its real directory back. What it has stored meanwhile is lost.
pub fn mount(node: &mut Daemon) {
    node.wipe();
    fs::rename(aside(node), &node.data).unwrap();
}

fn backup(node: &Daemon) -> PathBuf {
    node.data.with_extension("backup")
}

pub fn back_up(node: &Daemon) {
    copy_files(&node.data, &backup(node));
}

/// Replaces `to` with a copy of `from`. An index that is in use cannot be copied, and is left out.
fn copy_files(from: &Path, to: &Path) {
    if to.exists() {
        fs::remove_dir_all(to).unwrap();
    }
    for path in files_under(from).iter().filter(|path| !path.starts_with(from.join("index"))) {
        let copy = to.join(path.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        if let Err(error) = fs::copy(path, copy) {
            assert_eq!(error.kind(), io::ErrorKind::NotFound, "{path:?}: {error}");
        }
    }
}

fn invert_first_byte(file: &File) {
    let mut byte = [0];
    file.read_exact_at(&mut byte, 0).unwrap();
    file.write_all_at(&[!byte[0]], 0).unwrap();
}

fn damage(path: &Path, random: &mut Rng) -> io::Result<()> {
    let file = File::options().read(true).write(true).open(path)?;
    let offset = random.u64(..file.metadata()?.len());
    let mut byte = [0];
    match random.u8(..4) {
        0 => fs::remove_file(path),
        1 => file.set_len(offset),
        _ => {
            file.read_exact_at(&mut byte, offset)?;
            file.write_all_at(&[byte[0] ^ 1 << random.u8(..8)], offset)
        }
    }
}
