//! Turns a scheme into a circuit, by stating its checks symbol by symbol.
//!
//! A *symbol* is one combination of one column at one value of the digits that the scheme does not
//! act on. The system of a stage is nearly triangular, since a node's block is diagonal except for
//! one row. So each value is solved for its own unknowns, after the values that it depends on. Only
//! selecting nodes that are missing on the same digit make values depend on each other, and such a
//! cycle has at most nine of them, whatever l is.

use super::circuit::Circuit;
use super::cycles::cycles;
use super::scheme::{Multiplier, Scheme, Stage, products, unit_vector};
use super::solve::{Row, solve};
use super::span::Span;
use crate::construction::Equations;
use crate::digits::Digits;
use crate::field::Field;
use crate::kernel::Place;
use crate::matrix::Matrix;

/// The symbols of one column.
struct Symbols<F> {
    combinations: Span<F>,
    /// By combination, and then by the position of a base.
    places: Vec<Vec<Place>>,
}

/// How one column enters the checks of one multiplier.
enum Terms {
    /// How much of each combination is in each check.
    OnDigit(Vec<Vec<u8>>),
    /// How much of each combination the column's blocks are applied to.
    Elsewhere(Vec<u8>),
}

struct Compiler<'a, F> {
    equations: &'a Equations<F>,
    scheme: &'a Scheme<F>,
    digits: Digits,
    /// The sub-chunks whose projected digits are zero, ascending.
    bases: Vec<usize>,
    columns: Vec<Symbols<F>>,
    circuit: Circuit<F>,
}

/// Input i is the scheme's fragment i, and output i is `targets[i]`. `None` if the scheme is singular.
pub(crate) fn circuit<F: Field>(
    equations: &Equations<F>,
    scheme: &Scheme<F>,
    targets: &[usize],
) -> Option<Circuit<F>> {
    let mut compiler = Compiler::new(equations, scheme, targets);
    compiler.solve_stages(usize::MAX)?;
    for (output, &target) in targets.iter().enumerate() {
        compiler.finish(output, target)?;
    }
    Some(compiler.circuit)
}

/// Whether [`circuit`] would give one. All groups of bases have the same unknowns with the same
/// coefficients, so the first one tells.
pub(crate) fn is_solvable<F: Field>(
    equations: &Equations<F>,
    scheme: &Scheme<F>,
    targets: &[usize],
) -> bool {
    Compiler::new(equations, scheme, targets).solve_stages(1).is_some()
}

/// Input i is the column `sources[i]`, of which there are k. Encoding is the case where they are the data.
pub(crate) fn decode<F: Field>(
    equations: &Equations<F>,
    sources: &[usize],
    targets: &[usize],
) -> Circuit<F> {
    circuit(equations, &Scheme::decode(equations, sources), targets)
        .expect("a verified code is MDS")
}

impl<'a, F: Field> Compiler<'a, F> {
    fn new(equations: &'a Equations<F>, scheme: &'a Scheme<F>, targets: &[usize]) -> Self {
        let spec = equations.spec;
        let strides = scheme.digits.iter().map(|&digit| spec.stride(digit)).collect();
        let digits = Digits { l: spec.l(), radix: spec.radix(), strides };
        let no_symbols = |_| Symbols { combinations: Span::new(), places: Vec::new() };
        let mut compiler = Compiler {
            equations,
            scheme,
            bases: digits.bases(),
            digits,
            columns: (0..spec.n()).map(no_symbols).collect(),
            circuit: Circuit::new(),
        };
        compiler.place_symbols(targets);
        compiler
    }

    fn place_symbols(&mut self, targets: &[usize]) {
        let Self { scheme, digits, bases, columns, circuit, .. } = self;
        for (input, (column, rows)) in scheme.fragments.iter().enumerate() {
            for (row, vector) in rows.rows().enumerate() {
                let place = |position| {
                    Place::input(input, digits.fragment_index(position, row, rows.height()))
                };
                columns[*column].combinations.insert(vector);
                columns[*column].places.push((0..bases.len()).map(place).collect());
            }
        }
        for (column, vector) in scheme.stages.iter().flat_map(|stage| &stage.unknowns) {
            let output = targets.iter().position(|target| target == column);
            let entry = (0..vector.len()).find(|&one| *vector == unit_vector(vector.len(), one));
            let places = match output.zip(entry) {
                Some((output, entry)) => bases
                    .iter()
                    .map(|base| Place::output(output, base + digits.offset(entry)))
                    .collect(),
                None => circuit.temporaries(bases.len()),
            };
            columns[*column].combinations.insert(vector);
            columns[*column].places.push(places);
        }
    }

    fn position(&self, base: usize) -> usize {
        self.bases.binary_search(&base).expect("only digits that are not projected change")
    }

    /// The stride of the digit of `column`, unless that is projected.
    fn free_stride(&self, column: usize) -> Option<usize> {
        let digit = self.equations.columns[column].digit;
        (!self.scheme.digits.contains(&digit)).then(|| self.equations.spec.stride(digit))
    }

