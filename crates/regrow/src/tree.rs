//! `put -r` and `get -r`: whole directory trees, several files at a time.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use regrow_client::{Client, Object};
use regrow_types::Printable;

use crate::destination::draft_of;
use crate::draft::sync_directory;
use crate::flight::{self, Flight, MOST_REQUESTS};
use crate::listing::{Kind, all_under, folder, pages};
use crate::output;
use crate::source::Source;
use crate::totals::Totals;

pub async fn put(
    client: &Client,
    root: &Path,
    prefix: &str,
    attributes: BTreeMap<String, String>,
    json: bool,
) -> Result<()> {
    ensure!(
        fs::metadata(root).with_context(|| format!("cannot read {}", root.display()))?.is_dir(),
        "{} is not a directory; leave out -r",
        root.display()
    );
    let found = walk(root);
    let bar = output::progress(Some(found.iter().flatten().map(|(_, size)| size).sum()));
    let prefix = folder(prefix);
    let missing = std::cell::Cell::new(0);
    let flight = Flight::new();
    let transfers = stream::iter(found).map(|file| async {
        let (path, size) = file?;
        let _place = flight.join(size).await;
        let relative = path.strip_prefix(root)?.to_str().ok_or_else(|| {
            anyhow!("{}: its name is not UTF-8, as a key must be", path.display())
        })?;
        let source = Source::open(&path).await?;
        let stored =
            source.upload(client, &format!("{prefix}{relative}"), attributes.clone(), &bar).await;
        let stored = stored.with_context(|| path.display().to_string())?;
        missing.set(missing.get() + stored.columns_missing);
        Ok(stored.object.size)
    });
    let totals = finish(transfers.buffer_unordered(MOST_REQUESTS), &bar).await?;
    output::warn_of_missing_columns(missing.get());
    totals.conclude("file", "stored", json)
}

/// The regular files under `root`, with their sizes. Links are not followed, and are reported.
fn walk(root: &Path) -> Vec<Result<(PathBuf, u64)>> {
    let mut found = Vec::new();
    let mut directories = vec![root.to_owned()];
    while let Some(directory) = directories.pop() {
        let mut read = || {
            for entry in fs::read_dir(&directory)? {
                let entry = entry?;
                match entry.metadata() {
                    Err(error) => {
                        found.push(Err(anyhow!("cannot read {}: {error}", entry.path().display())))
                    }
                    Ok(metadata) if metadata.is_dir() => directories.push(entry.path()),
                    Ok(metadata) if metadata.is_file() => {
                        found.push(Ok((entry.path(), metadata.len())))
                    }
                    _ => output::note(format_args!(
                        "skipped {}: it is not a regular file",
                        Printable(&entry.path().to_string_lossy())
                    )),
                }
            }
            io::Result::Ok(())
        };
        if let Err(error) = read() {
            found.push(Err(anyhow!("cannot read {}: {error}", directory.display())));
        }
    }
    found
}

pub async fn get(client: &Client, prefix: &str, root: &Path, json: bool) -> Result<()> {
    ensure!(root != Path::new("-"), "a tree cannot go to standard output; name a directory");
    let prefix = folder(prefix);
    let (count, total) = pages(client, &prefix, Kind::Objects)
        .try_fold((0, 0), async |(count, total), page| {
            Ok((count + page.len(), total + page.iter().map(|object| object.size).sum::<u64>()))
        })
        .await?;
    ensure!(count > 0, "no key starts with \"{prefix}\"; `regrow ls` shows what there is");
    fs::create_dir_all(root).with_context(|| format!("cannot make {}", root.display()))?;
    let bar = output::progress(Some(total));
    let flight = Flight::new();
    let directories = RefCell::new(BTreeSet::from([root.to_owned()]));
    let transfers = all_under(client, &prefix).map(|object| async {
        let Object { key, size, .. } = object?;
        let _place = flight.join(flight::weight_of_a_get(size)).await;
        let fetch = async {
            let relative = key.strip_prefix(&prefix).context("it is not under the prefix")?;
            let path = place(root, relative, &mut directories.borrow_mut())?;
            let download = client.get(&key).await?;
            let size = download.object().size;
            draft_of(download, &path, &bar).await?.rename().await.map(|()| size)
        };
        fetch.await.with_context(|| key.clone())
    });
    let totals = finish(transfers.buffer_unordered(MOST_REQUESTS), &bar).await;
    // Once each, and not after each of their files.
    for directory in directories.take() {
        sync_directory(directory).await?;
    }
    totals?.conclude("file", "fetched", json)
}

/// Makes the directories for `relative` under `root`, adds them to `directories`, and returns the
/// path of its file. A key is anyone's text, so each step must be a plain name, and none may lead
/// through a link.
fn place(root: &Path, relative: &str, directories: &mut BTreeSet<PathBuf>) -> Result<PathBuf> {
    let names: Vec<&str> = relative.split('/').collect();
    if names.iter().any(|name| matches!(*name, "" | "." | "..") || name.contains('\0')) {
        bail!("this key is not a plain path; fetch it by itself with `regrow get`");
    }
    let mut path = root.to_owned();
    for name in &names[..names.len() - 1] {
        path.push(name);
        let made = if directories.contains(&path) { Ok(()) } else { fs::create_dir(&path) };
        let metadata = match made {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => fs::symlink_metadata(&path),
        };
        let metadata = metadata.with_context(|| format!("cannot make {}", path.display()))?;
        ensure!(
            metadata.is_dir(),
            "{} is in the way: it is a file or a link, and not a directory",
            path.display()
        );
        directories.insert(path.clone());
    }
    Ok(path.join(names[names.len() - 1]))
}

/// Runs all transfers. One that fails is reported and the rest go on, unless all are bound to fail.
async fn finish(transfers: impl Stream<Item = Result<u64>>, bar: &ProgressBar) -> Result<Totals> {
    let mut transfers = std::pin::pin!(transfers);
    let mut totals = Totals::default();
    while let Some(outcome) = transfers.next().await {
        totals.add(outcome, bar)?;
    }
    bar.finish_and_clear();
    Ok(totals)
}
