//! Replaces a file in one step, so that a failure or a power cut leaves the old one or the new.

use std::fs::{self, File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use regrow_types::Printable;
use rustix::fs::{XattrFlags, fsetxattr, lgetxattr, llistxattr};
use tempfile::NamedTempFile;

use crate::output;

/// The most that Linux allows for a file's list of extended attributes, and for one value.
const ATTRIBUTE_BYTES: usize = 64 << 10;

/// The next contents of a file. It leaves nothing behind unless it is committed.
pub struct Draft {
    temporary: NamedTempFile,
    path: PathBuf,
}

impl Draft {
    /// A new file gets `mode`, less the umask. A link at `path` is replaced, and not followed.
    pub fn create(path: &Path, mode: u32) -> Result<Self> {
        let old = fs::symlink_metadata(path).ok().filter(|old| !old.is_symlink());
        ensure!(
            old.as_ref().is_none_or(Metadata::is_file),
            "{} is in the way: it is not a regular file",
            path.display()
        );
        // Nobody may open it who could not open the old file.
        let mode = if old.is_some() { 0o600 } else { mode };
        let create = |name: &Path| {
            File::options().read(true).write(true).create_new(true).mode(mode).open(name)
        };
        let directory = directory_of(path);
        let temporary = tempfile::Builder::new().prefix(".regrow-").make_in(directory, create);
        let temporary = temporary.with_context(|| {
            format!(
                "cannot write {}: cannot make a file in {}",
                path.display(),
                directory.display()
            )
        })?;
        Ok(Self { temporary, path: path.to_owned() })
    }

    pub fn file(&self) -> &File {
        self.temporary.as_file()
    }

    pub async fn commit(self) -> Result<()> {
        let directory = directory_of(&self.path).to_owned();
        self.rename().await?;
        sync_directory(directory).await
    }

    /// Until its directory is synced, a power cut may bring the old file back.
    pub async fn rename(self) -> Result<()> {
        let Self { temporary, path } = self;
        let steps = async {
            // The draft stays with this task, so that Ctrl-C during a long sync still removes it.
            let file = temporary.as_file().try_clone()?;
            let old = path.clone();
            tokio::task::spawn_blocking(move || {
                inherit(&file, &old).and_then(|()| file.sync_all())
            })
            .await??;
            temporary.persist(&path)?;
            io::Result::Ok(())
        };
        steps.await.with_context(|| format!("cannot write {}", path.display()))
    }
}

pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Gives `file` the owner, mode and access list of the file at `path`, if there is one.
fn inherit(file: &File, path: &Path) -> io::Result<()> {
    let Some(old) = fs::symlink_metadata(path).ok().filter(Metadata::is_file) else {
        return Ok(());
    };
    let mut mode = old.mode() & 0o7777;
    let new = file.metadata()?;
    if (new.uid(), new.gid()) != (old.uid(), old.gid())
        && let Err(error) = fchown(file, Some(old.uid()), Some(old.gid()))
    {
        // Only root can give a file away, but a member of its group can keep that.
        fchown(file, None, Some(old.gid())).ok();
        // The set-user and set-group bits would now lend our own rights.
        mode &= 0o777;
        output::warn(format_args!(
            "{} cannot keep its owner {}:{}: {error}",
            Printable(&path.to_string_lossy()),
            old.uid(),
            old.gid()
        ));
    }
    copy_attributes(file, path);
    file.set_permissions(Permissions::from_mode(mode))
}

/// As far as the file system allows. Those of `security.` vouch for the old contents.
fn copy_attributes(file: &File, path: &Path) {
    let mut names = vec![0u8; ATTRIBUTE_BYTES];
    let mut value = vec![0u8; ATTRIBUTE_BYTES];
    let length = llistxattr(path, &mut names[..]).unwrap_or(0);
    for name in names[..length].split(|&byte| byte == 0) {
        if !name.is_empty()
            && !name.starts_with(b"security.")
            && let Ok(length) = lgetxattr(path, name, &mut value[..])
        {
            fsetxattr(file, name, &value[..length], XattrFlags::empty()).ok();
        }
    }
}

pub async fn sync_directory(directory: PathBuf) -> Result<()> {
    use io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    let sync = move || match File::open(&directory).and_then(|opened| opened.sync_all()) {
        // A drop box cannot be opened, and some network file systems sync no directories.
        Err(error) if matches!(error.kind(), PermissionDenied | InvalidInput | Unsupported) => {
            Ok(())
        }
        outcome => outcome.with_context(|| format!("cannot write {}", directory.display())),
    };
    tokio::task::spawn_blocking(sync).await?
}
