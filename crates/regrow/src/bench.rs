//! `regrow bench`: measures a live cluster, in a pool of its own that it removes afterwards.
//!
//! No node is stopped. The degraded get decodes around a node, and the repairs are drills.

use std::ffi::OsStr;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use clap::builder::TypedValueParser;
use clap::parser::ValueSource;
use futures::{StreamExt, TryStreamExt, stream};
use regrow_client::{Client, JobState, Method, PutOptions, RepairOptions, Report};
use regrow_codec::CodeSpec;
use regrow_types::Printable;
use serde::Serialize;

use crate::flight::{self, MOST_REQUESTS};
use crate::output::{self, bytes, counted};
use crate::{jobs, listing, parse, report, signals};

const BLOCK_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct Arguments {
    /// FAMILY:K+R, or K+R for all-node [default: that of the pool `default`].
    #[arg(long)]
    code: Option<CodeSpec>,
    /// The size of each object.
    #[arg(long, default_value = "64MiB", value_parser = parse::size)]
    size: u64,
    /// How many objects to store.
    #[arg(long, default_value = "16", value_parser = clap::value_parser!(u32).range(1..))]
    objects: u32,
    /// How many to transfer at once. Unless it is given, up to 256 are if they are under 1 MiB.
    #[arg(long, default_value = "4", value_parser = ParallelParser)]
    parallel: Parallel,
}

#[derive(Clone, Copy)]
struct Parallel {
    count: usize,
    is_default: bool,
}

#[derive(Clone)]
struct ParallelParser;

impl TypedValueParser for ParallelParser {
    type Value = Parallel;

    fn parse_ref(
        &self,
        command: &clap::Command,
        flag: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<Parallel, clap::Error> {
        let count = clap::value_parser!(u16)
            .range(1..=MOST_REQUESTS as i64)
            .parse_ref(command, flag, value)?;
        Ok(Parallel { count: count.into(), is_default: false })
    }

    fn parse_ref_(
        &self,
        command: &clap::Command,
        flag: Option<&clap::Arg>,
        value: &OsStr,
        source: ValueSource,
    ) -> Result<Parallel, clap::Error> {
        let given = self.parse_ref(command, flag, value)?;
        Ok(Parallel { is_default: source == ValueSource::DefaultValue, ..given })
    }
}

#[derive(Serialize)]
struct Transfer {
    bytes: u64,
    seconds: f64,
}

#[derive(Serialize)]
struct Results {
    code: String,
    /// The node that the degraded get avoided, and whose columns were rebuilt.
    node: String,
    put: Transfer,
    get: Transfer,
    degraded_get: Transfer,
    repair: Report,
    decode_repair: Report,
}

pub async fn run(arguments: Arguments, client: &Client, json: bool) -> Result<()> {
    ensure!(arguments.size > 0, "--size must not be 0");
    let code = match arguments.code {
        Some(code) => code.to_string(),
        None => {
            client
                .pools()
                .await?
                .into_iter()
                .find(|pool| pool.name == "default")
                .context("there is no pool default; give --code")?
                .code
        }
    };
    ensure!(
        !client.status().await?.steering.paused,
        "repair is paused, so it cannot be measured. Run `regrow repair resume` first"
    );
    let pool = format!("bench-{:08x}", fastrand::u32(..));
    // Signals are caught from here on, so that the pool is never left behind.
    let interruption = signals::interruption()?;
    client.create_pool(&pool, &code).await?;
    let mut bench = Bench { client: client.in_pool(&pool), pool: &pool, arguments, job: None };
    let results = tokio::select! {
        results = bench.measure(code) => results,
        () = interruption => Err(output::Interrupted.into()),
    };
    let cleaned = signals::until_interrupted(bench.clean_up()).await;
    let cleaned = cleaned.with_context(|| format!("pool {pool} is left behind: remove its objects, and then run `regrow pool remove {pool}`"));
    cleaned.and(output::show(json, &results?, describe))
}

struct Bench<'a> {
    client: Client,
    pool: &'a str,
    arguments: Arguments,
    /// The latest drill.
    job: Option<u64>,
}

