//! `health`: the check that a container or a service manager runs.

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use clap::ValueEnum;
use regrow_transport::{COORDINATOR_PORT, Daemon, Url};

use crate::daemon::load_secrets;
use crate::parse::{self, NODE_PORT};

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    Coordinator,
    Node,
}

#[derive(clap::Args)]
pub struct Arguments {
    daemon: Kind,
    /// Its own --listen.
    #[arg(long, env = "REGROW_LISTEN", value_name = "ADDR", default_value = "127.0.0.1")]
    listen: String,
    /// Its own --secrets.
    #[arg(long, env = "REGROW_SECRETS", value_name = "DIR")]
    secrets: Option<PathBuf>,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let listen = &arguments.listen;
    let (daemon, address) = match arguments.daemon {
        Kind::Coordinator => (Daemon::Coordinator, parse::address::<COORDINATOR_PORT>(listen)),
        Kind::Node => (Daemon::Node, parse::address::<NODE_PORT>(listen)),
    };
    let address = address.map_err(|cause| anyhow!("--listen {listen}: {cause}"))?;
    let url: Url = address.to_string().parse()?;
    let dialer =
        regrow_transport::Dialer::daemon(&load_secrets(arguments.secrets.as_deref())?, daemon);
    let url = url.with_wildcard_as([127, 0, 0, 1].into());
    let answer = regrow_transport::check_health(dialer.channel(&url, Default::default())?).await;
    let serving = answer.map_err(|cause| anyhow!("no healthy daemon at {url}: {cause}"))?;
    ensure!(
        serving,
        "the coordinator at {url} is out of touch with its database or with most nodes"
    );
    Ok(())
}
