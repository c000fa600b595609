//! `rm`: deletes an object, or all under a prefix, also from a cluster that has run out of room.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use regrow_client::{Client, Deleted, ErrorKind, Object};
use regrow_types::{Printable, tidy};
use serde_json::json;

use crate::flight::MOST_REQUESTS;
use crate::listing::{all_under, folder};
use crate::output::{self, counted};
use crate::totals::Totals;

/// How long after a delete its room may still come: twice the default `--delete-grace`.
const RECLAIM_TIME: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Options {
    /// List what -r would delete, and delete nothing.
    #[arg(long, requires = "recursive")]
    dry_run: bool,
    /// Let -r take an empty prefix, and so delete every object of the pool.
    #[arg(long, requires = "recursive")]
    all: bool,
}

pub async fn one(client: &Client, key: &str, version: Option<&str>, json: bool) -> Result<()> {
    let error = match client.remove(key, version).await {
        Ok(Deleted { version: id, delete_marker, .. }) => {
            let document = json!({ "key": key, "version": id, "delete_marker": delete_marker });
            let (key, id) = (Printable(key), id.as_deref().map(Printable));
            return output::show(json, &document, |_| match (id, version) {
                (None, _) => format!("deleted {key}"),
                (Some(id), None) => format!(
                    "deleted {key} with the marker {id}; `regrow ls --versions` shows what is left"
                ),
                (Some(id), Some(_)) if delete_marker => {
                    format!("removed the delete marker {id} of {key}")
                }
                (Some(id), Some(_)) => format!("destroyed version {id} of {key}"),
            });
        }
        Err(error) => error,
    };
    let is_a_folder = error.kind() == ErrorKind::NotFound
        && version.is_none()
        && client.list(&folder(key), None).await.is_ok_and(|page| !page.objects.is_empty());
    ensure!(
        !is_a_folder,
        "there is no object \"{key}\", but `regrow rm -r` deletes those under it"
    );
    Err(error.into())
}

pub async fn tree(client: &Client, prefix: &str, options: Options, json: bool) -> Result<()> {
    // What `"$FOLDER"` and `"$FOLDER/"` become when the variable is unset.
    let names_nothing = tidy(prefix).trim_matches('/').is_empty();
    ensure!(
        options.all || !names_nothing,
        "the prefix \"{prefix}\" names no folder, so nothing was deleted. Is a variable unset? \
         To delete every object of the pool, run `regrow rm -r --all ''`"
    );
    let folder = folder(prefix);
    ensure!(
        !client.list(&folder, None).await?.objects.is_empty(),
        "no key starts with \"{folder}\"; `regrow ls` shows what there is"
    );
    if options.dry_run {
        return preview(client, &folder, json).await;
    }

    let mut removal = Removal {
        client,
        totals: Totals::default(),
        bar: output::styled(ProgressBar::no_length(), "{spinner} {pos} deleted"),
        last_delete: Instant::now(),
        has_marked: false,
    };
    let outcome = removal.delete_all(&folder).await;
    removal.bar.finish_and_clear();
    if removal.has_marked {
        output::note(
            "the pool keeps versions, so these still take room; `regrow ls --versions` shows them",
        );
    }
    outcome.with_context(|| format!("{}, and stopped", removal.totals.describe("deleted")))?;
    removal.totals.conclude("object", "deleted", json)
}

/// Prints each key as it comes, so that memory does not grow with the listing.
async fn preview(client: &Client, folder: &str, json: bool) -> Result<()> {
    let mut objects = std::pin::pin!(all_under(client, folder));
    let mut totals = Totals::default();
    if json {
        output::print("{\"keys\": [")?;
    }
    while let Some(Object { key, size, .. }) = objects.try_next().await? {
        let separator = if totals.objects == 0 { ' ' } else { ',' };
        output::print(match json {
            true => format!("{separator} {}", serde_json::to_string(&key)?),
            false => Printable(&key).to_string(),
        })?;
        totals.objects += 1;
        totals.bytes += size;
    }
    let Totals { objects, bytes, failed } = totals;
    output::print(match json {
        true => format!("], \"objects\": {objects}, \"bytes\": {bytes}, \"failed\": {failed}}}"),
        false => totals.describe("would delete"),
    })
}

struct Removal<'a> {
    client: &'a Client,
    totals: Totals,
    bar: ProgressBar,
    /// At first the start, since an earlier command may just have deleted something.
    last_delete: Instant,
    has_marked: bool,
}

/// A delete that found no room for its own record.
struct Refusal {
    object: Object,
    error: regrow_client::Error,
}

impl Removal<'_> {
    /// Deletes that find no room wait for a later round. They do not hold up the others, whose
    /// columns make that room when they are collected.
    async fn delete_all(&mut self, folder: &str) -> Result<()> {
        let mut round_started = Instant::now();
        let mut refusals = self.round(all_under(self.client, folder)).await?;
        if !refusals.is_empty() {
            let waiting = counted(refusals.len() as u64, "delete");
            self.bar.suspend(|| {
                output::note(format_args!(
                    "{waiting} found no room; trying again while deleted objects are collected"
                ));
            });
        }
        while !refusals.is_empty() && self.may_have_freed_room_since(round_started) {
            tokio::time::sleep(RETRY_PAUSE).await;
            round_started = Instant::now();
            refusals = self.round(stream::iter(refusals).map(|refusal| Ok(refusal.object))).await?;
        }
        for Refusal { object, error } in refusals {
            self.totals.add(Err(error).context(object.key), &self.bar)?;
        }
        Ok(())
    }

    fn may_have_freed_room_since(&self, moment: Instant) -> bool {
        self.last_delete + RECLAIM_TIME > moment
    }

    async fn round(&mut self, objects: impl Stream<Item = Result<Object>>) -> Result<Vec<Refusal>> {
        let client = self.client;
        let deletes = objects.map_ok(|object| async move {
            let outcome = client.remove(&object.key, None).await;
            Ok((object, outcome))
        });
        let mut deletes = std::pin::pin!(deletes.try_buffer_unordered(MOST_REQUESTS));
        let mut refusals = Vec::new();
        while let Some((object, outcome)) = deletes.try_next().await? {
            match outcome {
                Err(error) if error.kind() == ErrorKind::Exhausted => {
                    refusals.push(Refusal { object, error });
                }
                // One that is not found has gone since it was listed, which is all that was asked.
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    self.totals.add(Err(error).context(object.key), &self.bar)?;
                }
                outcome => {
                    self.has_marked |= outcome.is_ok_and(|deleted| deleted.delete_marker);
                    self.totals.add(Ok(object.size), &self.bar)?;
                    self.last_delete = Instant::now();
                    self.bar.inc(1);
                }
            }
        }
        Ok(refusals)
    }
}
