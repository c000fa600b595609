//! `catalog export` and `catalog import`.

use std::fs::{self, File};
use std::io::{self, BufWriter, IsTerminal, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use regrow_catalog::Export;
use regrow_coordinator::Offline;
use serde_json::json;

use crate::connection::Connection;
use crate::database::DatabaseArguments;
use crate::destination::Destination;
use crate::draft::Draft;
use crate::output::{self, counted};
use crate::signals::until_interrupted;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Save the catalog as it is at one moment: from a running coordinator, --data or --catalog.
    Export(Arguments),
    /// Fill an empty catalog, in --data or at --catalog, that no coordinator is using.
    Import(Arguments),
}

#[derive(clap::Args)]
pub struct Arguments {
    /// `-` is standard output or input.
    file: PathBuf,
    /// The catalog is in the data directory of a coordinator that is stopped.
    #[arg(long, value_name = "DIR", conflicts_with = "catalog")]
    data: Option<PathBuf>,
    #[command(flatten)]
    database: DatabaseArguments,
}

pub async fn run(command: Command, connection: &Connection, json: bool) -> Result<()> {
    match command {
        Command::Export(arguments) => until_interrupted(export(arguments, connection, json)).await,
        Command::Import(arguments) => import(arguments, json).await,
    }
}

async fn open(
    data: Option<PathBuf>,
    database: DatabaseArguments,
    create: bool,
) -> Result<Option<Offline>> {
    Ok(match (data, database.load()?) {
        (Some(data), _) => Some(Offline::in_directory(&data, create)?),
        (_, Some(database)) => Some(Offline::shared(&database).await?),
        _ => None,
    })
}

async fn export(arguments: Arguments, connection: &Connection, json: bool) -> Result<()> {
    let Arguments { file, data, database } = arguments;
    let destination = Destination::of(&file)?;
    let piped = destination.is_stdout();
    ensure!(!(piped && json), "--json and the export cannot both go to standard output");
    ensure!(!(piped && io::stdout().is_terminal()), "the export is not text; name a file for it");
    let export = match destination {
        Destination::File(path) => {
            let draft = Draft::create(&path, 0o600)?;
            let export = fetch(data, database, connection, draft.file(), &path).await?;
            // A coordinator that has lost its catalog has a new and empty one, just when the backup counts.
            let earlier = File::open(&path).ok().and_then(|file| Export::check(file).ok());
            let is_same_cluster =
                earlier.is_none_or(|earlier| earlier.cluster() == export.cluster());
            ensure!(
                is_same_cluster,
                "{} holds the catalog of another cluster. Choose another file, or remove it first",
                file.display()
            );
            draft.commit().await?;
            export
        }
        Destination::Stream(stream) => {
            let mut copy = scratch_file()?;
            let export = fetch(data, database, connection, &copy, &std::env::temp_dir()).await?;
            let mut target = stream.open().await?;
            copy.rewind()?;
            let written = tokio::task::spawn_blocking(move || io::copy(&mut copy, &mut target));
            written.await?.with_context(|| format!("cannot write {}", stream.name().display()))?;
            export
        }
    };
    if piped { Ok(()) } else { show("exported", &export, json) }
}

/// Fills `file`, which lies at `place`, with an export, and checks it.
async fn fetch(
    data: Option<PathBuf>,
    database: DatabaseArguments,
    connection: &Connection,
    mut file: &File,
    place: &Path,
) -> Result<Export> {
    let progress = output::progress(None);
    let mut target = progress.wrap_write(file);
    match open(data, database, false).await? {
        Some(source) => source.catalog.export(BufWriter::new(target)).await?,
        None => {
            let download = async {
                let mut pieces = connection.client()?.export_catalog().await?;
                while let Some(piece) = pieces.chunk().await? {
                    target
                        .write_all(&piece)
                        .with_context(|| format!("cannot write {}", place.display()))?;
                }
                Ok(())
            };
            download.await.map_err(Connection::advise)?
        }
    }
    progress.finish_and_clear();
    file.rewind()?;
    Ok(Export::check(with_progress("checking", file)?)?)
}

fn with_progress<'a>(verb: &str, file: &'a File) -> Result<impl io::Read + Send + use<'a>> {
    let template = format!("{verb} {{wide_bar}} {{bytes}}/{{total_bytes}}  {{eta}} left");
    Ok(output::styled(ProgressBar::new(file.metadata()?.len()), &template).wrap_read(file))
}

fn scratch_file() -> Result<File> {
    let directory = std::env::temp_dir();
    tempfile::tempfile_in(&directory)
        .with_context(|| format!("cannot make a file in {} (TMPDIR)", directory.display()))
}

async fn import(Arguments { file, data, database }: Arguments, json: bool) -> Result<()> {
    let read = || -> Result<File> {
        let mut source: Box<dyn io::Read> = match fs::metadata(&file) {
            _ if file == Path::new("-") => Box::new(io::stdin()),
            Ok(found) if found.is_file() => return Ok(File::open(&file)?),
            _ => Box::new(File::open(&file)?),
        };
        // It is read more than once.
        let mut copy = scratch_file()?;
        io::copy(&mut source, &mut copy)?;
        copy.rewind()?;
        Ok(copy)
    };
    let mut source = read().with_context(|| format!("cannot read {}", file.display()))?;
    // Before --data is made, so that a wrong file leaves nothing behind.
    let export = Export::check(with_progress("checking", &source)?).map_err(|error| {
        let cause = conversion_of(&source).map_or_else(|| error.into(), anyhow::Error::msg);
        cause.context(format!("cannot import {}", file.display()))
    })?;
    source.rewind()?;
    let target = open(data, database, true).await?;
    let target = target.context("say where to import it: --data DIR, or --catalog URL")?;
    target.await_lapsed_sessions().await?;
    target.catalog.import_checked(&export, with_progress("importing", &source)?).await?;
    show("imported", &export, json)
}

/// What was done to an export on its way here, if its first bytes give that away.
fn conversion_of(file: &File) -> Option<&'static str> {
    let mut start = [0; 16];
    file.read_exact_at(&mut start, 0).ok()?;
    match &start {
        // gzip, zstd, xz and bzip2.
        [0x1f, 0x8b, ..]
        | [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [0xfd, b'7', b'z', ..]
        | [b'B', b'Z', b'h', ..] => Some("it is compressed; unpack it first"),
        [0xff, 0xfe, b'r', 0, ..] | [0xef, 0xbb, 0xbf, b'r', ..] | b"regrow catalog\r\n" => {
            Some("it was saved or copied as text, which damages an export. Use another copy")
        }
        _ => None,
    }
}

fn show(verb: &str, export: &Export, json: bool) -> Result<()> {
    let Export { revision, pools, objects, .. } = export;
    let cluster = export.cluster().to_string();
    let document =
        json!({ "cluster_id": cluster, "revision": revision, "pools": pools, "objects": objects });
    let pools = counted(*pools, "pool");
    let objects = counted(*objects, "object");
    output::show(json, &document, |_| {
        format!("{verb} {pools} and {objects} of cluster {cluster}, as of revision {revision}")
    })
}
