//! A verified code, and the choice of plan for each request.

use std::fmt;
use std::sync::{Arc, OnceLock};

use crate::construction::{self, Alignment, Blueprint, Eigenvalues, Equations, format};
use crate::field::Gf256;
use crate::plan::circuit::Circuit;
use crate::plan::{compile, search};
use crate::{CodeSpec, Error, Plan, Projection, Source, UpdatePlan};

/// A code with its coefficients, proven MDS when it was built or loaded. Cloning is cheap.
///
/// Keep [`to_bytes`](Self::to_bytes) beside the data that a code has written, and read that data
/// with [`from_bytes`](Self::from_bytes): the name alone does not promise the same coefficients in
/// every release.
#[derive(Clone)]
pub struct Code(Arc<Verified>);

struct Verified {
    blueprint: Blueprint,
    equations: Equations<Gf256>,
    encode_plan: OnceLock<Plan>,
}

impl Code {
    /// Builds the code named by `spec`. The coefficients are the same on every machine.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidCode`] if the result fails verification, which no accepted shape does.
    pub fn new(spec: CodeSpec) -> Result<Code, Error> {
        Code::verified(construction::search(spec, Eigenvalues::Distinct))
    }

    /// As [`new`](Self::new), with the coefficients that take the least arithmetic, and the digits that take the fewest reads. In the two
    /// all-node families with r ≤ 4 they differ from those of `new`, and so do the parities.
    ///
    /// # Errors
    ///
    /// Those of [`new`](Self::new).
    pub fn fastest(spec: CodeSpec) -> Result<Code, Error> {
        Code::verified(construction::search(spec, Eigenvalues::Shared))
    }

