//! What it takes to schedule one node's repair among 1,000 nodes and a million segments.

#[path = "../tests/simulation/src/scale.rs"]
mod scale;

use std::time::Instant;

use scale::at_once;

const PAIRS: u64 = 21;

fn main() {
    let fleet = at_once(scale::Fleet::new(1000, 1_000_000));
    let timed = |dead| {
        let started = Instant::now();
        let schedule = at_once(fleet.schedule(dead));
        (started.elapsed().as_secs_f64() / schedule.columns as f64, schedule)
    };
    let mut pairs: Vec<_> = (1..=PAIRS).map(|dead| (timed(dead), timed(0))).collect();
    let worst = pairs.iter().map(|((_, large), _)| large.helper_peak).fold(0.0, f64::max);
    pairs.sort_by(|a, b| (a.0.0 / a.1.0).total_cmp(&(b.0.0 / b.1.0)));
    let (large, small) = &pairs[pairs.len() / 2];
    for (seconds, schedule) in [large, small] {
        println!(
            "a node of {} columns: {:.0} µs and {:.2} rows for each, and a busiest helper at {:.2} x the mean",
            schedule.columns,
            seconds * 1e6,
            schedule.rows_read as f64 / schedule.columns as f64,
            schedule.helper_peak
        );
    }
    println!("time for each column, large over small: {:.2}x in {PAIRS} pairs", large.0 / small.0);
    println!("the busiest helper of {PAIRS} large nodes: {worst:.2} x the mean");
}
