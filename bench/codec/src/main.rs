//! Measures regrow-codec against its peers, and prints one line of CSV for each comparison.

mod case;
mod chart;
mod clay;
mod isal;
mod job;
mod measure;
mod regrow;
mod tape;

use std::process::ExitCode;
use std::{env, io};

use measure::{Arena, Comparison};

const USAGE: &str = "\
usage: cargo run --release -- [WORD]...   run the cases that have every word as a field,
                                          such as: repair isa-l 6+2 hot
       cargo run --release -- chart       turn results on standard input into an SVG chart";

const HEADER: &str = "operation,family,peer,shape,residence,kernel,\
    our_gb_per_s,peer_gb_per_s,ratio_q1,ratio_median,ratio_q3,lost";

fn main() -> ExitCode {
    let words: Vec<String> = env::args().skip(1).collect();
    match if words == ["chart"] { draw() } else { run(&words) } {
        Ok(()) => ExitCode::SUCCESS,
        Err(reason) => {
            eprintln!("{reason}\n{USAGE}");
            ExitCode::FAILURE
        }
    }
}

fn draw() -> Result<(), String> {
    let results = io::read_to_string(io::stdin()).map_err(|error| error.to_string())?;
    print!("{}", chart::draw(&results)?);
    Ok(())
}

fn run(words: &[String]) -> Result<(), String> {
    for variable in ["MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"] {
        if env::var_os(variable).is_none() {
            return Err(format!("clay-codes needs {variable}: use cargo run in bench/codec"));
        }
    }
    let mut cases = case::all();
    cases.retain(|case| words.iter().all(|word| case.to_string().split(',').any(|f| f == word)));
    if cases.is_empty() {
        return Err("no case matches".into());
    }
    let mut arenas = [Arena::new(), Arena::new()];
    println!("{HEADER}");
    for case in cases {
        let (Comparison { ours, peer, ratio: [q1, median, q3] }, lost) = case.measure(&mut arenas);
        let kernel = regrow_codec::kernel_name();
        let ours = ours / 1e9;
        let peer = peer / 1e9;
        let lost = lost.iter().map(usize::to_string).collect::<Vec<_>>().join(" ");
        println!("{case},{kernel},{ours:.2},{peer:.2},{q1:.2},{median:.2},{q3:.2},{lost}");
    }
    Ok(())
}