    /// Loads what [`to_bytes`](Self::to_bytes) wrote, and verifies it again. The bytes may be
    /// untrusted. They have no checksum: damage can turn them into another valid code.
    ///
    /// # Errors
    ///
    /// [`Error::UnknownVersion`] or [`Error::InvalidCode`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Code, Error> {
        Code::verified(format::read(bytes)?)
    }

    fn verified(blueprint: Blueprint) -> Result<Code, Error> {
        Ok(Code(Arc::new(Verified {
            equations: construction::verify(&blueprint)?,
            blueprint,
            encode_plan: OnceLock::new(),
        })))
    }

    /// The code's form, slots and coefficients in a versioned format of under 256 bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        format::write(&self.0.blueprint)
    }

    /// The family and shape.
    pub fn spec(&self) -> CodeSpec {
        self.0.blueprint.spec
    }

    /// The number of data columns.
    pub fn k(&self) -> usize {
        self.spec().k()
    }

    /// The number of parity columns.
    pub fn r(&self) -> usize {
        self.spec().r()
    }

    /// The number of columns.
    pub fn n(&self) -> usize {
        self.spec().n()
    }

    /// The number of sub-chunks in a column.
    pub fn l(&self) -> usize {
        self.spec().l()
    }

    /// The plan from the data columns `0..k` to the parities `k..n`. It is compiled once.
    pub fn encode_plan(&self) -> Plan {
        let compile = || {
            let columns: Vec<usize> = (0..self.n()).collect();
            let (data, parities) = columns.split_at(self.k());
            self.whole_column_plan(data, parities)
        };
        self.0.encode_plan.get_or_init(compile).clone()
    }

    /// The plan with the least network traffic that rebuilds `lost` from `available`, among those
    /// whose projections act on one digit. In the two access families they also only select.
    /// [`cheapest_plan`](Self::cheapest_plan) has neither limit.
    ///
    /// | columns not available | traffic, in columns |
    /// |---|---|
    /// | one that the family repairs optimally | (n − 1)/r |
    /// | that and one that is not lost, or is on the same digit, with r ≥ 3 | at most 2(n − 2)/r |
    /// | r | k, as [`decode_plan`](Self::decode_plan), and no plan takes more |
    ///
    /// Sources keep the order of `available`. A lost column is never read, even if it is listed
    /// there, and if nothing is lost nothing is read.
    ///
    /// # Errors
    ///
    /// [`Error::TooFewColumns`], or if a list repeats a column or names one that does not exist.
    pub fn repair_plan(&self, lost: &[usize], available: &[usize]) -> Result<Plan, Error> {
        self.plan(lost, available, false)
    }

    /// As [`repair_plan`](Self::repair_plan), but a projection may act on two digits, so a helper
    /// must be told its [`second_stride`](Projection::second_stride) too. With r ≥ 3 that makes most
    /// pairs of lost columns cheaper than decoding, and an absent helper cheaper still.
    ///
    /// # Errors
    ///
    /// Those of [`repair_plan`](Self::repair_plan).
    pub fn cheapest_plan(&self, lost: &[usize], available: &[usize]) -> Result<Plan, Error> {
        self.plan(lost, available, true)
    }

    /// The traffic of [`cheapest_plan`](Self::cheapest_plan) in columns, which is quicker to
    /// find than the plan.
    ///
    /// # Errors
    ///
    /// Those of [`repair_plan`](Self::repair_plan).
    pub fn cheapest_traffic(&self, lost: &[usize], available: &[usize]) -> Result<f64, Error> {
        let survivors = self.survivors(lost, available)?;
        if lost.is_empty() {
            return Ok(0.0);
        }
        let equations = &self.0.equations;
        let mut schemes = search::schemes(equations, lost, &survivors, true).into_iter();
        let cheapest = schemes
            .find(|scheme| compile::is_solvable(equations, scheme, lost))
            .map(|scheme| scheme.cost(self.l()).0 as f64 / self.l() as f64);
        Ok(cheapest.unwrap_or(self.k() as f64))
    }

    /// `available` without `lost`, if that is enough.
    fn survivors(&self, lost: &[usize], available: &[usize]) -> Result<Vec<usize>, Error> {
        self.check_columns(lost)?;
        self.check_columns(available)?;
        let mut survivors = available.to_vec();
        survivors.retain(|column| !lost.contains(column));
        if !lost.is_empty() && survivors.len() < self.k() {
            return Err(Error::TooFewColumns { needed: self.k(), available: survivors.len() });
        }
        Ok(survivors)
    }

    fn plan(&self, lost: &[usize], available: &[usize], is_unlimited: bool) -> Result<Plan, Error> {
        let survivors = self.survivors(lost, available)?;
        if lost.is_empty() {
            return Ok(Plan::new(self.l(), Vec::new(), lost, Circuit::new()));
        }
        let equations = &self.0.equations;

        for scheme in search::schemes(equations, lost, &survivors, is_unlimited) {
            let Some(circuit) = compile::circuit(equations, &scheme, lost) else { continue };
            let strides: Vec<usize> =
                scheme.digits.iter().map(|&digit| self.spec().stride(digit)).collect();
            let mut sources = Vec::new();
            for (column, rows) in &scheme.fragments {
                let projection =
                    Projection::on_digits(self.l(), self.r(), &strides, rows.entries())?;
                sources.push(Source { column: *column, projection: Some(projection) });
            }
            return Ok(Plan::new(self.l(), sources, lost, circuit));
        }
        self.decode_plan(lost, &survivors)
    }

    /// The plan that computes `wanted` from the first k columns of `available`, read whole. A
    /// wanted column that is among those k is copied.
    ///
    /// # Errors
    ///
    /// [`Error::TooFewColumns`], or if a list repeats a column or names one that does not exist.
    pub fn decode_plan(&self, wanted: &[usize], available: &[usize]) -> Result<Plan, Error> {
        self.check_columns(wanted)?;
        self.check_columns(available)?;
        let sources = available
            .get(..self.k())
            .ok_or(Error::TooFewColumns { needed: self.k(), available: available.len() })?;
        Ok(self.whole_column_plan(sources, wanted))
    }

    /// Columns whose exclusive or is zero, ascending. So any bytes of one of them follow from the
    /// same bytes of the others. It is empty if the code has no such check.
    pub fn zero_sum_columns(&self) -> Vec<usize> {
        let is_multiple_of_identity = |column: usize, factor: u8| {
            let block = &self.0.equations.columns[column].blocks[0];
            let is_right = |(i, row): (usize, &[u8])| {
                row.iter().enumerate().all(|(j, &entry)| entry == factor * u8::from(i == j))
            };
            block.rows().enumerate().all(is_right)
        };
        let (summed, others): (Vec<_>, Vec<_>) =
            (0..self.n()).partition(|&column| is_multiple_of_identity(column, 1));
        let is_plain = others.iter().all(|&column| is_multiple_of_identity(column, 0));
        if is_plain { summed } else { Vec::new() }
    }

    /// The plan from a change in `sub_chunks` of the data column `column` to the changes in the
    /// parities.
    ///
    /// # Errors
    ///
    /// If `column` is not a data column, or a sub-chunk is repeated or does not exist.
    pub fn update_plan(&self, column: usize, sub_chunks: &[usize]) -> Result<UpdatePlan, Error> {
        check_column(column, self.k())?;
        let limit = self.l();
        for (index, &sub_chunk) in sub_chunks.iter().enumerate() {
            if sub_chunk >= limit {
                return Err(Error::SubChunkOutOfRange { sub_chunk, limit });
            }
            if sub_chunks[..index].contains(&sub_chunk) {
                return Err(Error::DuplicateSubChunk { sub_chunk });
            }
        }
        Ok(UpdatePlan::new(&self.0.equations, column, sub_chunks))
    }

    /// The block Hⱼ of `column` in the parity-check matrix, as r·l rows of l entries. A stripe is
    /// valid exactly when Σⱼ Hⱼ·Cⱼ = 0. This is for study: no plan uses a dense matrix.
    ///
    /// # Errors
    ///
    /// [`Error::ColumnOutOfRange`].
    pub fn parity_check_matrix(&self, column: usize) -> Result<Vec<Vec<u8>>, Error> {
        check_column(column, self.n())?;
        Ok(self.0.equations.dense_block(column))
    }

    /// The paper's S_{i,j}, as l/r rows of l entries: `helper` sends S_{i,j}·Cⱼ when only `lost` is
    /// lost. `None` if the two are the same column, or `lost` has no optimal repair.
    ///
    /// # Errors
    ///
    /// [`Error::ColumnOutOfRange`].
    pub fn repair_matrix(&self, lost: usize, helper: usize) -> Result<Option<Vec<Vec<u8>>>, Error> {
        check_column(lost, self.n())?;
        check_column(helper, self.n())?;
        let equations = &self.0.equations;
        let alignment = Alignment::promised(equations, &[lost]).filter(|_| lost != helper);
        Ok(alignment.map(|alignment| {
            let block = alignment.projection(equations, helper);
            let stride = self.spec().stride(alignment.digit);
            construction::expand(block.entries(), self.r(), stride, self.l())
        }))
    }

    fn whole_column_plan(&self, columns: &[usize], targets: &[usize]) -> Plan {
        let whole = |&column| Source { column, projection: None };
        let sources = columns.iter().map(whole).collect();
        let circuit = compile::decode(&self.0.equations, columns, targets);
        Plan::new(self.l(), sources, targets, circuit)
    }

    fn check_columns(&self, columns: &[usize]) -> Result<(), Error> {
        for (index, &column) in columns.iter().enumerate() {
            check_column(column, self.n())?;
            if columns[..index].contains(&column) {
                return Err(Error::DuplicateColumn { column });
            }
        }
        Ok(())
    }
}

