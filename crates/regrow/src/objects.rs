//! `put`, `get`, `cp`, `mv`, `ls`, `stat` and `rm`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use regrow_client::{Client, Stat};
use regrow_types::{Printable, tidy};
use serde_json::json;

use crate::copy::{self, Verb};
use crate::destination::Destination;
use crate::listing::{Kind, pages};
use crate::output::{self, bytes};
use crate::source::Source;
use crate::{parse, pool_name, remove, tree};

#[derive(clap::Args)]
pub struct InPool {
    /// The pool.
    #[arg(long, env = "REGROW_POOL", default_value = "default")]
    pool: String,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Store a file, in place of any object with that key.
    Put {
        /// `-` is standard input.
        file: PathBuf,
        key: String,
        /// FILE is a directory: store each file under it as KEY/PATH.
        #[arg(short, long)]
        recursive: bool,
        /// Store nothing unless the data has just this length. It guards against a producer that fails.
        #[arg(long, value_name = "N", value_parser = parse::size, conflicts_with = "recursive")]
        size: Option<u64>,
        /// Keep this with the object.
        #[arg(long = "attribute", value_name = "NAME=VALUE", value_parser = parse::attribute)]
        attributes: Vec<(String, String)>,
        #[command(flatten)]
        scope: InPool,
    },
    /// Fetch an object. The file appears only once it is complete.
    Get {
        key: String,
        /// `-` is standard output.
        file: PathBuf,
        /// FILE is a directory: fetch each object KEY/PATH into it as PATH.
        #[arg(short, long, conflicts_with_all = ["offset", "length"])]
        recursive: bool,
        /// The first byte.
        #[arg(long, value_name = "N", default_value = "0", value_parser = parse::size)]
        offset: u64,
        /// At most this many bytes.
        #[arg(long, value_name = "N", value_parser = parse::size)]
        length: Option<u64>,
        /// That version, as `ls --versions` shows it, and not the latest.
        #[arg(long, value_name = "ID", value_parser = version_id, conflicts_with = "recursive")]
        version: Option<String>,
        #[command(flatten)]
        scope: InPool,
    },
    /// Copy an object. Within a pool no data moves.
    Cp {
        #[command(flatten)]
        arguments: copy::Arguments,
        #[command(flatten)]
        scope: InPool,
    },
    /// Rename an object. Within a pool no data moves.
    Mv {
        #[command(flatten)]
        arguments: copy::Arguments,
        #[command(flatten)]
        scope: InPool,
    },
    /// List objects.
    Ls {
        /// Only keys that start with this.
        #[arg(default_value = "", hide_default_value = true)]
        prefix: String,
        /// Only objects of which too few columns can be read now.
        #[arg(long)]
        lost: bool,
        /// All versions and delete markers, the newest of each key first.
        #[arg(long, conflicts_with = "lost")]
        versions: bool,
        #[command(flatten)]
        scope: InPool,
    },
    /// Describe an object, and where its columns are.
    Stat {
        key: String,
        /// That version, as `ls --versions` shows it, and not the latest.
        #[arg(long, value_name = "ID", value_parser = version_id)]
        version: Option<String>,
        #[command(flatten)]
        scope: InPool,
    },
    /// Delete an object, or with -r all under a prefix. A pool with versions keeps them.
    Rm {
        key: String,
        /// KEY is a prefix: delete each object KEY/PATH.
        #[arg(short, long)]
        recursive: bool,
        /// Destroy that version or delete marker for good.
        #[arg(long, value_name = "ID", value_parser = version_id, conflicts_with = "recursive")]
        version: Option<String>,
        #[command(flatten)]
        options: remove::Options,
        #[command(flatten)]
        scope: InPool,
    },
}

fn version_id(text: &str) -> Result<String, &'static str> {
    Some(tidy(text).to_owned())
        .filter(|id| !id.is_empty())
        .ok_or("it is empty. Is a variable unset?")
}

