//! How long a repair keeps its helpers' disks busy, by two models of a disk.

use std::ops::Range;

use regrow_codec::{Code, Error, Plan};
use regrow_types::Geometry;

use crate::share;

const VOLUME_REQUESTS_PER_SECOND: f64 = 3000.0;
const VOLUME_BYTES_PER_SECOND: f64 = 125e6;
const HARD_DISK_BYTES_PER_SECOND: f64 = 200e6;
const SEEK_SECONDS: f64 = 0.008;

/// The seconds of all helpers together.
#[derive(Debug, Clone, Copy, Default)]
pub struct DiskTime {
    /// A cloud volume limits requests and bytes, and the stricter limit counts.
    pub volume_seconds: f64,
    /// A hard disk seeks to each file, and over each gap that would take longer to read through.
    pub hard_disk_seconds: f64,
}

impl std::ops::AddAssign for DiskTime {
    fn add_assign(&mut self, other: Self) {
        self.volume_seconds += other.volume_seconds;
        self.hard_disk_seconds += other.hard_disk_seconds;
    }
}

impl DiskTime {
    pub fn volume_seconds(requests: usize, bytes: usize) -> f64 {
        (requests as f64 / VOLUME_REQUESTS_PER_SECOND).max(bytes as f64 / VOLUME_BYTES_PER_SECOND)
    }

    /// For `ranges` of one file, which are ascending.
    pub fn hard_disk_seconds(ranges: &[Range<usize>]) -> f64 {
        let passing = |bytes: usize| bytes as f64 / HARD_DISK_BYTES_PER_SECOND;
        let gaps = ranges.windows(2).map(|pair| passing(pair[1].start - pair[0].end));
        let seeks = ranges.first().map(|_| SEEK_SECONDS).into_iter().chain(gaps);
        seeks.map(|seconds| seconds.min(SEEK_SECONDS)).sum::<f64>()
            + passing(ranges.iter().map(Range::len).sum())
    }

    /// For one segment with each of `plans`.
    pub fn of_plans(plans: &[Plan], geometry: Geometry) -> Self {
        let mut time = Self::default();
        plans.iter().for_each(|plan| time += Self::of_plan(plan, geometry));
        time
    }

    fn of_plan(plan: &Plan, geometry: Geometry) -> Self {
        let end = geometry.column_bytes() as usize;
        let mut time = Self::default();
        let read =
            |source: &regrow_codec::Source| source.projection().map(|it| it.reads().to_vec());
        for alike in plan.sources().chunk_by(|a, b| read(a) == read(b)) {
            let projection = alike[0].projection();
            let whole = || std::iter::once(0..end).collect();
            let mut ranges = projection.map_or_else(whole, |it| share::ranges(geometry, it));
            // The checksums are at the end of the file.
            ranges.push(end..end);
            let helper = Self {
                volume_seconds: Self::volume_seconds(
                    ranges.len(),
                    ranges.iter().map(Range::len).sum(),
                ),
                hard_disk_seconds: Self::hard_disk_seconds(&ranges),
            };
            alike.iter().for_each(|_| time += helper);
        }
        time
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self {
            volume_seconds: factor * self.volume_seconds,
            hard_disk_seconds: factor * self.hard_disk_seconds,
        }
    }
}

/// The plan for the loss of each column alone.
pub fn repair_plans(code: &Code) -> Result<Vec<Plan>, Error> {
    let others = |lost| Vec::from_iter((0..code.n()).filter(|&column| column != lost));
    (0..code.n()).map(|lost| code.repair_plan(&[lost], &others(lost))).collect()
}

/// The least data from which a wide segment is worth having: one of the two disks then repairs it a
/// quarter faster. `None` if no segment is that large. `plans` are the code's [`repair_plans`].
pub fn wide_from_bytes(plans: &[Plan], full: Geometry) -> Option<u64> {
    const GAIN: f64 = 1.25;
    let time = |geometry| DiskTime::of_plans(plans, geometry);
    let gains = |&bytes: &u64| {
        let narrow = full.shortened_to(bytes);
        let (narrow, wide) = (time(narrow), time(narrow.widened()).scaled(GAIN));
        wide.volume_seconds <= narrow.volume_seconds
            || wide.hard_disk_seconds <= narrow.hard_disk_seconds
    };
    let sizes = (1..=32).map(|steps| steps * (8 << 20));
    sizes.map(|bytes: u64| bytes.min(full.data_bytes())).find(gains)
}
