//! Times two codecs in alternation, and checks what they wrote.

use std::hint::black_box;

use rustix::time::{ClockId, clock_gettime};

use crate::job::Job;

const PAIRS: usize = 15;
/// Each side of a pair passes over about this much: a few milliseconds, so that both sides meet
/// the same machine.
const SAMPLE_BYTES: usize = 32 << 20;
const MEMORY_BYTES: usize = 512 << 20;
const LINE_BYTES: usize = 64;
/// Keeps columns whose size is a power of two out of each other's cache sets.
const GAP_BYTES: usize = 5 * LINE_BYTES;

#[derive(Clone, Copy, PartialEq)]
pub enum Residence {
    /// One stripe, run again and again.
    Hot,
    /// A ring of stripes far larger than the caches.
    Memory,
}

/// The memory of one side. It is reused, because page faults would take most of the run.
pub struct Arena(Vec<u8>);

impl Arena {
    pub fn new() -> Arena {
        Arena(vec![0; MEMORY_BYTES + LINE_BYTES])
    }
}

/// Medians over the pairs. Speeds are in bytes for each second of CPU time.
pub struct Comparison {
    pub ours: f64,
    pub peer: f64,
    /// The lower quartile, the median and the upper quartile of our speed over the peer's.
    pub ratio: [f64; 3],
}

/// A side with several jobs, such as the repair of each column, is timed over all of them.
pub fn compare(jobs: [Vec<Job>; 2], arenas: &mut [Arena; 2], residence: Residence) -> Comparison {
    let [ours, peer] = jobs;
    let [first, second] = arenas;
    let mut sides = [Side::new(ours, first, residence), Side::new(peer, second, residence)];
    let mut speeds = [[0.0; 2]; PAIRS];
    for (index, pair) in speeds.iter_mut().enumerate() {
        for side in [index % 2, 1 - index % 2] {
            pair[side] = sides[side].sample();
        }
    }
    sides.into_iter().for_each(Side::verify);
    let quartiles = |figure: fn([f64; 2]) -> f64| {
        let mut figures = speeds.map(figure);
        figures.sort_by(f64::total_cmp);
        [1, 2, 3].map(|quarter| figures[PAIRS * quarter / 4])
    };
    Comparison {
        ours: quartiles(|pair| pair[0])[1],
        peer: quartiles(|pair| pair[1])[1],
        ratio: quartiles(|pair| pair[0] / pair[1]),
    }
}

/// The best of a few hot runs: enough to rank many jobs, but not to report.
pub fn rough_speed(mut job: Job, arena: &mut Arena) -> f64 {
    let mut slot = Slot::new(&job, &mut aligned(arena));
    let seconds = (0..3).map(|_| timed(|| slot.run(&mut job))).fold(f64::MAX, f64::min);
    job.counted_bytes as f64 / seconds
}

/// The thread's clock leaves out the time for which other processes had the core.
fn timed(work: impl FnOnce()) -> f64 {
    let now = || clock_gettime(ClockId::ThreadCPUTime);
    let start = now();
    work();
    let end = now();
    (end.tv_sec - start.tv_sec) as f64 + (end.tv_nsec - start.tv_nsec) as f64 / 1e9
}

fn aligned(arena: &mut Arena) -> &mut [u8] {
    let start = arena.0.as_ptr().align_offset(LINE_BYTES);
    &mut arena.0[start..]
}

fn padded(column: &[u8]) -> usize {
    column.len().next_multiple_of(LINE_BYTES) + GAP_BYTES
}

fn footprint(job: &Job) -> usize {
    job.inputs.iter().chain(&job.expected).map(|column| padded(column)).sum()
}

struct Side<'a> {
    residence: Residence,
    /// Each job with its ring of slots.
    rings: Vec<(Job, Vec<Slot<'a>>)>,
    runs_per_sample: usize,
    samples: usize,
}

impl<'a> Side<'a> {
    fn new(jobs: Vec<Job>, arena: &'a mut Arena, residence: Residence) -> Side<'a> {
        let round_bytes: usize = jobs.iter().map(footprint).sum();
        let rounds = if residence == Residence::Hot { 1 } else { MEMORY_BYTES / round_bytes };
        let mut free = aligned(arena);
        let mut rings: Vec<_> = jobs.into_iter().map(|job| (job, Vec::new())).collect();
        // Filled in the order of use, so that the first slots have left the cache by their turn.
        for _ in 0..rounds {
            for (job, slots) in &mut rings {
                slots.push(Slot::new(job, &mut free));
            }
        }
        Side { residence, rings, runs_per_sample: SAMPLE_BYTES.div_ceil(round_bytes), samples: 0 }
    }

    fn sample(&mut self) -> f64 {
        let runs = self.samples * self.runs_per_sample..(self.samples + 1) * self.runs_per_sample;
        self.samples += 1;
        let mut bytes = 0;
        let mut seconds = 0.0;
        for (job, slots) in &mut self.rings {
            if self.residence == Residence::Hot {
                slots[0].run(job);
            }
            let count = slots.len();
            seconds += timed(|| runs.clone().for_each(|run| slots[run % count].run(job)));
            bytes += runs.len() * job.counted_bytes;
        }
        bytes as f64 / seconds
    }

    /// Checks all that the timed runs left behind. One more run covers codecs that leave nothing.
    fn verify(self) {
        for (job, slots) in self.rings {
            slots.iter().for_each(|slot| slot.verify_written(&job));
            job.verify();
        }
    }
}

/// One copy of a job's buffers.
struct Slot<'a> {
    inputs: Vec<&'a mut [u8]>,
    outputs: Vec<&'a mut [u8]>,
    /// Whether the last run wrote to `outputs`, and did not return a buffer of its own.
    written: bool,
}

impl<'a> Slot<'a> {
    fn new(job: &Job, free: &mut &'a mut [u8]) -> Slot<'a> {
        let mut take = |column: &Vec<u8>| {
            &mut free.split_off_mut(..padded(column)).expect("the arena is full")[..column.len()]
        };
        let mut inputs: Vec<_> = job.inputs.iter().map(&mut take).collect();
        let mut outputs: Vec<_> = job.expected.iter().map(&mut take).collect();
        inputs.iter_mut().zip(&job.inputs).for_each(|(to, from)| to.copy_from_slice(from));
        outputs.iter_mut().for_each(|output| output.fill(0));
        Slot { inputs, outputs, written: false }
    }

    fn run(&mut self, job: &mut Job) {
        // Dropped at once, so that the allocator can hand the same warm pages to the next run.
        self.written = black_box((job.run)(&mut self.inputs, &mut self.outputs)).is_none();
    }

    fn verify_written(&self, job: &Job) {
        assert!(!self.written || self.outputs == job.expected, "wrong output");
    }
}
