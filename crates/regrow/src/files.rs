//! Moves bytes between objects and local files, with the disk work on threads of its own.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use indicatif::ProgressBar;
use regrow_client::{Client, Download, PutOptions, Stored};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

const PIECE_BYTES: u64 = 1 << 20;

/// Something to upload, and its length if that is known.
pub struct Source {
    reader: Box<dyn Read + Send>,
    pub size: Option<u64>,
}

impl Source {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Ok(Self { reader: Box::new(io::stdin()), size: None });
        }
        let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            bail!("{} is a directory; `regrow put -r` stores a whole tree", path.display());
        }
        // The files of /proc and /sys give a length of 0 or a page, whatever they hold.
        let known = metadata.is_file() && std::os::unix::fs::MetadataExt::blocks(&metadata) > 0;
        Ok(Self { reader: Box::new(file), size: known.then_some(metadata.len()) })
    }
}

pub async fn upload(
    client: &Client,
    key: &str,
    source: Source,
    attributes: BTreeMap<String, String>,
    bar: &ProgressBar,
) -> Result<Stored> {
    let (Source { mut reader, size }, bar) = (source, bar.clone());
    let (sender, receiver) = mpsc::channel(2);
    tokio::task::spawn_blocking(move || {
        loop {
            let mut piece = Vec::with_capacity(
                size.map_or(PIECE_BYTES, |size| PIECE_BYTES.min(size + 1)) as usize,
            );
            let read = reader.by_ref().take(PIECE_BYTES).read_to_end(&mut piece);
            bar.inc(piece.len() as u64);
            let last = !matches!(read, Ok(count) if count as u64 == PIECE_BYTES);
            if sender.blocking_send(read.map(|_| Bytes::from(piece))).is_err() || last {
                return;
            }
        }
    });
    let mut options = PutOptions::default();
    (options.size, options.attributes) = (size, attributes);
    Ok(client.put(key, ReceiverStream::new(receiver), options).await?)
}

/// Writes all of `download` to `writer`.
pub async fn drain(
    mut download: Download,
    mut writer: impl Write + Send + 'static,
    bar: &ProgressBar,
) -> Result<()> {
    let (sender, mut receiver) = mpsc::channel::<Bytes>(4);
    let writing = tokio::task::spawn_blocking(move || {
        while let Some(piece) = receiver.blocking_recv() {
            writer.write_all(&piece)?;
        }
        writer.flush()
    });
    while let Some(piece) = download.chunk().await? {
        bar.inc(piece.len() as u64);
        if sender.send(piece).await.is_err() {
            break;
        }
    }
    drop(sender);
    Ok(writing.await??)
}

/// Puts the whole of `download` at `path`, or leaves `path` as it was. A link there is replaced.
pub async fn replace(download: Download, path: &Path, bar: &ProgressBar) -> Result<()> {
    let cannot = || format!("cannot write {}", path.display());
    let directory =
        path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let old =
        fs::symlink_metadata(path).ok().filter(|old| old.is_file()).map(|old| old.permissions());
    let draft = tempfile::Builder::new()
        .prefix(".regrow-")
        .permissions(old.clone().unwrap_or(Permissions::from_mode(0o666)))
        .tempfile_in(directory);
    let draft = draft.map_err(|error| io::Error::from(error.kind())).with_context(cannot)?;
    drain(download, draft.as_file().try_clone()?, bar).await.with_context(cannot)?;
    old.map_or(Ok(()), |permissions| draft.as_file().set_permissions(permissions))?;
    draft.persist(path).map(drop).map_err(|error| error.error).with_context(cannot)
}

/// Writes `download` where a user has asked for it: to standard output for `-`, into a device or a
/// pipe, and through a link.
pub async fn save(download: Download, path: &Path, bar: &ProgressBar) -> Result<()> {
    match fs::metadata(path) {
        _ if path == Path::new("-") => drain(download, io::stdout(), bar).await,
        Ok(metadata) if metadata.is_dir() => {
            bail!("{} is a directory; name the file to write", path.display())
        }
        Ok(metadata) if metadata.is_file() => replace(download, &path.canonicalize()?, bar).await,
        Ok(_) => {
            drain(
                download,
                File::options()
                    .write(true)
                    .open(path)
                    .with_context(|| format!("cannot write {}", path.display()))?,
                bar,
            )
            .await
        }
        Err(_) => replace(download, path, bar).await,
    }
}
