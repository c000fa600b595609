//! `regrow demo`: the same loss repaired twice, by Reed-Solomon and by an array code.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use regrow_client::{Client, JobState, NodeState, Report};
use regrow_codec::{CodeSpec, Family};
use serde_json::json;

use crate::local::LocalCluster;
use crate::output::{self, bytes};
use crate::source::Source;
use crate::{jobs, report, signals};

const GENERATED_MIB: usize = 64;
const KEY: &str = "demo";

#[derive(clap::Args)]
pub struct Arguments {
    /// What to store [default: 64 MiB of generated data].
    file: Option<PathBuf>,
    /// FAMILY:K+R, or K+R for all-node.
    #[arg(long, default_value = "all-node:6+2")]
    code: CodeSpec,
}

pub async fn run(arguments: Arguments, json: bool) -> Result<()> {
    let code = arguments.code;
    let (size, baseline, measured) = signals::until_interrupted(measure(arguments, json)).await?;
    let bound = (code.n() - 1) as f64 / code.r() as f64;
    if json {
        return output::print_json(
            &json!({ "code": code.to_string(), "size": size, "bound_ratio": bound, "repair": measured, "reed_solomon": baseline }),
        );
    }
    let mut table =
        output::table(&["", "REBUILT", "FROM HELPERS", "RATIO", "ON THE WIRE", "READ FROM DISK"]);
    for (name, report) in
        [(format!("rs:{}+{}", code.k(), code.r()), &baseline), (code.to_string(), &measured)]
    {
        let [rebuilt, payload, wire, disk] = [
            report.rebuilt_bytes,
            report.helper_payload_bytes,
            report.helper_wire_bytes,
            report.helper_disk_bytes,
        ]
        .map(bytes);
        table.add_row([
            name,
            rebuilt,
            payload,
            report::ratio(report.helper_payload_bytes, report),
            wire,
            disk,
        ]);
    }
    table.add_row(["the bound, (n−1)/r", "", "", &format!("{bound:.2}×")]);
    let share = 100.0 * measured.helper_wire_bytes as f64 / baseline.helper_wire_bytes as f64;
    output::print(format_args!(
        "\n{table}\n\nThe helpers of {code} sent {share:.0}% of the bytes that those of Reed-Solomon did."
    ))
}

async fn measure(Arguments { file, code }: Arguments, json: bool) -> Result<(u64, Report, Report)> {
    // Opened first, so that a wrong name fails before any process starts.
    let source = match &file {
        Some(path) => Some(Source::open(path).await?),
        None => None,
    };
    let flags = ["--listen", "127.0.0.1:0", "--dead-after", "2s", "--code", &code.to_string()];
    let cluster = LocalCluster::start(None, &flags).await?;
    let scratch = cluster.root.join("input");
    let input =
        tokio::task::spawn_blocking(move || prepare_input(file.zip(source), scratch)).await??;
    let size = fs::metadata(&input)?.len();
    ensure!(
        size > 0,
        "the file is empty, so there would be nothing to repair. Name another, or none"
    );
    let mut demo = Demo { client: cluster.client()?, cluster, input, nodes: code.n(), json };
    demo.cluster.add_nodes(1..=code.n()).await?;
    demo.say(format!(
        "Started a coordinator and {} storage nodes, each a process of its own.",
        code.n()
    ))?;

    let baseline_code = CodeSpec::new(Family::ReedSolomon, code.k(), code.r())?;
    demo.client.create_pool("baseline", &baseline_code.to_string()).await?;
    let baseline = demo.lose_and_repair("baseline", baseline_code).await?;
    demo.verify("baseline").await?;
    demo.say("  read it back: identical".to_owned())?;
    demo.client.in_pool("baseline").delete(KEY).await?;

    let measured = demo.lose_and_repair("default", code).await?;
    // With r other nodes gone, the object can be read only if the rebuilt columns are right.
    let spare = format!("node{}", demo.nodes);
    let up = demo
        .client
        .status()
        .await?
        .nodes
        .into_iter()
        .filter(|node| node.state == NodeState::Up && node.name != spare);
    for node in up.take(code.r()) {
        demo.cluster.kill(&node.name)?;
    }
    demo.verify("default").await?;
    demo.say(format!("  killed {} more nodes, so that the rebuilt columns are needed, and read it back: identical", code.r()))?;
    Ok((size, baseline, measured))
}

/// A file that can be read several times.
fn prepare_input(file: Option<(PathBuf, Source)>, scratch: PathBuf) -> Result<PathBuf> {
    match file {
        Some((path, _)) if path != Path::new("-") && path.is_file() => return Ok(path),
        Some((_, mut source)) => _ = io::copy(&mut source.file, &mut File::create_new(&scratch)?)?,
        None => {
            let mut file = File::create_new(&scratch)?;
            let mut block = vec![0; 1 << 20];
            for _ in 0..GENERATED_MIB {
                fastrand::fill(&mut block);
                file.write_all(&block)?;
            }
        }
    }
    Ok(scratch)
}

struct Demo {
    cluster: LocalCluster,
    client: Client,
    input: PathBuf,
    /// How many have been started.
    nodes: usize,
    json: bool,
}

impl Demo {
    fn say(&self, line: String) -> Result<()> {
        if self.json { Ok(()) } else { output::print(line) }
    }

    async fn lose_and_repair(&mut self, pool: &str, code: CodeSpec) -> Result<Report> {
        let client = self.client.in_pool(pool);
        let source = Source::open(&self.input).await?;
        let bar = output::progress(source.size);
        let stored = source.upload(&client, KEY, Default::default(), &bar).await?;
        drop(bar);
        self.say(format!("\n{code}\n  stored {}", bytes(stored.object.size)))?;
        self.nodes += 1;
        self.cluster.add_nodes([self.nodes]).await?;

        let stat = client.stat(KEY).await?;
        let victim = &stat
            .segments
            .first()
            .and_then(|segment| segment.columns.first())
            .context("the object has no columns")?
            .node;
        let earlier_jobs = client.jobs().await?.len();
        self.cluster.kill(victim)?;
        self.say(format!("  added a spare, and killed {victim}"))?;
        self.cluster
            .wait_for("the coordinator to notice", |status| {
                status
                    .nodes
                    .iter()
                    .any(|node| node.name == *victim && node.state == NodeState::Dead)
            })
            .await?;
        self.say("  the coordinator declared it dead".to_owned())?;

        for _ in 0..600 {
            if let jobs @ [latest, ..] = &client.jobs().await?[..]
                && jobs.len() > earlier_jobs
            {
                let report = jobs::follow(&client, latest.id).await?;
                ensure!(
                    report.state == JobState::Done,
                    "the repair failed: {}",
                    report.problems.join("; ")
                );
                self.say(format!(
                    "  it rebuilt {} on the spare from {} helpers in {:.1} s",
                    bytes(report.rebuilt_bytes),
                    report.helpers.len(),
                    report.seconds
                ))?;
                return Ok(report);
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        bail!("the coordinator did not start a repair")
    }

    async fn verify(&self, pool: &str) -> Result<()> {
        let mut download = self.client.in_pool(pool).get(KEY).await?;
        let mut original = File::open(&self.input)?;
        let mut expected = Vec::new();
        while let Some(piece) = download.chunk().await? {
            expected.resize(piece.len(), 0);
            original.read_exact(&mut expected)?;
            ensure!(piece == expected, "the object differs from the file");
        }
        ensure!(original.read(&mut [0])? == 0, "the object is shorter than the file");
        Ok(())
    }
}
