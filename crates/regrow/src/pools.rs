//! `pool create`, `set`, `list` and `remove`.

use anyhow::Result;
use regrow_client::{Client, Writes};
use regrow_codec::CodeSpec;
use regrow_types::{PoolName, Printable, tidy};
use serde_json::json;

use crate::jobs::{self, Wait};
use crate::pool_name::meant;
use crate::{output, parse};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a pool, whose objects use their own code on the same nodes.
    Create {
        name: String,
        /// FAMILY:K+R, or K+R for all-node. `regrow code compare K+R` helps to choose.
        code: CodeSpec,
    },
    /// Change a pool's code. New puts use it at once, and a job rewrites what the pool holds.
    Set {
        name: String,
        /// FAMILY:K+R, or K+R for all-node.
        #[arg(long)]
        code: CodeSpec,
        #[command(flatten)]
        wait: Wait,
    },
    /// List the pools.
    List,
    /// Remove an empty pool.
    Remove { name: String },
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
        Command::Set { name, code, wait } => {
            let name: PoolName = meant(client, &name).await.parse()?;
            let old = client.pools().await?.into_iter().find(|pool| pool.name == name.as_str());
            let old_parity =
                old.and_then(|pool| pool.code.parse::<CodeSpec>().ok()).map(|it| it.r());
            let started = client.start_recode(name.as_str(), &code.to_string()).await?;
            if let Some(before) = old_parity.filter(|&before| before > code.r()) {
                let failures = output::counted(code.r() as u64, "node failure");
                output::warn(format_args!(
                    "pool {name} will survive {failures}, where it survived {before}"
                ));
            }
            jobs::conclude(client, started, wait, json).await
        }
        Command::List => {
            let pools = client.pools().await?;
            let mut table = output::table(&["POOL", "CODE", "OBJECTS", "SIZE", "ON DISK"]);
            table.add_rows(pools.iter().map(|pool| {
                [
                    Printable(&pool.name).to_string(),
                    Printable(&pool.code).to_string(),
                    pool.objects.to_string(),
                    output::bytes(pool.bytes),
                    output::bytes(pool.stored_bytes),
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