    fn solve_stages(&mut self, most_groups: usize) -> Option<()> {
        let scheme = self.scheme;
        let radix = self.digits.radix;
        let mut terms = Vec::new();
        for stage in &scheme.stages {
            let of_stage = stage.multipliers.iter().map(|multiplier| self.terms(multiplier));
            terms.push(of_stage.collect::<Option<Vec<_>>>()?);
        }
        // Bases that differ only in the unknown columns' digits go together, so that temporaries die
        // young.
        let unknowns = scheme.stages.iter().flat_map(|stage| &stage.unknowns);
        let strides: Vec<usize> =
            unknowns.filter_map(|&(column, _)| self.free_stride(column)).collect();
        let clear_digit = |base: usize, &stride: &usize| base - base / stride % radix * stride;
        let group_of = |base: &usize| strides.iter().fold(*base, clear_digit);
        let mut order = self.bases.clone();
        order.sort_by_cached_key(group_of);
        for group in order.chunk_by(|one, other| group_of(one) == group_of(other)).take(most_groups)
        {
            for (stage, terms) in scheme.stages.iter().zip(&terms) {
                self.solve_stage(stage, terms, group)?;
            }
        }
        Some(())
    }

    fn terms(&self, multiplier: &Multiplier<F>) -> Option<Vec<Terms>> {
        let of_column = |(column, symbols): (usize, &Symbols<F>)| {
            Some(match products(self.equations, &self.scheme.digits, multiplier, column) {
                Some(products) => {
                    let by_check: Option<_> =
                        products.rows().map(|row| symbols.combinations.coordinates(row)).collect();
                    Terms::OnDigit(by_check?)
                }
                None => Terms::Elsewhere(symbols.combinations.coordinates(multiplier.row(0))?),
            })
        };
        self.columns.iter().enumerate().map(of_column).collect()
    }

    /// The r checks of one multiplier at one base.
    fn row(&self, terms: &[Terms], base: usize) -> Row {
        let radix = self.digits.radix;
        let mut row = Row::default();
        for (index, (symbols, terms)) in self.columns.iter().zip(terms).enumerate() {
            let column = &self.equations.columns[index];
            for (combination, places) in symbols.places.iter().enumerate() {
                match terms {
                    Terms::OnDigit(by_check) => {
                        row.add(
                            places[self.position(base)],
                            by_check.iter().map(|check| check[combination]),
                        );
                    }
                    Terms::Elsewhere(amounts) => {
                        let stride = self.equations.spec.stride(column.digit);
                        let own = base / stride % radix;
                        let amount = amounts[combination];
                        for value in 0..radix {
                            let neighbour = self.position(base - own * stride + value * stride);
                            row.add(
                                places[neighbour],
                                column
                                    .blocks
                                    .iter()
                                    .map(|block| F::mul(amount, block[(own, value)])),
                            );
                        }
                    }
                }
            }
        }
        row
    }

    /// `group` is ascending, and has all the bases that its own depend on.
    fn solve_stage(
        &mut self,
        stage: &Stage<F>,
        terms: &[Vec<Terms>],
        group: &[usize],
    ) -> Option<()> {
        let radix = self.digits.radix;
        let member = |base: usize| group.binary_search(&base).expect("the group is closed");
        let mut unknowns = vec![Vec::new(); group.len()];
        let mut dependencies = vec![Vec::new(); group.len()];
        for (index, vector) in &stage.unknowns {
            let column = &self.equations.columns[*index];
            let symbols = &self.columns[*index];
            let combination = symbols.combinations.vectors.iter().position(|own| own == vector)?;
            for &base in group {
                let place = symbols.places[combination][self.position(base)];
                let Some(stride) = self.free_stride(*index) else {
                    unknowns[member(base)].push(place);
                    continue;
                };
                let own = base / stride % radix;
                let solver_of = |value: usize| {
                    member(base - own * stride + column.solving_rows[value] * stride)
                };
                unknowns[solver_of(own)].push(place);
                let is_involved =
                    |&value: &usize| column.blocks.iter().any(|block| block[(own, value)] != 0);
                dependencies[member(base)].extend((0..radix).filter(is_involved).map(solver_of));
            }
        }
        for cycle in cycles(&dependencies) {
            let rows_of = |&member: &usize| terms.iter().map(move |terms| (terms, group[member]));
            let rows: Vec<Row> =
                cycle.iter().flat_map(rows_of).map(|(terms, base)| self.row(terms, base)).collect();
            let places: Vec<Place> =
                cycle.iter().flat_map(|&member| &unknowns[member]).copied().collect();
            solve(&mut self.circuit, &rows, &places)?;
        }
        Some(())
    }

    /// Makes those sub-chunks of an output that were not solved for as they are.
    fn finish(&mut self, output: usize, column: usize) -> Option<()> {
        let Symbols { combinations, places } = &self.columns[column];
        let width = self.digits.width();
        for entry in 0..width {
            let amounts = Matrix::from_row(&combinations.coordinates(&unit_vector(width, entry))?);
            for (position, base) in self.bases.iter().enumerate() {
                let sub_chunk = Place::output(output, base + self.digits.offset(entry));
                let symbols: Vec<Place> = places.iter().map(|places| places[position]).collect();
                if !symbols.contains(&sub_chunk) {
                    self.circuit.push(vec![sub_chunk], amounts.clone(), symbols);
                }
            }
        }
        Some(())
    }
}
