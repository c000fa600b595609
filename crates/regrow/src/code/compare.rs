//! `regrow code compare`: every family at one shape, beside Clay and the bound.

use std::fmt;
use std::str::FromStr;

use regrow_codec::{Code, CodeSpec, Error, Family};
use serde::Serialize;

use super::costs::{ColumnCosts, Costs, DiskSeconds, traffic_bound};
use crate::output;

/// A k and an r that at least one family accepts.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    k: usize,
    r: usize,
}

impl FromStr for Shape {
    type Err = Error;

    fn from_str(text: &str) -> Result<Shape, Error> {
        let exists = |k, r| (Family::ALL.iter()).any(|&family| CodeSpec::new(family, k, r).is_ok());
        match text.parse::<CodeSpec>() {
            Ok(spec) => Ok(Shape { k: spec.k(), r: spec.r() }),
            Err(Error::UnsupportedShape { k, r, .. }) if exists(k, r) => Ok(Shape { k, r }),
            Err(error) => Err(error),
        }
    }
}

#[derive(Serialize)]
struct Comparison {
    n: usize,
    k: usize,
    r: usize,
    storage_overhead: f64,
    repair_traffic_bound: f64,
    /// With all n − 1 survivors as helpers. Clay codes need two parities.
    clay_l: Option<u64>,
    codes: Vec<Costs>,
    unsupported: Vec<Unsupported>,
}

#[derive(Serialize)]
struct Unsupported {
    family: String,
    reason: String,
}

pub fn run(Shape { k, r }: Shape, json: bool) -> anyhow::Result<()> {
    let n = k + r;
    let mut comparison = Comparison {
        n,
        k,
        r,
        storage_overhead: n as f64 / k as f64,
        repair_traffic_bound: traffic_bound(k, r),
        clay_l: (r >= 2).then(|| (r as u64).pow(n.div_ceil(r) as u32)),
        codes: Vec::new(),
        unsupported: Vec::new(),
    };
    for &family in Family::ALL {
        match CodeSpec::new(family, k, r) {
            Ok(spec) => comparison.codes.push(Costs::count(&Code::fastest(spec)?)?),
            Err(Error::UnsupportedShape { problem, .. }) => comparison
                .unsupported
                .push(Unsupported { family: family.to_string(), reason: problem.to_string() }),
            Err(error) => return Err(error.into()),
        }
    }
    if json { output::print_json(&comparison) } else { output::print(comparison) }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Comparison { k, r, storage_overhead, .. } = self;
        writeln!(
            f,
            "{k}+{r}: every family stores {storage_overhead:.2}× the data and survives the loss \
             of any {r} of {} columns\n",
            self.n
        )?;
        let mut table =
            output::table(&["FAMILY", "SUB-CHUNKS", "TRAFFIC", "DISK READS", "UPDATE WRITES"]);
        for costs in &self.codes {
            table.add_row([
                costs.family.clone(),
                costs.l.to_string(),
                spread(costs, costs.mean_traffic(), |column| column.repair_traffic),
                spread(costs, costs.mean_disk_reads(), |column| column.repair_disk_reads),
                format!("{:.2}", costs.mean_update_writes()),
            ]);
        }
        let bound = format!("{:.2}", self.repair_traffic_bound);
        if let Some(l) = self.clay_l {
            table.add_row(["(Clay)", &l.to_string(), &bound, &bound, "-"]);
        }
        table.add_row(["(bound)", "-", &bound, &bound, &format!("{}.00", r + 1)]);
        write!(
            f,
            "{table}\n\n\
             Traffic and disk reads are in columns, to rebuild one: the mean over all columns,\n\
             then the range. Update writes are the stored symbols that change with one data\n\
             symbol. `regrow code show FAMILY:{k}+{r}` gives each column."
        )?;
        let mut table =
            output::table(&["FAMILY", "VOLUME", "HARD DISK", "SETTLED: VOLUME", "HARD DISK"]);
        for costs in &self.codes {
            let seconds = [costs.fresh, costs.settled].into_iter().flat_map(DiskSeconds::cells);
            table.add_row([costs.family.clone()].into_iter().chain(seconds));
        }
        write!(f, "\n\n{table}\n\n{}", DiskSeconds::EXPLANATION)?;
        if let Some(first) = self.codes.first().and_then(Costs::with_two_away) {
            let mut table = output::table(&["FAMILY", "ONE LOST, ONE ABSENT", "TWO LOST"]);
            for costs in &self.codes {
                let traffic = costs.with_two_away().into_iter().flatten().map(ToString::to_string);
                table.add_row([costs.family.clone()].into_iter().chain(traffic));
            }
            let bounds = first.map(|traffic| format!("{:.2}", traffic.bound));
            table.add_row(["(bound)".to_owned()].into_iter().chain(bounds));
            write!(f, "\n\nTraffic with two columns away, as the mean over all pairs:\n\n{table}")?;
        }
        if !self.unsupported.is_empty() {
            write!(f, "\n\nNot available at this shape:")?;
        }
        for Unsupported { family, reason } in &self.unsupported {
            write!(f, "\n  {family}: {reason}")?;
        }
        Ok(())
    }
}

/// The mean, and the range if columns differ.
fn spread(costs: &Costs, mean: f64, cost: fn(&ColumnCosts) -> f64) -> String {
    let least = costs.columns.iter().map(cost).fold(f64::INFINITY, f64::min);
    let most = costs.columns.iter().map(cost).fold(0.0, f64::max);
    if least == most {
        format!("{mean:.2}")
    } else {
        format!("{mean:.2} ({least:.2} to {most:.2})")
    }
}
