//! `put`, `get`, `ls`, `stat` and `rm`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use futures::{Stream, TryStreamExt, stream};
use regrow_client::{Client, Object, Stat};
use regrow_types::Printable;
use serde_json::json;

use crate::files::{self, Source};
use crate::output::{self, bytes, counted};
use crate::{parse, tree};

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
        #[command(flatten)]
        scope: InPool,
    },
    /// List objects.
    Ls {
        /// Only keys that start with this.
        #[arg(default_value = "", hide_default_value = true)]
        prefix: String,
        #[command(flatten)]
        scope: InPool,
    },
    /// Describe an object, and where its columns are.
    Stat {
        key: String,
        #[command(flatten)]
        scope: InPool,
    },
    /// Delete an object.
    Rm {
        key: String,
        #[command(flatten)]
        scope: InPool,
    },
}

pub async fn run(command: Command, client: &Client, json: bool) -> Result<()> {
    let (Command::Put { scope, .. }
    | Command::Get { scope, .. }
    | Command::Ls { scope, .. }
    | Command::Stat { scope, .. }
    | Command::Rm { scope, .. }) = &command;
    let client = &client.in_pool(&scope.pool);
    match command {
        Command::Put { file, key, recursive: true, attributes, .. } => {
            tree::put(client, &file, &key, attributes.into_iter().collect(), json).await
        }
        Command::Put { file, key, attributes, .. } => {
            let source = Source::open(&file)?;
            let bar = output::progress(source.size);
            let stored =
                files::upload(client, &key, source, attributes.into_iter().collect(), &bar).await?;
            bar.finish_and_clear();
            warn_of_missing(stored.columns_missing);
            output::show(json, &stored, |stored| {
                format!("stored {} ({})", Printable(&key), bytes(stored.object.size))
            })
        }
        Command::Get { key, file, recursive: true, .. } => {
            tree::get(client, &key, &file, json).await
        }
        Command::Get { key, file, offset, length, .. } => {
            let to_stdout = file == Path::new("-");
            ensure!(
                !(json && to_stdout),
                "--json and the object cannot share standard output; name a file"
            );
            let download = client.get_range(&key, offset, length).await?;
            let (object, count) = (download.object().clone(), download.remaining_bytes());
            files::save(download, &file, &output::progress(Some(count))).await?;
            if to_stdout {
                return Ok(());
            }
            let document = json!({ "key": object.key, "size": object.size, "bytes": count });
            output::show(json, &document, |_| {
                format!("wrote {} ({})", Printable(&file.to_string_lossy()), bytes(count))
            })
        }
        Command::Ls { prefix, .. } => list(client, &prefix, json).await,
        Command::Stat { key, .. } => output::show(json, &client.stat(&key).await?, describe),
        Command::Rm { key, .. } => {
            client.delete(&key).await?;
            output::show(json, &json!({ "key": key }), |_| format!("deleted {}", Printable(&key)))
        }
    }
}

pub fn warn_of_missing(columns: u64) {
    if columns > 0 {
        output::note(format_args!(
            "warning: {} could not be written, since nodes are away. Repair will fill in; see `regrow status`",
            counted(columns, "column")
        ));
    }
}

/// All objects under `prefix`, a page at a time.
pub fn pages<'a>(
    client: &'a Client,
    prefix: &'a str,
) -> impl Stream<Item = Result<Vec<Object>>> + 'a {
    stream::try_unfold(Some(None), move |position: Option<Option<String>>| async move {
        let Some(after) = position else { return Ok(None) };
        let page = client.list(prefix, after.as_deref()).await?;
        let next = page.objects.last().filter(|_| page.more).map(|last| Some(last.key.clone()));
        Ok(Some((page.objects, next)))
    })
}

/// Prints each page as it comes, so that memory does not grow with the listing.
async fn list(client: &Client, prefix: &str, json: bool) -> Result<()> {
    let (mut pages, mut first) = (std::pin::pin!(pages(client, prefix)), true);
    while let Some(objects) = pages.try_next().await? {
        let mut lines = Vec::new();
        if first {
            lines.push(if json {
                "{\"objects\": [".to_owned()
            } else {
                format!("{:>10}  {:20}  KEY", "SIZE", "STORED")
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
                    "{:>10}  {}  {}",
                    bytes(object.size),
                    output::time(object.stored_unix_ms),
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
    for (name, value) in &object.attributes {
        text += &format!("\nattribute {}={}", Printable(name), Printable(value));
    }
    let mut table = output::table(&["SEGMENT", "SIZE", "EACH COLUMN", "NODES, DATA COLUMNS FIRST"]);
    for (position, segment) in stat.segments.iter().enumerate() {
        let nodes = segment.columns.iter().map(|column| {
            format!("{}{}", Printable(&column.node), if column.available { "" } else { "(lost)" })
        });
        let column_bytes = segment.columns.first().map_or(0, |column| column.bytes);
        table.add_row([
            position.to_string(),
            bytes(segment.size),
            bytes(column_bytes),
            nodes.collect::<Vec<_>>().join(" "),
        ]);
    }
    if stat.segments.is_empty() { text } else { format!("{text}\n\n{table}") }
}