pub async fn run(command: Command, client: &Client, json: bool) -> Result<()> {
    let (Command::Put { scope, .. }
    | Command::Get { scope, .. }
    | Command::Cp { scope, .. }
    | Command::Mv { scope, .. }
    | Command::Ls { scope, .. }
    | Command::Stat { scope, .. }
    | Command::Rm { scope, .. }) = &command;
    let pool = pool_name::meant(client, &scope.pool).await.to_owned();
    let client = &client.in_pool(&pool);
    if let Command::Put { key, .. } = &command
        && key != tidy(key)
    {
        output::warn(format_args!("the spaces or quotes around the key {key:?} are part of it"));
    }
    match command {
        Command::Put { file, key, recursive: true, attributes, .. } => {
            tree::put(client, &file, &key, by_name(attributes), json).await
        }
        Command::Put { file, key, size, attributes, .. } => {
            put(client, &file, &key, size, by_name(attributes), json).await
        }
        Command::Get { key, file, recursive: true, .. } => {
            tree::get(client, &key, &file, json).await
        }
        Command::Get { key, file, offset, length, version, .. } => {
            let destination = Destination::of(&file)?;
            let to_stdout = destination.is_stdout();
            ensure!(
                !(json && to_stdout),
                "--json and the object cannot share standard output; name a file"
            );
            let download = match version {
                Some(version) => client.get_version(&key, &version, offset, length).await?,
                None => client.get_range(&key, offset, length).await?,
            };
            let object = download.object().clone();
            let count = download.remaining_bytes();
            destination.save(download, &output::progress(Some(count))).await?;
            if to_stdout {
                return Ok(());
            }
            let document = json!({ "key": object.key, "size": object.size, "bytes": count, "version": object.version });
            output::show(json, &document, |_| {
                format!("wrote {} ({})", Printable(&file.to_string_lossy()), bytes(count))
            })
        }
        Command::Cp { arguments, .. } => {
            copy::run(Verb::Copy, arguments, client, &pool, json).await
        }
        Command::Mv { arguments, .. } => {
            copy::run(Verb::Move, arguments, client, &pool, json).await
        }
        Command::Ls { prefix, lost: true, .. } => list(client, &prefix, Kind::Lost, json).await,
        Command::Ls { prefix, versions: true, .. } => {
            list(client, &prefix, Kind::Versions, json).await
        }
        Command::Ls { prefix, .. } => list(client, &prefix, Kind::Objects, json).await,
        Command::Stat { key, version: Some(version), .. } => {
            output::show(json, &client.stat_version(&key, &version).await?, describe)
        }
        Command::Stat { key, .. } => output::show(json, &client.stat(&key).await?, describe),
        Command::Rm { key, recursive: true, options, scope, .. } => {
            ensure!(
                !scope.pool.is_empty(),
                "--pool is empty, so nothing was deleted. Is a variable unset?"
            );
            remove::tree(client, &key, options, json).await
        }
        Command::Rm { key, version, .. } => {
            remove::one(client, &key, version.as_deref(), json).await
        }
    }
}

async fn put(
    client: &Client,
    file: &Path,
    key: &str,
    size: Option<u64>,
    attributes: BTreeMap<String, String>,
    json: bool,
) -> Result<()> {
    let mut source = Source::open(file).await?;
    if let Some(doubt) = doubt_about(key, file) {
        // Any text is a valid key, and a script may rely on that.
        ensure!(json || !output::is_interactive(), "{doubt} Nothing was stored");
        output::warn(Printable(&doubt));
    }

    if let Some(size) = size {
        source.require_size(size)?;
    }
    let is_unchecked = source.is_unchecked_stream();
    let bar = output::progress(source.size);
    let stored = source.upload(client, key, attributes, &bar).await?;
    bar.finish_and_clear();
    if is_unchecked && stored.object.size == 0 {
        output::warn("the input was empty, and so is the object. Did its producer fail?");
    }
    output::warn_of_missing_columns(stored.columns_missing);
    output::show(json, &stored, |stored| {
        format!("stored {} ({})", Printable(key), bytes(stored.object.size))
    })
}

fn by_name(attributes: Vec<(String, String)>) -> BTreeMap<String, String> {
    let mut by_name = BTreeMap::new();
    for (name, value) in attributes {
        if by_name.insert(name.clone(), value).is_some() {
            output::warn(format_args!("the attribute {name:?} keeps only its last value"));
        }
    }
    by_name
}

