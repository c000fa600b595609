//! `regrow code show`: one code, column by column.

use std::fmt;

use anyhow::ensure;
use regrow_codec::{Code, CodeSpec};
use serde::Serialize;

use super::costs::{Costs, DiskSeconds, traffic_bound};
use crate::output;

/// As JSON this is already about a gigabyte. Every code with l ≤ 256 is well below it.
const MAX_MATRIX_ENTRIES: usize = 64_000_000;

type Matrix = Vec<Vec<u8>>;

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    costs: Costs,
    #[serde(flatten)]
    matrices: Option<Matrices>,
}

#[derive(Serialize)]
struct Matrices {
    parity_check: Vec<Matrix>,
    /// By lost column, then by helper.
    repair: Vec<Vec<Option<Matrix>>>,
}

pub fn run(spec: CodeSpec, matrices: bool, json: bool) -> anyhow::Result<()> {
    let code = Code::fastest(spec)?;
    let report = Report {
        matrices: matrices.then(|| Matrices::of(&code)).transpose()?,
        costs: Costs::count(&code)?,
    };
    if json { output::print_json(&report) } else { output::print(report) }
}

impl Matrices {
    fn of(code: &Code) -> anyhow::Result<Matrices> {
        let n = code.n();
        let r = code.r();
        let l = code.l();
        let entries = n * r * l * l + n * (n - 1) * (l / r) * l;
        ensure!(
            entries <= MAX_MATRIX_ENTRIES,
            "the matrices of {} have up to {} million entries, too many to print; leave out \
             --matrices, or choose a code with fewer sub-chunks",
            code.spec(),
            entries / 1_000_000
        );
        let repair_of = |lost| (0..n).map(|j| code.repair_matrix(lost, j)).collect();
        Ok(Matrices {
            parity_check: (0..n)
                .map(|column| code.parity_check_matrix(column))
                .collect::<Result<_, _>>()?,
            repair: (0..n).map(repair_of).collect::<Result<_, _>>()?,
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let costs = &self.costs;
        let Costs { code, k, r, l, .. } = costs;
        writeln!(f, "{code}: {k} data and {r} parity columns")?;
        writeln!(f, "  sub-chunks (l)    {l}")?;
        writeln!(f, "  storage overhead  {:.2}×", costs.storage_overhead)?;
        writeln!(f, "  access ratio      {:.3}\n", costs.access_ratio)?;

        let mut table = output::table(&[
            "COLUMN",
            "HOLDS",
            "HELPERS",
            "TRAFFIC",
            "DISK READS",
            "UPDATE WRITES",
        ]);
        for column in &costs.columns {
            table.add_row([
                column.index.to_string(),
                if column.index < *k { "data" } else { "parity" }.to_owned(),
                column.repair_helpers.to_string(),
                format!("{:.2}", column.repair_traffic),
                format!("{:.2}", column.repair_disk_reads),
                (column.update_writes).map_or("-".to_owned(), |writes| format!("{writes:.2}")),
            ]);
        }
        table.add_row([
            "mean".to_owned(),
            String::new(),
            String::new(),
            format!("{:.2}", costs.mean_traffic()),
            format!("{:.2}", costs.mean_disk_reads()),
            format!("{:.2}", costs.mean_update_writes()),
        ]);
        write!(
            f,
            "{table}\n\n\
             Traffic and disk reads are in columns, to rebuild that one column.\n\
             Reed-Solomon needs {k} of each, and no MDS code needs less than {:.2}.\n\
             Update writes are the stored symbols that change with one data symbol.",
            traffic_bound(*k, *r)
        )?;
        let mut table = output::table(&["DISK SECONDS", "VOLUME", "HARD DISK"]);
        for (name, seconds) in [("fresh", costs.fresh), ("settled", costs.settled)] {
            table.add_row([name.to_owned()].into_iter().chain(seconds.cells()));
        }
        write!(f, "\n\n{table}\n\n{}", DiskSeconds::EXPLANATION)?;
        if let Some(bytes) = costs.wide_from_bytes {
            write!(f, "\nThat gives segments from {} the wide layout.", output::bytes(bytes))?;
        }
        if let Some(traffic) = costs.with_two_away() {
            let mut table = output::table(&["TWO AWAY", "MEAN TRAFFIC", "WORST", "BOUND"]);
            for (name, traffic) in ["one lost, one absent", "two lost"].into_iter().zip(traffic) {
                let figures =
                    [traffic.mean, traffic.worst, traffic.bound].map(|it| format!("{it:.2}"));
                table.add_row([name.to_owned()].into_iter().chain(figures));
            }
            write!(f, "\n\n{table}")?;
        }
        self.matrices.iter().try_for_each(|matrices| matrices.fmt(f))
    }
}

impl fmt::Display for Matrices {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\n\nEntries are hexadecimal, in GF(2^8) modulo 0x11d. A dot is zero.")?;
        for (column, block) in self.parity_check.iter().enumerate() {
            write!(f, "\n\nParity-check block of column {column}:")?;
            write_matrix(f, block)?;
        }
        for (lost, by_helper) in self.repair.iter().enumerate() {
            // Most codes have one matrix for all helpers, so each distinct one is printed once.
            for (first, matrix) in by_helper.iter().enumerate() {
                let is_new = !by_helper[..first].contains(matrix);
                let Some(rows) = matrix.as_ref().filter(|_| is_new) else {
                    continue;
                };
                write!(f, "\n\nTo repair column {lost}, the matrix of helper")?;
                let helpers = (first..by_helper.len()).filter(|&j| by_helper[j] == *matrix);
                let helpers: Vec<String> = helpers.map(|j| j.to_string()).collect();
                let plural = if helpers.len() > 1 { "s" } else { "" };
                write!(f, "{plural} {}:", helpers.join(", "))?;
                write_matrix(f, rows)?;
            }
        }
        Ok(())
    }
}

fn write_matrix(f: &mut fmt::Formatter<'_>, matrix: &Matrix) -> fmt::Result {
    for row in matrix {
        write!(f, "\n ")?;
        for entry in row {
            match entry {
                0 => write!(f, "  .")?,
                _ => write!(f, " {entry:2x}")?,
            }
        }
    }
    Ok(())
}
