//! Starts the two daemons, and sets up their logs.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use clap::builder::BoolishValueParser;
use regrow_codec::CodeSpec;
use regrow_coordinator::{Coordinator, KeyFile};
use regrow_node::Node;
use regrow_transport::{COORDINATOR_PORT, MASTER_KEYS_FILE, Secrets, Security, Url};
use regrow_types::{NodeName, Zone, limits};

use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::connection::Connection;
use crate::database::DatabaseArguments;
use crate::parse::{HTTP_PORT, NODE_PORT};
use crate::s3::S3Arguments;
use crate::signals::{hangups, interruption, reload_at};
use crate::{output, parse};

const COORDINATOR_ADDRESS: &str = "127.0.0.1:7400";
const NODE_ADDRESS: &str = "127.0.0.1:7401";
/// Starts the line that a daemon prints on standard output, once it takes calls.
pub const LISTENING: &str = "listening on ";
/// Starts a second line, if it has `--http`.
pub const SERVING: &str = "serving ";
/// Starts the last line, if it has `--s3`.
pub const S3_AT: &str = "S3 at ";

#[derive(clap::Args)]
struct Common {
    /// Where it keeps its files.
    #[arg(long, env = "REGROW_DATA", value_name = "DIR")]
    data: PathBuf,
    /// Serve /metrics here, and on a coordinator the status page [default: no HTTP port].
    #[arg(long, env = "REGROW_HTTP", value_name = "ADDR", value_parser = parse::address::<HTTP_PORT>)]
    http: Option<SocketAddr>,
    /// The group of hosts that may fail together with this one: a rack, or a site.
    #[arg(long, env = "REGROW_ZONE", default_value = "", hide_default_value = true, value_parser = parse::name::<Zone>)]
    zone: Zone,
    /// Its tokens and certificates, as `regrow secrets` makes them. SIGHUP reads them again.
    #[arg(long, env = "REGROW_SECRETS", value_name = "DIR")]
    secrets: Option<PathBuf>,
    /// Listen beyond loopback without tokens. Anyone who can connect can then read and delete data.
    #[arg(long, env = "REGROW_INSECURE", value_parser = BoolishValueParser::new())]
    insecure: bool,
    /// What to log: error, warn, info or debug, or a filter like `info,regrow_node=debug`.
    #[arg(long, env = "REGROW_LOG", value_name = "FILTER", default_value = "info", value_parser = parse::log_filter)]
    log: String,
    #[arg(
        long,
        env = "REGROW_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text",
        ignore_case = true
    )]
    log_format: LogFormat,
    /// Stop when standard input ends, so that it cannot outlive the program that started it.
    #[arg(long, env = "REGROW_EXIT_WITH_STDIN", hide = true, value_parser = BoolishValueParser::new())]
    exit_with_stdin: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Mode {
    Auto,
    Manual,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Rebuilder {
    Coordinator,
    Target,
}

#[derive(clap::Args)]
pub struct CoordinatorArguments {
    /// The address of its gRPC port.
    #[arg(long, env = "REGROW_LISTEN", value_name = "ADDR", default_value = COORDINATOR_ADDRESS, value_parser = parse::address::<COORDINATOR_PORT>)]
    listen: SocketAddr,
    /// The code of the pool `default`, at first start [default: all-node:6+2].
    #[arg(long, env = "REGROW_CODE")]
    code: Option<CodeSpec>,
    /// How long a node may be silent before its columns are rebuilt.
    #[arg(long, env = "REGROW_DEAD_AFTER", value_name = "TIME", default_value = "10m", value_parser = parse::duration)]
    dead_after: Duration,
    /// Whether repairs start by themselves.
    #[arg(
        long,
        env = "REGROW_REPAIR",
        value_name = "MODE",
        default_value = "auto",
        ignore_case = true
    )]
    repair: Mode,
    /// Whether compactions start by themselves.
    #[arg(
        long,
        env = "REGROW_COMPACT",
        value_name = "MODE",
        default_value = "auto",
        ignore_case = true
    )]
    compact: Mode,
    /// The most small puts, or deletes, that share their writes. For tests.
    #[arg(long, env = "REGROW_BATCH_OBJECTS", hide = true, default_value = "256", value_parser = clap::value_parser!(u16).range(1..=1024))]
    batch_objects: u16,
    /// Who gathers the fragments. The coordinator stands in for a target that cannot reach them.
    #[arg(
        long,
        env = "REGROW_REBUILD_ON",
        value_name = "WHO",
        default_value = "target",
        ignore_case = true
    )]
    rebuild_on: Rebuilder,
    /// How long the columns of a deleted or overwritten object stay. A running get keeps them longer.
    #[arg(long, env = "REGROW_DELETE_GRACE", value_name = "TIME", default_value = "15s", value_parser = parse::duration)]
    delete_grace: Duration,
    /// The object data in a new segment, up to 256MiB. It is cut to whole stripes, and at least one.
    #[arg(long, env = "REGROW_SEGMENT_SIZE", value_name = "SIZE", default_value = "256MiB", value_parser = parse::segment_size)]
    segment_size: u64,
    /// Settled segments of this size get the wide layout [default: from where their code gains by it].
    #[arg(long, env = "REGROW_WIDE_FROM", value_name = "SIZE", value_parser = parse::size)]
    wide_from: Option<u64>,
    /// The memory for the buffers of puts and gets.
    #[arg(long, env = "REGROW_MEMORY", value_name = "SIZE", default_value = "320MiB", value_parser = parse::room)]
    memory: u64,
    /// An upload in parts is aborted when no part has arrived for this long.
    #[arg(long, env = "REGROW_UPLOAD_EXPIRY", value_name = "TIME", default_value = "7d", value_parser = parse::duration)]
    upload_expiry: Duration,
    /// A transfer is ended when its client has sent or taken nothing for this long.
    #[arg(long, env = "REGROW_STALL_TIMEOUT", value_name = "TIME", default_value = "10m", value_parser = parse::duration)]
    stall_timeout: Duration,
    /// The master keys, as lines of `NAME KEY`. SIGHUP reads it again [default: encryption.keys in --secrets].
    #[arg(long, env = "REGROW_ENCRYPTION_KEYS", value_name = "FILE")]
    encryption_keys: Option<PathBuf>,
    /// Write a line of JSON here for each request. SIGHUP opens it again.
    #[arg(long, env = "REGROW_ACCESS_LOG", value_name = "FILE")]
    access_log: Option<PathBuf>,
    /// The length of a day in lifecycle rules, for tests. It never shortens a lock.
    #[arg(long, env = "REGROW_LIFECYCLE_DAY", value_name = "TIME", default_value = "1d", value_parser = parse::duration)]
    lifecycle_day: Duration,
    /// Let locks end and objects expire by this clock, even if it has jumped ahead.
    #[arg(long, env = "REGROW_TRUST_CLOCK", value_parser = BoolishValueParser::new())]
    trust_clock: bool,
    #[command(flatten)]
    s3: S3Arguments,
    #[command(flatten)]
    database: DatabaseArguments,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct NodeArguments {
    /// Its name in the cluster. A new disk under an old name is filled with what the old one held.
    #[arg(long, env = "REGROW_NAME", value_parser = parse::name::<NodeName>)]
    name: NodeName,
    /// The address of its gRPC port.
    #[arg(long, env = "REGROW_LISTEN", value_name = "ADDR", default_value = NODE_ADDRESS, value_parser = parse::address::<NODE_PORT>)]
    listen: SocketAddr,
    /// Where other daemons reach it [default: its --listen, or the address that its heartbeats come from].
    #[arg(long, env = "REGROW_ADVERTISE", value_name = "URL")]
    advertise: Option<String>,
    /// The most that it may store [default: what the file system has].
    #[arg(long, env = "REGROW_CAPACITY", value_name = "SIZE", value_parser = parse::room)]
    capacity: Option<u64>,
    /// How fast the background scrub reads. `off` turns it off.
    #[arg(long, env = "REGROW_SCRUB_RATE", value_name = "RATE", default_value = "20MB/s", value_parser = parse::scrub_rate)]
    scrub_rate: u64,
    /// The time from the end of one background scrub to the start of the next.
    #[arg(long, env = "REGROW_SCRUB_INTERVAL", value_name = "TIME", default_value = "7d", value_parser = parse::duration)]
    scrub_interval: Duration,
    #[command(flatten)]
    common: Common,
}

