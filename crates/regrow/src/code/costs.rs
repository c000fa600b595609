//! The costs of a code, counted from the plans that the cluster runs.

use regrow_codec::{Code, Error, Plan};
use regrow_segment::disk_time::{self, DiskTime};
use regrow_types::Geometry;
use serde::Serialize;

#[derive(Serialize)]
pub struct Costs {
    pub code: String,
    pub family: String,
    pub n: usize,
    pub k: usize,
    pub r: usize,
    pub l: usize,
    /// Bytes stored for each byte of data.
    pub storage_overhead: f64,
    /// The share of the survivors that a repair reads, as a mean over the data columns.
    pub access_ratio: f64,
    pub columns: Vec<ColumnCosts>,
    /// For full segments as a put leaves them, and once they have settled.
    pub fresh: DiskSeconds,
    pub settled: DiskSeconds,
    /// The least data for which a segment gets the wide layout. `None` if none does.
    pub wide_from_bytes: Option<u64>,
    /// To rebuild one column while another cannot be reached. `None` with one parity.
    pub one_absent: Option<Traffic>,
    /// To rebuild two columns together.
    pub two_lost: Option<Traffic>,
}

/// The time of all helpers' disks together for each GiB rebuilt, as a mean over the columns.
#[derive(Clone, Copy, Serialize)]
pub struct DiskSeconds {
    pub volume_seconds: f64,
    pub hard_disk_seconds: f64,
}

impl DiskSeconds {
    pub const EXPLANATION: &str = "\
        These are the seconds that all helpers' disks together take for each GiB rebuilt, from full\n\
        segments. A volume does 3,000 requests or 125 MB a second, and a hard disk 200 MB with seeks\n\
        of 8 ms. Data has settled once a compaction has rewritten it.";

    fn count(plans: &[Plan], geometry: Geometry) -> Self {
        let rebuilt_gib =
            (plans.len() as u64 * geometry.column_bytes()) as f64 / f64::from(1 << 30);
        let time = DiskTime::of_plans(plans, geometry).scaled(1.0 / rebuilt_gib);
        Self { volume_seconds: time.volume_seconds, hard_disk_seconds: time.hard_disk_seconds }
    }

    pub fn cells(self) -> [String; 2] {
        [self.volume_seconds, self.hard_disk_seconds].map(|seconds| format!("{seconds:.1}"))
    }
}

/// In columns, over all pairs of columns.
#[derive(Serialize)]
pub struct Traffic {
    pub mean: f64,
    pub worst: f64,
    /// The least that any MDS code needs.
    pub bound: f64,
}

impl Traffic {
    /// With two columns away, of which `lost` are rebuilt.
    fn count(code: &Code, lost: usize) -> Result<Option<Traffic>, Error> {
        if code.r() < 2 {
            return Ok(None);
        }
        let n = code.n();
        let with_first = |first: usize| {
            let seconds =
                (0..n).filter(move |&second| second > first || lost == 1 && second < first);
            seconds.map(move |second| {
                let away = [first, second];
                let helpers: Vec<usize> = (0..n).filter(|column| !away.contains(column)).collect();
                code.cheapest_traffic(&away[..lost], &helpers)
            })
        };
        // Each pattern takes milliseconds to plan, and a wide code has hundreds.
        let all = std::thread::scope(|scope| {
            let threads: Vec<_> = (0..n)
                .map(|first| scope.spawn(move || with_first(first).collect::<Vec<_>>()))
                .collect();
            threads
                .into_iter()
                .flat_map(|thread| thread.join().expect("planning does not panic"))
                .collect::<Result<Vec<f64>, Error>>()
        })?;
        Ok(Some(Traffic {
            mean: all.iter().sum::<f64>() / all.len() as f64,
            worst: all.iter().copied().fold(0.0, f64::max),
            bound: (lost * (n - 2)) as f64 / (code.r() - 2 + lost) as f64,
        }))
    }
}

impl std::fmt::Display for Traffic {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.2} (worst {:.2})", self.mean, self.worst)
    }
}

#[derive(Serialize)]
pub struct ColumnCosts {
    pub index: usize,
    pub repair_helpers: usize,
    /// In columns, when only this one is lost.
    pub repair_traffic: f64,
    /// In columns, when only this one is lost.
    pub repair_disk_reads: f64,
    /// Stored symbols that change with one of this column's, on average. `None` for a parity.
    pub update_writes: Option<f64>,
}

impl Costs {
    pub fn count(code: &Code) -> Result<Costs, Error> {
        let n = code.n();
        let k = code.k();
        let plans = disk_time::repair_plans(code)?;
        let columns: Vec<ColumnCosts> =
            plans.iter().map(|plan| ColumnCosts::count(code, plan)).collect::<Result<_, _>>()?;
        let fresh = Geometry::full(n, k, code.l(), u64::MAX);
        let settled = Geometry::settled(n, k, code.l(), u64::MAX);
        let wide_from_bytes = disk_time::wide_from_bytes(&plans, settled);
        let settled = if wide_from_bytes.is_some() { settled.widened() } else { fresh };
        let data_reads: f64 = columns[..k].iter().map(|c| c.repair_disk_reads).sum();
        Ok(Costs {
            code: code.spec().to_string(),
            family: code.spec().family().to_string(),
            n,
            k,
            r: code.r(),
            l: code.l(),
            storage_overhead: n as f64 / k as f64,
            access_ratio: data_reads / (k * (n - 1)) as f64,
            columns,
            fresh: DiskSeconds::count(&plans, fresh),
            settled: DiskSeconds::count(&plans, settled),
            wide_from_bytes,
            one_absent: Traffic::count(code, 1)?,
            two_lost: Traffic::count(code, 2)?,
        })
    }

    pub fn with_two_away(&self) -> Option<[&Traffic; 2]> {
        Some([self.one_absent.as_ref()?, self.two_lost.as_ref()?])
    }

    pub fn mean_traffic(&self) -> f64 {
        self.columns.iter().map(|c| c.repair_traffic).sum::<f64>() / self.n as f64
    }

    pub fn mean_disk_reads(&self) -> f64 {
        self.columns.iter().map(|c| c.repair_disk_reads).sum::<f64>() / self.n as f64
    }

    pub fn mean_update_writes(&self) -> f64 {
        self.columns.iter().filter_map(|c| c.update_writes).sum::<f64>() / self.k as f64
    }
}

impl ColumnCosts {
    fn count(code: &Code, plan: &Plan) -> Result<ColumnCosts, Error> {
        let (l, index) = (code.l(), plan.targets()[0]);
        let mut sent = 0;
        let mut read = 0;
        for source in plan.sources() {
            sent += source.projection().map_or(l, |p| p.fragment_sub_chunks());
            read += source.projection().map_or(l, |p| p.reads().len());
        }
        let update = (index < code.k()).then(|| code.update_plan(index, &Vec::from_iter(0..l)));
        Ok(ColumnCosts {
            index,
            repair_helpers: plan.sources().len(),
            repair_traffic: sent as f64 / l as f64,
            repair_disk_reads: read as f64 / l as f64,
            update_writes: update.transpose()?.map(|plan| plan.mean_writes()),
        })
    }
}

/// The least traffic, in columns, with which any MDS code can rebuild one column.
pub fn traffic_bound(k: usize, r: usize) -> f64 {
    (k + r - 1) as f64 / r as f64
}