impl Bench<'_> {
    async fn measure(&mut self, code: String) -> Result<Results> {
        let mut block = vec![0; BLOCK_BYTES as usize];
        fastrand::fill(&mut block);
        let block = Bytes::from(block);
        let size = self.arguments.size;
        let client = &self.client;
        let put = self.transfer("put", size, async |key| {
            let lengths = (0..size)
                .step_by(BLOCK_BYTES as usize)
                .map(|start| BLOCK_BYTES.min(size - start) as usize);
            let mut options = PutOptions::default();
            options.size = Some(size);
            Ok(client
                .put(&key, stream::iter(lengths.map(|length| Ok(block.slice(..length)))), options)
                .await
                .map(drop)?)
        });
        let put = put.await?;

        let stat = client.stat("0").await?;
        let node = stat
            .segments
            .first()
            .and_then(|segment| segment.columns.first())
            .context("an object has no columns")?
            .node
            .clone();
        // The client verifies each object against its checksum.
        let read = async |key: String, avoid: &str| {
            let mut download = client.get_around(&key, avoid).await?;
            while download.chunk().await?.is_some() {}
            Ok(())
        };
        let get = self
            .transfer("get", flight::weight_of_a_get(size), async |key| read(key, "").await)
            .await?;
        let degraded_get = self
            .transfer("degraded get", flight::weight_of_a_get(size), async |key| {
                read(key, &node).await
            })
            .await?;
        let repair = self.drill(&node, Method::Auto).await?;
        let decode_repair = self.drill(&node, Method::Decode).await?;
        Ok(Results { code, node, put, get, degraded_get, repair, decode_repair })
    }

    async fn transfer(
        &self,
        what: &'static str,
        weight: u64,
        one: impl AsyncFn(String) -> Result<()>,
    ) -> Result<Transfer> {
        let Arguments { size, objects, parallel, .. } = self.arguments;
        let is_raised = parallel.is_default && size < BLOCK_BYTES;
        let parallel = if is_raised { flight::requests_of(weight) } else { parallel.count };
        let bytes = size.saturating_mul(objects.into());
        let bar = output::styled(
            indicatif::ProgressBar::new(bytes),
            "{msg} {wide_bar} {bytes}/{total_bytes}",
        )
        .with_message(what);
        let started = Instant::now();
        let transfers = stream::iter(0..objects)
            .map(|number| one(number.to_string()))
            .buffer_unordered(parallel);
        transfers.inspect(|_| bar.inc(size)).try_collect::<()>().await?;
        Ok(Transfer { bytes, seconds: started.elapsed().as_secs_f64() })
    }

    async fn drill(&mut self, node: &str, method: Method) -> Result<Report> {
        let mut options = RepairOptions::default();
        options.node = Some(node.to_owned());
        options.pool = Some(self.pool.to_owned());
        options.method = method;
        options.drill = true;
        let id = *self.job.insert(self.client.start_repair(options).await?.id);
        let report = jobs::follow(&self.client, id).await?;
        ensure!(
            report.state == JobState::Done,
            "the repair ended as {}: {}",
            report.state,
            report.problems.join("; ")
        );
        Ok(report)
    }

    async fn clean_up(&self) -> Result<()> {
        if let Some(id) = self.job {
            self.client.cancel_job(id).await?;
        }
        // A put that was interrupted after its last byte may commit at any moment.
        let mut tries = 0..3;
        loop {
            listing::all_under(&self.client, "")
                .try_for_each_concurrent(MOST_REQUESTS, async |object| {
                    Ok(self.client.delete(&object.key).await?)
                })
                .await?;
            match self.client.remove_pool(self.pool).await {
                Err(_) if tries.next().is_some() => {}
                outcome => return Ok(outcome?),
            }
        }
    }
}

fn describe(results: &Results) -> String {
    let mut table = output::table(&["", "BYTES", "TIME", "SPEED", "FROM HELPERS", "RATIO"]);
    let row = |name: &str, count: u64, seconds: f64| {
        vec![
            name.to_owned(),
            bytes(count),
            format!("{seconds:.2} s"),
            format!("{}/s", bytes((count as f64 / seconds) as u64)),
        ]
    };
    for (name, transfer) in
        [("put", &results.put), ("get", &results.get), ("degraded get", &results.degraded_get)]
    {
        table.add_row(row(name, transfer.bytes, transfer.seconds));
    }
    for (name, job) in
        [("repair", &results.repair), ("repair from k columns", &results.decode_repair)]
    {
        table.add_row(
            [
                row(name, job.rebuilt_bytes, job.seconds),
                vec![bytes(job.helper_payload_bytes), report::ratio(job.helper_payload_bytes, job)],
            ]
            .concat(),
        );
    }
    let code = Printable(&results.code);
    let node = Printable(&results.node);
    let columns = counted(results.repair.columns_rebuilt, "column");
    format!(
        "{table}\n\nThe code was {code}. The degraded get went around {node}, and each repair rebuilt its {columns}."
    )
}