pub fn load_secrets(directory: Option<&Path>) -> Result<Secrets> {
    Ok(directory.map(Secrets::load).transpose()?.unwrap_or_default())
}

/// This holds whatever `--log` says.
fn may_be_logged(event: &tracing::Metadata) -> bool {
    match event.target().split("::").next() {
        // It logs whole requests, and a presigned URL is a secret.
        Some("s3s") => false,
        // It tells of its details even while a thread ends, and logging then aborts the process.
        Some("sled") => *event.level() <= tracing::Level::INFO,
        _ => true,
    }
}

impl Common {
    /// Sets the process up. The token is cancelled when the daemon is to stop.
    fn start(&self) -> Result<(Security, CancellationToken)> {
        let logs = tracing_subscriber::fmt()
            .with_env_filter(EnvFilter::try_new(&self.log)?)
            .with_writer(std::io::stderr)
            .log_internal_errors(false);
        let discreet = filter_fn(may_be_logged);
        match self.log_format {
            LogFormat::Text => {
                logs.with_ansi(std::io::stderr().is_terminal()).finish().with(discreet).init()
            }
            LogFormat::Json => logs.json().finish().with(discreet).init(),
        }

        let stop = CancellationToken::new();
        let interruption = interruption()?;
        let on_signal = stop.clone();
        tokio::spawn(async move {
            interruption.await;
            tracing::info!("stopping");
            on_signal.cancel();
        });
        if self.exit_with_stdin {
            let on_end = stop.clone().drop_guard();
            std::thread::spawn(move || {
                (std::io::copy(&mut std::io::stdin(), &mut std::io::sink()).ok(), drop(on_end))
            });
        }
        Ok((
            Security { secrets: load_secrets(self.secrets.as_deref())?, insecure: self.insecure },
            stop,
        ))
    }
}

