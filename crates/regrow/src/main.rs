//! The `regrow` command: the two daemons, and a client for everything they offer.

mod bench;
mod catalog;
mod cluster;
mod code;
mod connection;
mod copy;
mod daemon;
mod database;
mod demo;
mod destination;
mod dev;
mod draft;
mod flight;
mod health;
mod jobs;
mod listing;
mod local;
mod objects;
mod output;
mod parse;
mod pool_name;
mod pools;
mod remove;
mod report;
mod s3;
mod secrets;
mod signals;
mod source;
mod totals;
mod tree;
mod variables;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use connection::Connection;
use signals::until_interrupted;

/// glibc's allocator gives each stripe's buffers back to the system, and faults them in again.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Erasure-coded storage that rebuilds a lost disk from 1/r of each survivor.
#[derive(Parser)]
#[command(
    name = "regrow",
    version,
    max_term_width = 100,
    after_help = "New here? Try `regrow demo`."
)]
struct Cli {
    /// Print one JSON document on standard output.
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Store, kill a node, repair, verify and compare, on real processes.
    Demo(demo::Arguments),
    /// Run a cluster on this machine until Ctrl-C.
    Dev(dev::Arguments),
    /// Run a coordinator.
    Coordinator(Box<daemon::CoordinatorArguments>),
    /// Run a storage node.
    Node(daemon::NodeArguments),
    #[command(flatten)]
    Client(ClientCommand),
    /// Save the catalog to a file, to move it between sled, PostgreSQL and etcd.
    #[command(subcommand)]
    Catalog(catalog::Command),
    /// Show what a code costs. Needs no cluster.
    #[command(subcommand)]
    Code(code::Command),
    /// Make a cluster's tokens and certificates. What exists is kept.
    Secrets {
        /// Gets the clients' tokens, the CA, and a subdirectory for each kind of daemon.
        directory: PathBuf,
        /// A name or address under which clients reach a coordinator, beside loopback.
        #[arg(long = "host", value_name = "HOST")]
        hosts: Vec<String>,
    },
    /// Check that a daemon on this host answers.
    Health(health::Arguments),
    /// Print completions for a shell.
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
enum ClientCommand {
    #[command(flatten)]
    Objects(objects::Command),
    #[command(flatten)]
    Cluster(cluster::Command),
    #[command(flatten)]
    Jobs(jobs::Command),
    /// Create, change, list and remove pools.
    #[command(subcommand)]
    Pool(pools::Command),
    /// Measure put, get, degraded get and repair on this cluster, in a pool of its own.
    Bench(bench::Arguments),
}

fn main() -> ExitCode {
    // A daemon reads its files later, so a SIGHUP this early needs no answer.
    if std::env::args_os().nth(1).is_some_and(|it| it == "coordinator" || it == "node") {
        signal_hook::flag::register(signal_hook::consts::SIGHUP, Default::default()).ok();
    }
    variables::tidy_up();
    let cli = Cli::parse();
    // The allocator keeps megabytes for each thread that has read columns, until that thread ends.
    // Work goes round all threads of the pool, so only a short patience lets any of them end.
    let patience = std::time::Duration::from_millis(50);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_keep_alive(patience)
        .build();
    let outcome = runtime.map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(run(cli));
        // A thread that is blocked on standard input must not keep the process alive.
        runtime.shutdown_timeout(std::time::Duration::from_millis(200));
        outcome
    });
    outcome.map_or_else(output::fail, |()| ExitCode::SUCCESS)
}

async fn run(Cli { json, connection, command }: Cli) -> Result<()> {
    match command {
        Command::Demo(arguments) => demo::run(arguments, json).await,
        Command::Dev(arguments) => dev::run(arguments).await,
        Command::Coordinator(arguments) => daemon::coordinator(*arguments).await,
        Command::Node(arguments) => daemon::node(arguments, &connection).await,
        Command::Client(command) => {
            let client = &connection.client()?;
            let outcome = match command {
                ClientCommand::Objects(command) => {
                    until_interrupted(objects::run(command, client, json)).await
                }
                ClientCommand::Cluster(command) => cluster::run(command, client, json).await,
                ClientCommand::Jobs(command) => jobs::run(command, client, json).await,
                ClientCommand::Pool(command) => pools::run(command, client, json).await,
                ClientCommand::Bench(arguments) => bench::run(arguments, client, json).await,
            };
            outcome.map_err(Connection::advise)
        }
        Command::Catalog(command) => catalog::run(command, &connection, json).await,
        Command::Code(command) => code::run(command, json),
        Command::Secrets { directory, hosts } => secrets::run(&directory, &hosts, json),
        Command::Health(arguments) => health::run(arguments).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "regrow", &mut script);
            output::print(String::from_utf8(script)?)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_of_the_daemons_has_a_variable() {
        let cli = Cli::command();
        cli.clone().debug_assert();
        for daemon in ["coordinator", "node"] {
            for flag in cli.find_subcommand(daemon).unwrap().get_arguments() {
                let expected =
                    format!("REGROW_{}", flag.get_long().unwrap().to_uppercase().replace('-', "_"));
                assert_eq!(flag.get_env(), Some(expected.as_ref()));
            }
        }
    }
}
