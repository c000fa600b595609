//! Measures whole clusters of real processes. docs/performance.md gives the method.
//!
//! `cargo bench --bench cluster -- [NAME]...` runs the benchmarks whose names contain a NAME. Each
//! prints a line for each figure. They need Linux, and `disks`, `limited`, `degraded`, `packed` and `spread` need
//! root. `trees`, `lone` and `release` need `REGROW_RELEASE_BINARY`.
//! `spread`, `catalog` and `failover` need the feature `etcd`.

mod bare;
mod clients;
mod disks;
mod failover;
mod footprint;
mod network;
mod packs;
#[path = "../pairs.rs"]
mod pairs;
mod protection;
mod repair;
mod scaling;
mod trace;
mod transfer;
#[path = "../volumes.rs"]
#[expect(dead_code, reason = "the other benchmark uses the rest")]
mod volumes;

use regrow_harness::Setup;

use self::pairs::{Pairs, median};

/// The bare stream gets the same as the daemons.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const BINARY: &str = env!("CARGO_BIN_EXE_regrow");
const MIB: usize = 1 << 20;
const TMPFS: &str = "/dev/shm";

fn setup(code: &str) -> Setup {
    Setup::new(BINARY, code)
}

/// Prints how many times faster ours was than the baseline. `time` gets whether to run ours.
async fn paired(what: &str, count: usize, mut time: impl AsyncFnMut(bool) -> f64) {
    let [seconds] = Pairs::measure(count, async |ours| [time(ours).await]).await;
    print(what, &seconds);
}

fn print(what: &str, seconds: &Pairs) {
    let count = seconds.0.len();
    let [least, ratio, most] = seconds.ratios();
    let [ours, baseline] = seconds.medians();
    println!(
        "{what}: {ratio:.2}x ({least:.2} to {most:.2} in {count} pairs; {ours:.2} s against {baseline:.2} s)"
    );
}

#[tokio::main]
async fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [bare::SERVE] => return bare::serve().await,
        [network::INSIDE, name] => {
            network::start_loopback();
            return match *name {
                "limited" => repair::limited().await,
                "degraded" => repair::degraded().await,
                "packed" => packs::repair_traffic().await,
                _ => scaling::rebuilding_on_targets().await,
            };
        }
        _ => {}
    }
    let names: Vec<&String> =
        arguments.iter().filter(|argument| !argument.starts_with('-')).collect();
    let wanted = |name: &str| names.is_empty() || names.iter().any(|part| name.contains(*part));
    if wanted("transfer") {
        transfer::against_a_bare_stream().await;
    }
    if wanted("release-large") {
        clients::against_the_release(false).await;
    }
    if wanted("release-small") {
        clients::against_the_release(true).await;
    }
    if wanted("slow-s3") {
        clients::slow(true).await;
    }
    if wanted("slow-grpc") {
        clients::slow(false).await;
    }
    if wanted("stalled") {
        clients::stalled().await;
    }
    if wanted("encryption") {
        protection::encryption().await;
    }
    if wanted("versions") {
        protection::listings().await;
    }
    if wanted("loopback") {
        repair::on_loopback().await;
    }
    if wanted("limited") {
        network::enter("limited");
    }
    if wanted("degraded") {
        network::enter("degraded");
    }
    if wanted("trees") {
        packs::trees().await;
    }
    if wanted("lone") {
        packs::lone_and_large().await;
    }
    if wanted("packed") {
        packs::repair_time().await;
        network::enter("packed");
    }
    if wanted("disks-models") {
        disks::by_the_models().await;
    }
    if wanted("disks-clock") {
        disks::by_the_clock().await;
    }
    if wanted("memory") {
        footprint::peak_memory().await;
    }
    if wanted("count") {
        footprint::object_count().await;
    }
    if wanted("size") {
        footprint::object_size().await;
    }
    if wanted("spread") {
        network::enter("spread");
    }
    if wanted("catalog") {
        scaling::catalog_size().await;
    }
    if wanted("failover") {
        failover::outages().await;
    }
}
