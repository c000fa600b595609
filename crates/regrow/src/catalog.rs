//! `catalog export` and `catalog import`.

use std::fs::{self, File};
use std::io::{self, BufWriter, IsTerminal, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use regrow_catalog::Export;
use regrow_coordinator::Offline;
use serde_json::json;

use crate::connection::Connection;
use crate::etcd::EtcdArguments;
use crate::output::{self, counted};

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
    etcd: EtcdArguments,
}

pub async fn run(command: Command, connection: &Connection, json: bool) -> Result<()> {
    match command {
        Command::Export(arguments) => export(arguments, connection, json).await,
        Command::Import(arguments) => import(arguments, json).await,
    }
}

async fn open(data: Option<PathBuf>, etcd: EtcdArguments, create: bool) -> Result<Option<Offline>> {
    Ok(match (data, etcd.load()?) {
        (Some(data), _) => Some(Offline::in_directory(&data, create)?),
        (_, Some(etcd)) => Some(Offline::on_etcd(&etcd).await?),
        _ => None,
    })
}

async fn export(arguments: Arguments, connection: &Connection, json: bool) -> Result<()> {
    let Arguments { file, data, etcd } = arguments;
    let piped = file == Path::new("-");
    ensure!(!(piped && json), "--json and the export cannot both go to standard output");
    ensure!(!(piped && io::stdout().is_terminal()), "the export is not text; name a file for it");
    // A link leads to the file that is replaced. Anything else that is there stays, and is written to.
    let replaced = match fs::metadata(&file) {
        _ if piped => None,
        Ok(found) if found.is_dir() => bail!("{} is a directory; name a file", file.display()),
        Ok(found) => found.is_file().then(|| file.canonicalize()).transpose()?,
        Err(_) => Some(std::path::absolute(&file)?),
    };
    let cannot = || format!("cannot write {}", file.display());
    let directory = replaced.as_deref().and_then(Path::parent);
    let directory = directory.map_or_else(std::env::temp_dir, Path::to_owned);
    let draft = tempfile::Builder::new().prefix(".regrow-").tempfile_in(&directory);
    let mut draft = draft.map_err(|error| io::Error::from(error.kind())).with_context(cannot)?;

    match open(data, etcd, false).await? {
        Some(source) => source.catalog.export(BufWriter::new(draft.as_file())).await?,
        None => {
            let fetch = async {
                let mut pieces = connection.client()?.export_catalog().await?;
                while let Some(piece) = pieces.chunk().await? {
                    draft.write_all(&piece).with_context(cannot)?;
                }
                Ok(())
            };
            fetch.await.map_err(Connection::advise)?
        }
    }
    let export = Export::check(draft.reopen()?)?;
    // A coordinator that has lost its catalog has a new and empty one, just when the backup counts.
    let earlier = replaced.as_ref().and_then(|path| Export::check(File::open(path).ok()?).ok());
    ensure!(
        earlier.is_none_or(|earlier| earlier.cluster() == export.cluster()),
        "{} holds the catalog of another cluster. Choose another file, or remove it first",
        file.display()
    );
    let mut save = || match &replaced {
        Some(path) => {
            draft.as_file().sync_all()?;
            fs::rename(draft.path(), path)?;
            draft.disable_cleanup(true);
            File::open(&directory)?.sync_all()
        }
        None if piped => io::copy(&mut draft.reopen()?, &mut io::stdout()).map(drop),
        None => io::copy(&mut draft.reopen()?, &mut File::create(&file)?).map(drop),
    };
    save().with_context(cannot)?;
    if piped { Ok(()) } else { show("exported", &export, json) }
}

async fn import(Arguments { file, data, etcd }: Arguments, json: bool) -> Result<()> {
    let read = || {
        let mut source: Box<dyn io::Read> = match fs::metadata(&file) {
            _ if file == Path::new("-") => Box::new(io::stdin()),
            Ok(found) if found.is_file() => return File::open(&file),
            _ => Box::new(File::open(&file)?),
        };
        // It is read more than once.
        let mut copy = tempfile::tempfile()?;
        io::copy(&mut source, &mut copy)?;
        copy.rewind().map(|()| copy)
    };
    let mut source = read().with_context(|| format!("cannot read {}", file.display()))?;
    // Before --data is made, so that a wrong file leaves nothing behind.
    Export::check(&source).with_context(|| format!("cannot import {}", file.display()))?;
    source.rewind()?;
    let target = open(data, etcd, true).await?;
    let target = target.context("say where to import it: --data DIR, or --catalog etcd://…")?;
    show("imported", &target.catalog.import(source).await?, json)
}

fn show(verb: &str, export: &Export, json: bool) -> Result<()> {
    let (cluster, Export { revision, pools, objects, .. }) = (export.cluster().to_string(), export);
    let document =
        json!({ "cluster_id": cluster, "revision": revision, "pools": pools, "objects": objects });
    let (pools, objects) = (counted(*pools, "pool"), counted(*objects, "object"));
    output::show(json, &document, |_| {
        format!("{verb} {pools} and {objects} of cluster {cluster}, as of revision {revision}")
    })
}
