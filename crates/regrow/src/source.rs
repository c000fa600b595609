//! The data of a put. It ends well only if all of it was read, and nothing changed it meanwhile.

use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures::stream;
use indicatif::ProgressBar;
use regrow_client::{Client, PutOptions, Stored};
use tokio::sync::mpsc;

use crate::signals;

const PIECE_BYTES: u64 = 1 << 20;
/// A file's times follow a clock that may step this seldom, so two writes can get the same time.
const FILE_CLOCK_STEP: Duration = Duration::from_millis(20);
/// A service manager signals the processes of a pipeline one by one, perhaps the producer first.
const SIGNAL_DELAY: Duration = Duration::from_millis(50);

pub struct Source {
    pub file: File,
    name: String,
    /// What a regular file was like when it was opened.
    opened: Option<Metadata>,
    /// The length that the data must have, if that is known.
    pub size: Option<u64>,
}

impl Source {
    /// `-` is standard input.
    pub async fn open(path: &Path) -> Result<Self> {
        let path = path.to_owned();
        // Opening a named pipe waits for its writer, and Ctrl-C must work meanwhile.
        tokio::task::spawn_blocking(move || Self::open_blocking(&path)).await?
    }

    fn open_blocking(path: &Path) -> Result<Self> {
        let (name, file) = if path == Path::new("-") {
            ("standard input".to_owned(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
        } else {
            (path.display().to_string(), File::open(path))
        };
        let cannot = || format!("cannot read {name}");
        let mut file = file.with_context(cannot)?;
        let metadata = file.metadata().with_context(cannot)?;
        ensure!(!metadata.is_dir(), "{name} is a directory; `regrow put -r` stores a whole tree");
        if !metadata.is_file() {
            return Ok(Self { file, name, opened: None, size: None });
        }
        if let Ok(Ok(age)) = metadata.modified().map(|time| time.elapsed()) {
            std::thread::sleep(FILE_CLOCK_STEP.saturating_sub(age));
        }
        // The files of /proc and /sys give a length of 0 or a page, whatever they hold.
        let size = match metadata.blocks() {
            0 => None,
            _ => Some(metadata.len().saturating_sub(file.stream_position().with_context(cannot)?)),
        };
        Ok(Self { file, name, opened: Some(metadata), size })
    }

    /// Has the put fail unless the data has `size` bytes.
    pub fn require_size(&mut self, size: u64) -> Result<()> {
        let found = self.size.replace(size).unwrap_or(size);
        ensure!(found == size, "{} has {found} bytes, and --size says {size}", self.name);
        Ok(())
    }

    /// Whether nothing tells its proper end from the death of its producer.
    pub fn is_unchecked_stream(&self) -> bool {
        self.opened.is_none() && self.size.is_none()
    }

    pub async fn upload(
        self,
        client: &Client,
        key: &str,
        attributes: BTreeMap<String, String>,
        bar: &ProgressBar,
    ) -> Result<Stored> {
        let mut options = PutOptions::default();
        options.size = self.size;
        options.attributes = attributes;
        let may_be_cut_short = self.is_unchecked_stream();

        let (sender, receiver) = mpsc::channel(2);
        let bar = bar.clone();
        let reader = tokio::task::spawn_blocking(move || self.read_into(&sender, &bar));
        let pieces = stream::try_unfold((receiver, reader), async |(mut receiver, reader)| {
            if let Some(piece) = receiver.recv().await {
                return Ok(Some((piece, (receiver, reader))));
            }
            reader.await??;
            // Ctrl-C ends the producer too, and its pipe then ends as if all were well.
            if may_be_cut_short {
                tokio::time::sleep(SIGNAL_DELAY).await;
                if signals::was_interrupted() {
                    return Err(io::ErrorKind::Interrupted.into());
                }
            }
            Ok(None)
        });
        Ok(client.put(key, pieces, options).await?)
    }

    fn read_into(self, sender: &mpsc::Sender<Bytes>, bar: &ProgressBar) -> io::Result<()> {
        let capacity = self.size.map_or(PIECE_BYTES, |size| size.min(PIECE_BYTES - 1) + 1);
        let mut total = 0;
        loop {
            let mut piece = Vec::with_capacity(capacity as usize);
            let read = (&self.file).take(PIECE_BYTES).read_to_end(&mut piece);
            let count = read.map_err(|error| self.problem(format!("gave an error: {error}")))?;
            let ended = (count as u64) < PIECE_BYTES;
            total += count as u64;
            self.check(total, ended)?;
            bar.inc(count as u64);
            sender.blocking_send(piece.into()).map_err(io::Error::other)?;
            if ended {
                return Ok(());
            }
        }
    }

    /// Whether the `total` bytes that were read so far can be trusted.
    fn check(&self, total: u64, ended: bool) -> io::Result<()> {
        if let Some(opened) = &self.opened
            && was_written(opened, &self.file.metadata()?)
        {
            return Err(self.problem("changed during the put (try again, or store a copy)".into()));
        }
        match self.size {
            Some(size) if total > size => {
                Err(self.problem(format!("has more than the {size} bytes that were expected")))
            }
            Some(size) if ended && total < size => {
                Err(self.problem(format!("ended after {total} of {size} bytes")))
            }
            _ => Ok(()),
        }
    }

    fn problem(&self, what: String) -> io::Error {
        io::Error::other(format!("{} {what}", regrow_types::Printable(&self.name)))
    }
}

/// A writer can set the time of modification back, but not the time of change. That one also moves
/// when the file is unlinked or gets another mode or owner, which leaves its bytes as they were.
fn was_written(before: &Metadata, now: &Metadata) -> bool {
    let contents = |file: &Metadata| (file.len(), file.mtime(), file.mtime_nsec());
    let change_time = |file: &Metadata| (file.ctime(), file.ctime_nsec());
    let status = |file: &Metadata| (file.nlink(), file.mode(), file.uid(), file.gid());
    let unexplained = change_time(before) != change_time(now) && status(before) == status(now);
    contents(before) != contents(now) || unexplained
}
