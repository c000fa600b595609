//! `cp` and `mv`: of one object, or of all under a prefix.

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use indicatif::ProgressBar;
use regrow_client::{Client, ErrorKind, Object};
use regrow_types::{Printable, tidy};

use crate::flight::MOST_REQUESTS;
use crate::listing::{all_under, folder};
use crate::output::{self, bytes};
use crate::pool_name;
use crate::totals::Totals;

/// Between pools each request moves its object's data.
const MOST_TRANSFERS: usize = 16;

#[derive(clap::Args)]
pub struct Arguments {
    key: String,
    /// Any object with this key is replaced.
    new_key: String,
    /// The keys are prefixes: take each object KEY/PATH to NEW_KEY/PATH.
    #[arg(short, long)]
    recursive: bool,
    /// Let -r take an empty prefix, which stands for the whole pool.
    #[arg(long, requires = "recursive")]
    all: bool,
    /// The pool of NEW_KEY. Data is copied only if that is another.
    #[arg(long, value_name = "NAME")]
    to_pool: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Copy,
    Move,
}

struct Transfer<'a> {
    client: &'a Client,
    verb: Verb,
    to_pool: &'a str,
    is_within_pool: bool,
}

/// `pool` is the name of the pool that `client` is in.
pub async fn run(
    verb: Verb,
    arguments: Arguments,
    client: &Client,
    pool: &str,
    json: bool,
) -> Result<()> {
    let Arguments { key, new_key, recursive, all, to_pool } = &arguments;
    // What `"$FOLDER"` becomes when the variable is unset.
    let names_nothing = |prefix: &str| tidy(prefix).trim_matches('/').is_empty();
    ensure!(
        !recursive || *all || !(names_nothing(key) || names_nothing(new_key)),
        "a prefix is empty, so nothing was changed. Is a variable unset? If the whole pool is meant, add --all"
    );
    ensure!(
        !pool.is_empty() && to_pool.as_deref() != Some(""),
        "the name of a pool is empty, so nothing was changed. Is a variable unset?"
    );
    let to_pool = match to_pool {
        Some(name) => pool_name::meant(client, name).await,
        None => pool,
    };
    if new_key != tidy(new_key) {
        output::warn(format_args!(
            "the spaces or quotes around the key {new_key:?} are part of it"
        ));
    }
    let transfer = Transfer { client, verb, to_pool, is_within_pool: to_pool == pool };
    if *recursive {
        transfer.tree(key, new_key, json).await
    } else {
        transfer.one(key, new_key, json).await
    }
}

impl Transfer<'_> {
    fn past(&self) -> &'static str {
        if self.verb == Verb::Copy { "copied" } else { "moved" }
    }

    async fn send(&self, key: &str, new_key: &str) -> Result<Object, regrow_client::Error> {
        match self.verb {
            Verb::Copy => self.client.copy(key, Some(self.to_pool), new_key).await,
            Verb::Move => self.client.rename(key, Some(self.to_pool), new_key).await,
        }
    }

    async fn one(&self, key: &str, new_key: &str, json: bool) -> Result<()> {
        // As with files, a name that ends in a slash is a folder to go into.
        let name = key.rsplit('/').next().filter(|_| new_key.ends_with('/')).unwrap_or_default();
        let object = match self.send(key, &format!("{new_key}{name}")).await {
            Ok(object) => object,
            Err(error) => {
                let is_a_folder = error.kind() == ErrorKind::NotFound
                    && self.client.stat(key).await.is_err()
                    && self
                        .client
                        .list(&folder(key), None)
                        .await
                        .is_ok_and(|page| !page.objects.is_empty());
                ensure!(!is_a_folder, "there is no object \"{key}\", but -r takes those under it");
                return Err(error.into());
            }
        };
        output::show(json, &object, |object| {
            format!(
                "{} {} to {} ({})",
                self.past(),
                Printable(key),
                Printable(&object.key),
                bytes(object.size)
            )
        })
    }

    async fn tree(&self, prefix: &str, new_prefix: &str, json: bool) -> Result<()> {
        let (from, to) = (&folder(prefix), &folder(new_prefix));
        // It would take its own results again, or replace objects that it has yet to take.
        let overlaps = self.is_within_pool && (from.starts_with(to) || to.starts_with(from));
        ensure!(
            !overlaps,
            "one of \"{from}\" and \"{to}\" is within the other, so nothing was {}. Go by way of a third prefix",
            self.past()
        );
        ensure!(
            !self.client.list(from, None).await?.objects.is_empty(),
            "no key starts with \"{from}\"; `regrow ls` shows what there is"
        );
        self.client.in_pool(self.to_pool).list(to, None).await?;

        let bar = output::styled(ProgressBar::no_length(), "{spinner} {pos} objects");
        let mut totals = Totals::default();
        let transfers = all_under(self.client, from).map_ok(|Object { key, .. }| async move {
            let sent = self.send(&key, &format!("{to}{}", &key[from.len()..])).await;
            Ok(sent.map(|object| object.size).context(key))
        });
        let at_once = if self.is_within_pool { MOST_REQUESTS } else { MOST_TRANSFERS };
        let outcome = transfers.try_buffer_unordered(at_once).try_for_each(|outcome| {
            bar.inc(1);
            std::future::ready(totals.add(outcome, &bar))
        });
        let outcome = outcome.await;
        bar.finish_and_clear();
        outcome.with_context(|| format!("{}, and stopped", totals.describe(self.past())))?;
        totals.conclude("object", self.past(), json)
    }
}
