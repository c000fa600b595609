//! `pool create`, `list` and `remove`.

use anyhow::Result;
use regrow_client::{Client, ErrorKind, Writes};
use regrow_codec::CodeSpec;
use regrow_types::{PoolName, Printable, tidy};
use serde_json::json;

use crate::{output, parse};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a pool, whose objects use their own code on the same nodes.
    Create {
        name: String,
        /// FAMILY:K+R, or K+R for all-node. `regrow code compare K+R` helps to choose.
        code: CodeSpec,
    },
    /// List the pools.
    List,
    /// Remove an empty pool.
    Remove { name: String },
}

/// The pool that `name` stands for: one of just that name if there is one, or else its tidy form.
pub async fn meant<'a>(client: &Client, name: &'a str) -> &'a str {
    if name == tidy(name) || tidy(name).is_empty() {
        return name;
    }
    // Every role that may use a pool may list its objects, and not every one may list the pools.
    match client.in_pool(name).list("", None).await {
        Err(error) if error.kind() == ErrorKind::NotFound => tidy(name),
        _ => name,
    }
}

pub fn describe_writes(writes: &Writes) -> String {
    let Ok(failures) = u64::try_from(writes.failures_survivable) else {
        return format!("puts fail, since {}", Printable(&writes.problem));
    };
    let zone = match writes.zone_loss_survivable {
        None => "",
        Some(true) => ", or the loss of a zone",
        Some(false) => ", and not the loss of a zone",
    };
    format!("puts survive {}{zone}", output::counted(failures, "more node failure"))
}

pub async fn run(command: Command, client: &Client, json: bool) -> Result<()> {
    match command {
        Command::Create { name, code } => {
            // A script that creates its pool at every run must not get a second, tidy one.
            let name = meant(client, &name).await;
            let is_taken = name != tidy(name) && !tidy(name).is_empty();
            let name: PoolName = if is_taken { name.parse()? } else { parse::name(name)? };
            let pool = client.create_pool(name.as_str(), &code.to_string()).await?;
            output::show(json, &pool, |_| {
                let created =
                    format!("created pool {name} with {code}, which needs {} nodes", code.n());
                match &pool.writes {
                    Some(writes) => format!("{created}\n{}", describe_writes(writes)),
                    None => created,
                }
            })
        }
        Command::List => {
            let pools = client.pools().await?;
            let mut table = output::table(&["POOL", "CODE", "OBJECTS"]);
            table.add_rows(pools.iter().map(|pool| {
                [
                    Printable(&pool.name).to_string(),
                    Printable(&pool.code).to_string(),
                    pool.objects.to_string(),
                ]
            }));
            output::show(json, &json!({ "pools": pools }), |_| table)
        }
        Command::Remove { name } => {
            let name = meant(client, &name).await;
            client.remove_pool(name).await?;
            output::show(json, &json!({ "name": name }), |_| {
                format!("removed pool {}", Printable(name))
            })
        }
    }
}