fn announce(address: SocketAddr, web_url: Option<&str>, s3_url: Option<&str>) {
    let s3 = s3_url.map(|url| format!("\n{S3_AT}{url}")).unwrap_or_default();
    let web = web_url.map(|url| format!("\n{SERVING}{url}")).unwrap_or_default();
    // A daemon runs on even if nobody reads its output.
    output::print(format_args!("{LISTENING}{address}{web}{s3}")).ok();
}

pub async fn coordinator(arguments: CoordinatorArguments) -> Result<()> {
    let hangups = hangups()?;
    let CoordinatorArguments {
        listen,
        code,
        dead_after,
        repair,
        compact,
        batch_objects,
        rebuild_on,
        delete_grace,
        segment_size,
        wide_from,
        memory,
        upload_expiry,
        stall_timeout,
        encryption_keys,
        access_log,
        lifecycle_day,
        trust_clock,
        s3,
        database,
        common,
    } = arguments;
    ensure!(!upload_expiry.is_zero(), "--upload-expiry cannot be 0");
    ensure!(!stall_timeout.is_zero(), "--stall-timeout cannot be 0");
    ensure!(
        (1..=limits::SEGMENT_BYTES).contains(&segment_size),
        "--segment-size must be at most 256MiB, and not 0"
    );
    let (security, stop) = common.start()?;
    let usual = common.secrets.as_ref().map(|secrets| secrets.join(MASTER_KEYS_FILE));
    let is_required = encryption_keys.is_some();
    let config = regrow_coordinator::Config {
        key_file: encryption_keys.or(usual).map(|path| KeyFile { path, is_required }),
        access_log,
        data: common.data,
        catalog: database.load()?,
        s3: s3.load(common.secrets.as_deref())?,
        listen,
        http: common.http,
        zone: common.zone,
        code,
        dead_after,
        settings: regrow_coordinator::Settings {
            automatic_repair: repair == Mode::Auto,
            rebuild_on_target: rebuild_on == Rebuilder::Target,
            delete_grace,
            segment_bytes: segment_size,
            wide_from_bytes: wide_from,
            memory_bytes: memory,
            automatic_compaction: compact == Mode::Auto,
            batch_objects: batch_objects.into(),
            upload_expiry,
            stall_timeout,
            lifecycle_day,
            trusts_clock: trust_clock,
        },
        security,
    };
    let coordinator = Coordinator::open(config).await?;
    let credentials = coordinator.credentials();
    reload_at(hangups, move || credentials.reload());
    announce(coordinator.address(), coordinator.web_url(), coordinator.s3_url());
    Ok(coordinator.run(stop).await?)
}

pub async fn node(arguments: NodeArguments, connection: &Connection) -> Result<()> {
    let hangups = hangups()?;
    let NodeArguments { name, listen, advertise, capacity, scrub_rate, scrub_interval, common } =
        arguments;
    let advertise = advertise.map(|url| match listen.port() {
        0 => url.parse(),
        port => Url::with_default_port(&url, port),
    });
    let advertise = advertise.transpose().context("--advertise")?;
    let (security, stop) = common.start()?;
    let secrets = security.secrets.clone();
    reload_at(hangups, move || secrets.reload());
    let config = regrow_node::Config {
        data: common.data,
        name,
        zone: common.zone,
        listen,
        http: common.http,
        advertise,
        coordinators: connection.coordinators(),
        capacity_bytes: capacity,
        scrub_bytes_per_second: scrub_rate,
        scrub_interval,
        security,
    };
    let node = Node::open(config).await?;
    announce(node.address(), node.web_url(), None);
    Ok(node.run(stop).await?)
}
