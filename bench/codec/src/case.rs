//! The list of comparisons, and the jobs that each of them runs.

use std::fmt;

use regrow_codec::Code;

use crate::clay::Clay;
use crate::isal::IsaL;
use crate::job::{Codec, Decode, Job, Shape};
use crate::measure::{Arena, Comparison, Residence, compare, rough_speed};
use crate::regrow::Regrow;
use crate::tape::Tape;

#[derive(Clone, Copy)]
enum Operation {
    Encode,
    Repair,
    Decode { erasures: usize },
    Degraded { lost: usize, absent: usize },
}

#[derive(Clone, Copy)]
enum Peer {
    IsaL,
    Clay,
    Tape,
    /// Our own, from k whole columns.
    Decode,
}

pub struct Case {
    operation: Operation,
    family: &'static str,
    peer: Peer,
    shape: Shape,
    residence: Residence,
}

pub fn all() -> Vec<Case> {
    use Operation::{Decode, Degraded, Encode, Repair};
    let mut cases = Vec::new();
    for (k, r) in [(4, 2), (6, 2), (8, 3), (10, 4)] {
        let fixed = [
            (Repair, "all-node", Peer::IsaL),
            (Encode, "rs", Peer::IsaL),
            (Encode, "long", Peer::IsaL),
            (Encode, "all-node", Peer::IsaL),
            (Repair, "all-node", Peer::Tape),
            (Encode, "rs", Peer::Tape),
            (Repair, "all-node", Peer::Clay),
            (Encode, "all-node", Peer::Clay),
        ];
        let decodes = (2..=r).map(|erasures| (Decode { erasures }, "all-node", Peer::Clay));
        let degraded =
            [(1, 1), (2, 0), (1, 2)].into_iter().filter(|(lost, absent)| lost + absent < r);
        let degraded =
            degraded.map(|(lost, absent)| (Degraded { lost, absent }, "all-node", Peer::Decode));
        for (operation, family, peer) in fixed.into_iter().chain(decodes).chain(degraded) {
            for residence in [Residence::Hot, Residence::Memory] {
                cases.push(Case { operation, family, peer, shape: Shape { k, r }, residence });
            }
        }
    }
    cases
}

impl Case {
    /// Also returns the columns that are away, if there are several. The lost ones are first.
    pub fn measure(&self, arenas: &mut [Arena; 2]) -> (Comparison, Vec<usize>) {
        let shape = self.shape;
        let code =
            Code::fastest(format!("{}:{}+{}", self.family, shape.k, shape.r).parse().unwrap());
        let code = code.unwrap();
        let bytes = column_bytes(&code, self.residence);
        let ours = Regrow::new(code.clone(), bytes);
        let peer = || -> Box<dyn Codec> {
            match self.peer {
                Peer::IsaL => Box::new(IsaL::new(shape, bytes)),
                Peer::Clay => Box::new(Clay::new(shape, bytes)),
                Peer::Tape => Box::new(Tape::new(shape, bytes)),
                Peer::Decode => unreachable!("it is no codec of its own"),
            }
        };
        let mut lost = Vec::new();
        let jobs = match self.operation {
            Operation::Encode => [vec![ours.encode()], vec![peer().encode()]],
            Operation::Repair => [&ours as &dyn Codec, &*peer()]
                .map(|codec| (0..shape.n()).map(|column| codec.repair(column)).collect()),
            Operation::Decode { erasures } => {
                lost = worst_decode(code, shape, erasures, &mut arenas[0]);
                [vec![ours.decode(&lost)], vec![Clay::new(shape, bytes).decode(&lost)]]
            }
            Operation::Degraded { lost: count, absent } => {
                let hot = Regrow::new(code.clone(), column_bytes(&code, Residence::Hot));
                // Each set in every rotation, so that each of its columns is the lost one.
                let mut patterns = Vec::new();
                for mut set in subsets(shape, count + absent) {
                    for _ in 0..=absent {
                        set.rotate_left(1);
                        patterns.push(set.clone());
                    }
                }
                let jobs = |away: &[usize]| hot.degraded(&away[..count], &away[count..]);
                lost = worst_pattern(patterns, jobs, &mut arenas[0]);
                ours.degraded(&lost[..count], &lost[count..]).map(|job| vec![job])
            }
        };
        (compare(jobs, arenas, self.residence), lost)
    }
}

/// Hot columns are 64 KiB, and the others are the cluster's.
fn column_bytes(code: &Code, residence: Residence) -> usize {
    match residence {
        Residence::Hot => (64 << 10) / (64 * code.l()) * (64 * code.l()),
        Residence::Memory => regrow_types::Geometry::full(code.n(), code.k(), code.l(), u64::MAX)
            .column_stripe_bytes(0),
    }
}

/// Of all patterns that lose data, the one on which we do worst against clay-codes when hot.
fn worst_decode(code: Code, shape: Shape, erasures: usize, arena: &mut Arena) -> Vec<usize> {
    let bytes = column_bytes(&code, Residence::Hot);
    let ours = Regrow::new(code, bytes);
    let clay = Clay::new(shape, bytes);
    let patterns = subsets(shape, erasures).filter(|lost| lost[0] < shape.k).collect();
    worst_pattern(patterns, |lost| [ours.decode(lost), clay.decode(lost)], arena)
}

fn subsets(shape: Shape, size: usize) -> impl Iterator<Item = Vec<usize>> {
    (0..1u32 << shape.n())
        .filter(move |mask| mask.count_ones() as usize == size)
        .map(move |mask| (0..shape.n()).filter(|column| mask >> column & 1 == 1).collect())
}

/// The pattern on which the first of its `jobs` does worst against the second.
fn worst_pattern(
    mut patterns: Vec<Vec<usize>>,
    jobs: impl Fn(&[usize]) -> [Job; 2],
    arena: &mut Arena,
) -> Vec<usize> {
    // The worst quarter is timed again, and so on, so that one disturbed run cannot decide.
    while patterns.len() > 1 {
        patterns.sort_by_cached_key(|lost| {
            let [ours, peer] = jobs(lost).map(|job| rough_speed(job, arena));
            (ours / peer * 1e6) as u64
        });
        patterns.truncate(patterns.len().div_ceil(4));
    }
    patterns.remove(0)
}

/// The first five fields of a result.
impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operation = match self.operation {
            Operation::Encode => "encode".into(),
            Operation::Repair => "repair".into(),
            Operation::Decode { erasures } => format!("decode-{erasures}"),
            Operation::Degraded { lost, absent } => format!("repair-{lost}-without-{absent}"),
        };
        let peer = match self.peer {
            Peer::IsaL => "isa-l",
            Peer::Clay => "clay-codes",
            Peer::Tape => "tape-reed-solomon",
            Peer::Decode => "own-decode",
        };
        let residence = if self.residence == Residence::Hot { "hot" } else { "memory" };
        let Shape { k, r } = self.shape;
        write!(f, "{operation},{},{peer},{k}+{r},{residence}", self.family)
    }
}
