//! `pool create`, `list` and `remove`.

use anyhow::Result;
use regrow_client::Client;
use regrow_codec::CodeSpec;
use regrow_types::Printable;
use serde_json::json;

use crate::output;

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

pub async fn run(command: Command, client: &Client, json: bool) -> Result<()> {
    match command {
        Command::Create { name, code } => {
            let pool = client.create_pool(&name, &code.to_string()).await?;
            output::show(json, &pool, |_| {
                format!(
                    "created pool {} with {code}, which needs {} nodes",
                    Printable(&name),
                    code.n()
                )
            })
        }
        Command::List => {
            let (pools, mut table) =
                (client.pools().await?, output::table(&["POOL", "CODE", "OBJECTS"]));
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
            client.remove_pool(&name).await?;
            output::show(json, &json!({ "name": name }), |_| {
                format!("removed pool {}", Printable(&name))
            })
        }
    }
}
