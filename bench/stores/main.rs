//! Gives Regrow and other stores the same data through one S3 client, and prints a line of CSV for
//! each comparison. docs/performance.md gives the method.

mod ceph;
mod chart;
mod client;
mod compare;
mod disks;
mod minio;
mod namespace;
#[path = "../pairs.rs"]
mod pairs;
mod regrow;
mod seaweedfs;
mod store;
#[path = "../volumes.rs"]
mod volumes;
mod workload;

use std::process::ExitCode;

use self::ceph::{Ceph, Plugin};
use self::minio::MinIo;
use self::regrow::Regrow;
use self::seaweedfs::SeaweedFs;
use self::store::{CodedStore, Shape, Store};
use self::workload::Workload;

const USAGE: &str = "\
usage: cargo bench --bench stores -- [WORD]...   run the cases that have every word as a field,
                                                 such as: ceph-clay 6+2 small
       cargo bench --bench stores -- chart       turn results on standard input into an SVG chart";

const PEERS: [&str; 4] = ["minio", "ceph-clay", "ceph-rs", "seaweedfs"];
const CASES: [(Shape, Workload); 3] = [
    (Shape { k: 6, r: 2 }, Workload::LARGE),
    (Shape { k: 10, r: 4 }, Workload::LARGE),
    (Shape { k: 6, r: 2 }, Workload::SMALL),
];

fn main() -> ExitCode {
    let words: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let outcome = if words == ["chart"] {
        let results = std::io::read_to_string(std::io::stdin());
        let svg = results.map_err(|error| error.to_string()).and_then(|it| chart::draw(&it));
        svg.map(|svg| print!("{svg}"))
    } else {
        namespace::enter().and_then(|()| run(&words))
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(reason) => {
            eprintln!("{reason}\n{USAGE}");
            ExitCode::FAILURE
        }
    }
}

/// The client has one thread, so that the stores get the rest of the machine.
#[tokio::main(flavor = "current_thread")]
async fn run(words: &[String]) -> Result<(), String> {
    let mut cases = Vec::new();
    for peer in PEERS {
        for (shape, workload) in CASES {
            let fields = [peer, &shape.to_string(), workload.name];
            if words.iter().all(|word| fields.contains(&word.as_str())) {
                cases.push((fields.join(","), peer, shape, workload));
            }
        }
    }
    if cases.is_empty() {
        return Err("no case matches".to_owned());
    }
    println!("{}", compare::HEADER);
    for (case, peer, shape, workload) in cases {
        let mut ours = Regrow::start(shape).await;
        let unit_bytes = workload.ceph_stripe_unit_bytes;
        let mut theirs: Box<dyn CodedStore> = match peer {
            "minio" => Box::new(MinIo::start(shape).await),
            "ceph-clay" => Box::new(Ceph::start(Plugin::Clay, shape, unit_bytes).await),
            "ceph-rs" => Box::new(Ceph::start(Plugin::ReedSolomon, shape, unit_bytes).await),
            _ => {
                compare::transfers(&case, &ours, &SeaweedFs::start(shape).await, workload).await;
                continue;
            }
        };
        let data_bytes = compare::transfers(&case, &ours, &*theirs, workload).await;
        compare::space(&case, [&ours, &*theirs], data_bytes);
        compare::refills(&case, [&mut ours, &mut *theirs]).await;
        for address in [ours.address(), theirs.address()] {
            workload.get(&address, 0).await;
        }
    }
    Ok(())
}
