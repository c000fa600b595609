//! What a user means by the name of a file to write, and writing an object there.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use indicatif::ProgressBar;
use regrow_client::Download;
use tokio::sync::mpsc;

use crate::draft::{Draft, directory_of};

/// As many as Linux follows.
const MOST_LINKS: usize = 40;

pub enum Destination {
    /// A regular file, or none yet. It is replaced whole.
    File(PathBuf),
    Stream(Stream),
}

/// Something that is written to as it is, and never replaced or emptied.
pub enum Stream {
    Stdout,
    Stderr,
    /// A device or a named pipe.
    Special(PathBuf),
    /// Any other that is open already, as `/dev/fd/3` is.
    Descriptor(PathBuf),
}

impl Destination {
    /// Follows links one at a time. All at once, `/dev/stdout` would lead to the file that the shell
    /// has opened, and that would be replaced.
    pub fn of(named: &Path) -> Result<Self> {
        if named == Path::new("-") {
            return Ok(Self::Stream(Stream::Stdout));
        }
        // The system may forbid a link, as one that another user has left in /tmp.
        if let Err(error) = fs::metadata(named)
            && error.kind() != io::ErrorKind::NotFound
        {
            bail!("cannot write {}: {error}", named.display());
        }
        let mut path = named.to_owned();
        for _ in 0..MOST_LINKS {
            if let Some(stream) = Stream::of_descriptor(&path) {
                return Ok(Self::Stream(stream));
            }
            if let Ok(target) = fs::read_link(&path) {
                path = directory_of(&path).join(target);
                continue;
            }
            let ends_in_slash = path.as_os_str().as_encoded_bytes().ends_with(b"/");
            ensure!(
                !ends_in_slash && !path.is_dir(),
                "{} is a directory; name the file to write",
                named.display()
            );
            let is_special = fs::metadata(&path).is_ok_and(|found| !found.is_file());
            return Ok(if is_special {
                Self::Stream(Stream::Special(path))
            } else {
                Self::File(path)
            });
        }
        bail!("cannot write {}: its links form a loop", named.display())
    }

    pub fn is_stdout(&self) -> bool {
        matches!(self, Self::Stream(Stream::Stdout))
    }

    /// Writes all of `download`. If that fails, a file stays as it was.
    pub async fn save(&self, download: Download, bar: &ProgressBar) -> Result<()> {
        match self {
            Self::File(path) => draft_of(download, path, bar).await?.commit().await,
            Self::Stream(stream) => copy(download, stream.open().await?, stream.name(), bar).await,
        }
    }
}

impl Stream {
    fn of_descriptor(path: &Path) -> Option<Self> {
        let directory = directory_of(path).canonicalize().ok()?;
        let is_ours = Path::new("/dev/fd").canonicalize().is_ok_and(|ours| ours == directory)
            || Path::new("/proc/self/fd").canonicalize().is_ok_and(|ours| ours == directory);
        let is_anyones = directory.starts_with("/proc") && directory.ends_with("fd");
        match path.file_name()?.to_str()? {
            "1" if is_ours => Some(Self::Stdout),
            _ if (is_ours || is_anyones) && leads_to_stdout(path) => Some(Self::Stdout),
            "2" if is_ours => Some(Self::Stderr),
            _ => (is_ours || is_anyones).then(|| Self::Descriptor(path.to_owned())),
        }
    }

    pub fn name(&self) -> &Path {
        match self {
            Self::Stdout => Path::new("standard output"),
            Self::Stderr => Path::new("standard error"),
            Self::Special(path) | Self::Descriptor(path) => path,
        }
    }

    pub async fn open(&self) -> Result<File> {
        let duplicate = |open: BorrowedFd| open.try_clone_to_owned().map(File::from);
        let file = match self {
            Self::Stdout => duplicate(io::stdout().as_fd()),
            Self::Stderr => duplicate(io::stderr().as_fd()),
            Self::Special(path) | Self::Descriptor(path) => {
                let mut options = File::options();
                options.write(true).append(matches!(self, Self::Descriptor(_)));
                let path = path.clone();
                // Opening a named pipe waits for its reader, and Ctrl-C must work meanwhile.
                tokio::task::spawn_blocking(move || options.open(path)).await?
            }
        };
        file.with_context(|| format!("cannot write {}", self.name().display()))
    }
}

/// Whether it is the pipe or file that standard output goes to, as `/dev/fd/3` is after `3>&1`.
fn leads_to_stdout(path: &Path) -> bool {
    let identity = |path: &Path| {
        let found = fs::metadata(path).ok()?;
        // Much goes to /dev/null or a terminal at once, and does no harm.
        (!found.file_type().is_char_device()).then(|| (found.dev(), found.ino()))
    };
    identity(path).is_some_and(|named| Some(named) == identity(Path::new("/dev/fd/1")))
}

/// All of `download`, ready to take the place of the file at `path`.
pub async fn draft_of(download: Download, path: &Path, bar: &ProgressBar) -> Result<Draft> {
    let draft = Draft::create(path, 0o666)?;
    copy(download, draft.file().try_clone()?, path, bar).await?;
    Ok(draft)
}

/// The disk work has a thread of its own.
async fn copy(
    mut download: Download,
    mut file: File,
    name: &Path,
    bar: &ProgressBar,
) -> Result<()> {
    let (sender, mut receiver) = mpsc::channel::<Bytes>(4);
    let writing = tokio::task::spawn_blocking(move || {
        std::iter::from_fn(|| receiver.blocking_recv()).try_for_each(|piece| file.write_all(&piece))
    });
    while let Some(piece) = download.chunk().await? {
        bar.inc(piece.len() as u64);
        if sender.send(piece).await.is_err() {
            break;
        }
    }
    drop(sender);
    writing.await?.with_context(|| format!("cannot write {}", name.display()))
}
