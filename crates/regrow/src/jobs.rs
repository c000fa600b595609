//! `repair`, `scrub`, `drain`, `rebalance`, `compact` and `rekey`: starting, following and steering jobs.

use anyhow::{Result, bail};
use clap::builder::NonEmptyStringValueParser;
use indicatif::ProgressBar;
use regrow_client::{Client, JobKind, JobState, Method, RepairOptions, Report};
use regrow_types::Printable;
use serde_json::json;

use crate::output::{self, bytes};
use crate::{parse, pool_name, report};

#[derive(clap::Args)]
pub struct Wait {
    /// Wait for the job, and exit 0 only if it leaves nothing undone.
    #[arg(long)]
    wait: bool,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Start, watch and steer repairs.
    #[command(subcommand)]
    Repair(Repair),
    /// Have every node verify its files now, and repair what they find.
    Scrub(Wait),
    /// Copy a node's columns elsewhere, so that it can be removed.
    Drain {
        node: String,
        #[command(flatten)]
        wait: Wait,
    },
    /// Even out the nodes, as after adding some.
    Rebalance(Wait),
    /// Wrap the key of every version with the first master key, so that the others can go.
    Rekey(Wait),
    /// Join small objects into packs and parts into full segments, and leave no deleted byte.
    Compact {
        /// Give up whatever a recovery may have missed. It is then gone for good.
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        wait: Wait,
    },
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum MethodFlag {
    /// The cheapest plan that the surviving columns allow.
    Auto,
    /// Always k whole columns, as Reed-Solomon would read.
    Decode,
}

#[derive(clap::Subcommand)]
pub enum Repair {
    /// Rebuild now, without waiting for silent nodes to be declared dead.
    Start {
        /// Only what this node has lost, or all it held if it is unreachable.
        #[arg(value_parser = NonEmptyStringValueParser::new())]
        node: Option<String>,
        #[arg(long, default_value = "auto", ignore_case = true)]
        method: MethodFlag,
        /// Only segments of this pool.
        #[arg(long)]
        pool: Option<String>,
        /// Rebuild the node's columns although they are intact, to measure what its loss would cost.
        #[arg(long, requires = "node")]
        drill: bool,
        #[command(flatten)]
        wait: Wait,
    },
    /// List the latest jobs of all kinds.
    List,
    /// Show a job's report.
    Show {
        id: u64,
        #[command(flatten)]
        wait: Wait,
    },
    /// Hold all jobs still.
    Pause,
    /// Let them go on.
    Resume,
    /// End a job. What it has finished stays.
    Cancel { id: u64 },
    /// Limit what all jobs together read from helpers, at once.
    Limit {
        /// As in 50MB/s, 400Mbit/s or none.
        #[arg(value_parser = parse::rate)]
        rate: u64,
    },
}

pub async fn run(command: Command, client: &Client, json: bool) -> Result<()> {
    let (started, wait) = match command {
        Command::Scrub(wait) => (client.start_scrub().await?, wait),
        Command::Drain { node, wait } => (client.start_drain(&node).await?, wait),
        Command::Rebalance(wait) => (client.start_rebalance().await?, wait),
        Command::Rekey(wait) => (client.start_rekey().await?, wait),
        Command::Compact { force, wait } => (client.start_compaction(force).await?, wait),
        Command::Repair(Repair::Start { node, method, pool, drill, wait }) => {
            let mut options = RepairOptions::default();
            options.drill = drill;
            options.node = node;
            options.method =
                if method == MethodFlag::Decode { Method::Decode } else { Method::Auto };
            if let Some(pool) = pool {
                options.pool = Some(pool_name::meant(client, &pool).await.to_owned());
            }
            (client.start_repair(options).await?, wait)
        }
        Command::Repair(Repair::Show { id, wait: wait @ Wait { wait: true } }) => {
            (client.job(id).await?, wait)
        }
        Command::Repair(Repair::Show { id, .. }) => {
            return output::show(json, &client.job(id).await?, report::describe);
        }
        Command::Repair(Repair::Cancel { id }) => {
            return output::show(json, &client.cancel_job(id).await?, report::describe);
        }
        Command::Repair(Repair::List) => {
            let jobs = client.jobs().await?;
            return output::show(json, &json!({ "repairs": jobs }), |_| report::list(&jobs));
        }
        Command::Repair(steer @ (Repair::Pause | Repair::Resume | Repair::Limit { .. })) => {
            let steering = match steer {
                Repair::Limit { rate } => client.set_limit(rate).await?,
                steer => client.set_paused(matches!(steer, Repair::Pause)).await?,
            };
            return output::show(json, &steering, |steering| {
                format!("repair is {}", report::steering(steering))
            });
        }
    };
    conclude(client, started, wait, json).await
}

/// Says that a job has started, or follows it to its end.
pub async fn conclude(
    client: &Client,
    started: Report,
    Wait { wait }: Wait,
    json: bool,
) -> Result<()> {
    if !wait {
        return output::show(json, &started, |job| {
            format!(
                "started {} {id}; `regrow repair show {id} --wait` follows it",
                report::noun(job.kind),
                id = job.id
            )
        });
    }
    let last = follow(client, started.id).await?;
    output::show(json, &last, report::describe)?;
    match (last.state, &last.node) {
        (JobState::Done, Some(node)) if last.kind == JobKind::Drain && !json => {
            output::print(format_args!("\nnode {} is drained, and safe to remove", Printable(node)))
        }
        (JobState::Done, _) if last.kind == JobKind::Rekey && !json => output::print(
            "\nOnly the first master key is needed now, but for exports of the catalog from before.",
        ),
        (JobState::Done, _) => Ok(()),
        (JobState::Cancelled, _) => bail!("the {} was cancelled", report::noun(last.kind)),
        _ => {
            let lost: String = last
                .lost_objects
                .iter()
                .take(10)
                .map(|name| format!("; {}", report::lost(name)))
                .collect();
            bail!(
                "the {} is incomplete: {}{lost}",
                report::noun(last.kind),
                last.problems.first().map_or("see its report", String::as_str)
            )
        }
    }
}

/// Shows a job's progress until it ends, and returns its final report.
pub async fn follow(client: &Client, id: u64) -> Result<Report> {
    let mut watch = client.watch_job(id);
    let bar = output::styled(ProgressBar::new(1), "{wide_bar} {bytes}/{total_bytes}  {msg}");
    loop {
        let report = watch.next().await?;
        if report.state.is_finished() {
            return Ok(report);
        }
        let done = report::written_bytes(&report);
        bar.set_length(done + report.remaining_bytes);
        bar.set_position(done);
        bar.set_message(match report.state {
            JobState::Running
                if report.kind == JobKind::Scrub && done + report.remaining_bytes == 0 =>
            {
                format!("verified {}", bytes(report.scrubbed_bytes))
            }
            JobState::Running
                if matches!(report.kind, JobKind::Compact | JobKind::Recode)
                    && report.remaining_bytes == 0 =>
            {
                "waiting for the old files to go".to_owned()
            }
            JobState::Running if report.kind == JobKind::Rekey => {
                format!("wrapped {} anew", output::counted(report.compacted_objects, "key"))
            }
            JobState::Running => report::pace(&report),
            state => state.to_string(),
        });
    }
}