fn check_column(column: usize, limit: usize) -> Result<(), Error> {
    if column >= limit {
        return Err(Error::ColumnOutOfRange { column, limit });
    }
    Ok(())
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Code({})", self.spec())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_singular_scheme_gives_way_to_the_next() {
        let code = Code::new("6+5".parse().unwrap()).unwrap();
        let equations = &code.0.equations;
        let n = code.n();
        let patterns = (0..1u32 << n).filter(|missing| (2..=4).contains(&missing.count_ones()));
        let mut singular = patterns.flat_map(|missing| [(missing, 1), (missing, 2)]).filter_map(
            |(missing, count)| {
                let (mut lost, helpers): (Vec<usize>, Vec<usize>) =
                    (0..n).partition(|column| missing >> column & 1 == 1);
                lost.truncate(count);
                let first = search::schemes(equations, &lost, &helpers, true).into_iter().next()?;
                compile::circuit(equations, &first, &lost).is_none().then_some((lost, helpers))
            },
        );
        let (lost, helpers) = singular.next().expect("6+5 has a singular first choice");
        let plan = code.cheapest_plan(&lost, &helpers).unwrap();
        let sub_chunks =
            |source: &Source| source.projection().map_or(code.l(), Projection::fragment_sub_chunks);
        let sent: usize = plan.sources().iter().map(sub_chunks).sum();
        assert_eq!(code.cheapest_traffic(&lost, &helpers), Ok(sent as f64 / code.l() as f64));
    }
}