/// What is wrong with a key that is written as the directory of `cp` is.
fn doubt_about(key: &str, file: &Path) -> Option<String> {
    let last_step = key.rsplit('/').next()?;
    if key.is_empty() || !matches!(last_step, "" | "." | "..") {
        return None;
    }
    let folder = key.trim_end_matches('.');
    let name = file.file_name().filter(|_| file != Path::new("-"));
    let name = name.map_or("NAME".into(), |name| name.to_string_lossy());
    let meant = format!("{}{name}", folder.strip_prefix("./").unwrap_or(folder));
    Some(format!(
        "\"{key}\" is the whole key and no folder, so each put to it replaces the last. \
         Did you mean `regrow put {} {}`?",
        shell_word(&file.to_string_lossy()),
        shell_word(&meant)
    ))
}

fn shell_word(text: &str) -> String {
    if text.chars().all(|symbol| symbol.is_alphanumeric() || "/._-+:@,=".contains(symbol)) {
        return text.to_owned();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// Prints each page as it comes, so that memory does not grow with the listing.
async fn list(client: &Client, prefix: &str, kind: Kind, json: bool) -> Result<()> {
    let mut pages = std::pin::pin!(pages(client, prefix, kind));
    let version =
        |text: String| if kind == Kind::Versions { format!("{text:39}  ") } else { String::new() };
    let mut first = true;
    while let Some(objects) = pages.try_next().await? {
        let mut lines = Vec::new();
        if first {
            lines.push(if json {
                "{\"objects\": [".to_owned()
            } else {
                format!("{:>10}  {:20}  {}KEY", "SIZE", "STORED", version("VERSION".into()))
            });
        }
        for object in &objects {
            lines.push(match json {
                true => format!(
                    "{} {}",
                    if std::mem::take(&mut first) { ' ' } else { ',' },
                    serde_json::to_string(object)?
                ),
                false => format!(
                    "{:>10}  {}  {}{}",
                    if object.delete_marker { "deleted".to_owned() } else { bytes(object.size) },
                    output::time(object.stored_unix_ms),
                    version(format!(
                        "{}{}",
                        Printable(&object.version),
                        if object.latest { " latest" } else { "" }
                    )),
                    Printable(&object.key)
                ),
            });
        }
        first = false;
        output::print(lines.join("\n"))?;
    }
    if json { output::print("]}") } else { Ok(()) }
}

fn describe(stat: &Stat) -> String {
    let object = &stat.object;
    let mut text = format!(
        "key       {}\nsize      {} ({} bytes)\nchecksum  {:016x} (CRC-64/NVME)\nstored    {}\ncode      {}",
        Printable(&object.key),
        bytes(object.size),
        object.size,
        object.checksum,
        output::time(object.stored_unix_ms),
        Printable(&stat.code)
    );
    if object.version != "null" || !object.latest {
        let latest = if object.latest { " (latest)" } else { "" };
        text += &format!("\nversion   {}{latest}", Printable(&object.version));
    }
    if object.encrypted {
        text += "\nencrypted AES256";
    }
    if let Some((mode, until)) = object.retention.as_ref().zip(object.retained_until_unix_ms) {
        text += &format!("\nretention {} until {}", Printable(mode), output::time(until));
    }
    if object.legal_hold {
        text += "\nhold      on";
    }
    for (name, value) in &object.attributes {
        text += &format!("\nattribute {}={}", Printable(name), Printable(value));
    }
    let mut table =
        output::table(&["SEGMENT", "OFFSET", "SIZE", "EACH COLUMN", "NODES, DATA COLUMNS FIRST"]);
    for (position, segment) in stat.segments.iter().enumerate() {
        let nodes = segment.columns.iter().map(|column| {
            format!("{}{}", Printable(&column.node), if column.available { "" } else { "(lost)" })
        });
        let column_bytes = segment.columns.first().map_or(0, |column| column.bytes);
        table.add_row([
            position.to_string(),
            segment.offset.to_string(),
            bytes(segment.size),
            bytes(column_bytes),
            nodes.collect::<Vec<_>>().join(" "),
        ]);
    }
    if stat.segments.is_empty() { text } else { format!("{text}\n\n{table}") }
}
