//! `regrow dev`: a cluster to play with.

use std::io::{IsTerminal, stderr, stdin, stdout};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use regrow_codec::CodeSpec;
use regrow_transport::COORDINATOR_PORT;
use regrow_types::Printable;

use crate::local::LocalCluster;
use crate::parse::{HTTP_PORT, S3_PORT};
use crate::{output, parse, signals};

/// A terminal that closes may send its SIGHUP a moment before it is gone.
const CLOSING_TIME: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Arguments {
    /// The code of the pool `default`. It gets a node for each column, and a spare [default: all-node:6+2].
    #[arg(long)]
    code: Option<CodeSpec>,
    /// Keep the data here [default: a temporary directory, removed at the end].
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// The coordinator's address.
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7400", value_parser = parse::address::<COORDINATOR_PORT>)]
    listen: SocketAddr,
    /// The address of the status page and the coordinator's metrics.
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7480", value_parser = parse::address::<HTTP_PORT>)]
    http: SocketAddr,
    /// The address of its S3 port [default: 127.0.0.1:7500, or a free port if that is taken].
    #[arg(long, value_name = "ADDR", value_parser = parse::address::<S3_PORT>)]
    s3: Option<SocketAddr>,
    /// Let ACLs and policies make data public, and serve that without a signature.
    #[arg(long)]
    s3_public: bool,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let mut hangups = signals::hangups()?;
    let interruption = signals::interruption()?;
    let had_terminal = has_terminal();
    let serve = async {
        let mut cluster = start(arguments).await?;
        // SIGHUP asks for a reload, unless it says that nobody is left to press Ctrl-C.
        while hangups.recv().await.is_some() {
            cluster.reload()?;
            tokio::time::sleep(CLOSING_TIME).await;
            if had_terminal && !has_terminal() {
                break;
            }
        }
        Ok(())
    };
    tokio::select! {
        outcome = serve => outcome,
        () = interruption => Ok(()),
    }
}

fn has_terminal() -> bool {
    stdin().is_terminal() || stdout().is_terminal() || stderr().is_terminal()
}

fn default_s3_address() -> SocketAddr {
    let is_free = TcpListener::bind((Ipv4Addr::LOCALHOST, S3_PORT)).is_ok();
    (Ipv4Addr::LOCALHOST, if is_free { S3_PORT } else { 0 }).into()
}

async fn start(
    Arguments { code, data, listen, http, s3, s3_public }: Arguments,
) -> Result<LocalCluster> {
    let s3 = s3.unwrap_or_else(default_s3_address).to_string();
    let listen = listen.to_string();
    let code = code.map(|code| code.to_string());
    let http = http.to_string();
    let mut flags = vec!["--listen", &listen, "--http", &http, "--s3", &s3, "--dead-after", "10s"];
    flags.extend(code.iter().flat_map(|code| ["--code", code]));
    flags.extend(s3_public.then_some("--s3-public"));
    let mut cluster = LocalCluster::start(data.as_deref(), &flags).await?;

    // A directory from an earlier run has its own codes, whatever the flag says.
    let client = cluster.client()?;
    let mut widest = 0;
    let mut codes = Vec::new();
    for pool in client.pools().await? {
        widest = widest.max(pool.code.parse::<CodeSpec>()?.n());
        codes.push(format!("pool {} uses {}", Printable(&pool.name), pool.code));
    }
    let earlier =
        (1..).take_while(|number| cluster.root.join(format!("node{number}")).exists()).count();
    cluster.add_nodes(1..=earlier.max(widest + 1)).await?;

    let credentials = std::path::absolute(cluster.root.join("s3.credentials"))?;
    let mut table = output::table(&["DAEMON", "PROCESS"]);
    table.add_rows(cluster.processes().map(|(name, id)| [name.to_owned(), id.to_string()]));
    let warnings: String = client
        .status()
        .await?
        .warnings
        .iter()
        .map(|warning| format!("warning: {}\n", Printable(warning)))
        .collect();
    let fate = match data {
        Some(_) => "",
        None => "The data is discarded when the cluster stops. To keep it, pass --data DIR.\n",
    };
    output::print(format_args!(
        "A cluster is running at {}: {}.\nIts status page is at {}\nIts data and logs are in {}.\n{fate}{warnings}\n{table}\n\n\
         For S3: export AWS_ENDPOINT_URL={} AWS_SHARED_CREDENTIALS_FILE='{}'\n\n\
         In another terminal, try `regrow put FILE KEY` and `regrow status`. Kill a node's process, and\n\
         10 s later `regrow repair list` shows its repair. Ctrl-C stops the cluster.",
        cluster.url,
        codes.join(", "),
        cluster.web_url.as_deref().unwrap_or_default(),
        Printable(&cluster.root.to_string_lossy()),
        cluster.s3_url.as_deref().unwrap_or_default(),
        Printable(&credentials.to_string_lossy().replace('\'', r"'\''"))
    ))?;
    Ok(cluster)
}
