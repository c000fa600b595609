//! `pool create`, `set`, `list` and `remove`.

use anyhow::{Result, ensure};
use regrow_client::{Client, Pool, PoolOptions, Versioning, Writes};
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
        #[command(flatten)]
        protection: Protection,
    },
    /// Change a pool's protection, or its code.
    Set {
        name: String,
        /// FAMILY:K+R, or K+R for all-node. New puts use it at once, and a job rewrites what the pool holds.
        #[arg(long, required_unless_present_any = ["versioning", "quota", "encrypt"])]
        code: Option<CodeSpec>,
        #[command(flatten)]
        protection: Protection,
        #[command(flatten)]
        wait: Wait,
    },
    /// List the pools.
    List,
    /// Remove an empty pool.
    Remove { name: String },
}

#[derive(clap::Args)]
pub struct Protection {
    /// Keep what puts and deletes replace. Once it is on, it can only be suspended.
    #[arg(long, value_name = "STATE", ignore_case = true)]
    versioning: Option<VersioningFlag>,
    /// The most that all its versions may hold, or `off`.
    #[arg(long, value_name = "SIZE", value_parser = quota)]
    quota: Option<u64>,
    /// Encrypt all new data with the coordinator's master key. Without that key it cannot be read.
    #[arg(long, value_name = "STATE", ignore_case = true)]
    encrypt: Option<Switch>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum VersioningFlag {
    On,
    Suspended,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Switch {
    On,
    Off,
}

/// 0 stands for none.
fn quota(text: &str) -> Result<u64> {
    if tidy(text).eq_ignore_ascii_case("off") {
        return Ok(0);
    }
    let bytes = parse::size(text).map_err(anyhow::Error::msg)?;
    ensure!(bytes > 0, "a quota cannot be 0; `off` lifts it");
    Ok(bytes)
}

impl Protection {
    fn options(self) -> PoolOptions {
        let mut options = PoolOptions::default();
        options.versioning = self.versioning.map(|flag| match flag {
            VersioningFlag::On => Versioning::On,
            VersioningFlag::Suspended => Versioning::Suspended,
        });
        options.quota_bytes = self.quota;
        options.encrypt = self.encrypt.map(|flag| flag == Switch::On);
        options
    }
}

fn describe_protection(pool: &Pool) -> String {
    let traits = [
        (pool.versioning == Versioning::On, "versions"),
        (pool.versioning == Versioning::Suspended, "versions suspended"),
        (pool.object_lock, "locks"),
        (pool.lifecycle, "lifecycle"),
        (pool.encrypt, "encrypted"),
        (pool.public, "public"),
    ];
    let mut names = Vec::from_iter(traits.iter().filter(|it| it.0).map(|it| it.1.to_owned()));
    names.extend(pool.quota_bytes.map(|quota| format!("quota {}", output::bytes(quota))));
    if names.is_empty() { "none".to_owned() } else { names.join(", ") }
}

fn warn_of_key(options: &PoolOptions) {
    if options.encrypt == Some(true) {
        output::warn(
            "back up the coordinator's encryption.keys. Without them, nothing that is encrypted can be read",
        );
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
        Command::Create { name, code, protection } => {
            // A script that creates its pool at every run must not get a second, tidy one.
            let name = meant(client, &name).await;
            let is_taken = name != tidy(name) && !tidy(name).is_empty();
            let name: PoolName = if is_taken { name.parse()? } else { parse::name(name)? };
            let options = protection.options();
            let pool =
                client.create_pool_with(name.as_str(), &code.to_string(), options.clone()).await?;
            warn_of_key(&options);
            output::show(json, &pool, |_| {
                let created =
                    format!("created pool {name} with {code}, which needs {} nodes", code.n());
                match &pool.writes {
                    Some(writes) => format!("{created}\n{}", describe_writes(writes)),
                    None => created,
                }
            })
        }
        Command::Set { name, code, protection, wait } => {
            let name: PoolName = meant(client, &name).await.parse()?;
            let options = protection.options();
            if options != PoolOptions::default() {
                let pool = client.set_pool(name.as_str(), options.clone()).await?;
                warn_of_key(&options);
                let state =
                    format!("the protection of pool {name} is now: {}", describe_protection(&pool));
                if code.is_none() {
                    return output::show(json, &pool, |_| state);
                }
                output::note(state);
            }
            let code = code.expect("one of the flags is required");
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
            let mut table =
                output::table(&["POOL", "CODE", "OBJECTS", "SIZE", "ON DISK", "PROTECTION"]);
            table.add_rows(pools.iter().map(|pool| {
                [
                    Printable(&pool.name).to_string(),
                    Printable(&pool.code).to_string(),
                    pool.objects.to_string(),
                    output::bytes(pool.bytes),
                    output::bytes(pool.stored_bytes),
                    describe_protection(pool),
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
