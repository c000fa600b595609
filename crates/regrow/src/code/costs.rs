//! The costs of a code, counted from the plans that the cluster runs.

use regrow_codec::{Code, Error};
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
    /// To rebuild one column while another cannot be reached. `None` with one parity.
    pub one_absent: Option<Traffic>,
    /// To rebuild two columns together.
    pub two_lost: Option<Traffic>,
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
        let columns: Vec<ColumnCosts> =
            (0..n).map(|index| ColumnCosts::count(code, index)).collect::<Result<_, _>>()?;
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
    fn count(code: &Code, index: usize) -> Result<ColumnCosts, Error> {
        let l = code.l();
        let survivors: Vec<usize> = (0..code.n()).filter(|&column| column != index).collect();
        let plan = code.repair_plan(&[index], &survivors)?;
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
