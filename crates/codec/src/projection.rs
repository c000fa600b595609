//! The helper's half of a repair: from some of a column's sub-chunks to its fragment.

use std::fmt;
use std::sync::Arc;

use crate::accumulator::{Accumulator, Split};
use crate::digits::Digits;
use crate::kernel::{self, Place, Program, Step};
use crate::matrix::Matrix;
use crate::plan::circuit::Circuit;
use crate::spec::{MAX_PARITIES, MAX_SUB_CHUNKS};
use crate::{Error, Scratch};

/// A t × radix matrix applied to one digit of the sub-chunk number: the paper's S_{i,j}. Those of
/// [`Code::cheapest_plan`](crate::Code::cheapest_plan) may act [on two](Self::on_two_digits).
///
/// It is all that a helper needs to know, so it can be sent to one that has never heard of the
/// code: as l, [`radix`](Self::radix), [`stride`](Self::stride) and [`rows`](Self::rows).
///
/// # The fragment
///
/// Write a sub-chunk's number as `(high * radix + digit) * stride + low`, with `digit < radix` and
/// `low < stride`. The fragment's sub-chunk `(high * t + row) * stride + low` is the sum over
/// `digit` of `rows[row * radix + digit]` times that sub-chunk. In short, the row number takes the
/// digit's place. This order is a wire format and will not change.
///
/// ```
/// use regrow_codec::Projection;
///
/// // Of four sub-chunks, add those that differ in the more significant binary digit.
/// let sum = Projection::new(4, 2, 2, &[1, 1])?;
/// let mut fragment = [0; 2];
/// sum.apply(&[0x01, 0x02, 0x10, 0x20], &mut fragment)?;
/// assert_eq!(fragment, [0x11, 0x22]);
///
/// // A unit row selects, and the other sub-chunks stay on the disk.
/// let select = Projection::new(4, 2, 1, &[0, 1])?;
/// assert!(select.is_selection());
/// assert_eq!(select.reads(), [1, 3]);
/// # Ok::<(), regrow_codec::Error>(())
/// ```
#[derive(Clone)]
pub struct Projection(Arc<Compiled>);

struct Compiled {
    digits: Digits,
    rows: Vec<u8>,
    reads: Vec<usize>,
    is_selection: bool,
    /// Handles one of `runs` equal parts of the input.
    program: Program,
    runs: usize,
}

impl Projection {
    /// A projection of columns of `l` sub-chunks, on the digit `(a / stride) % radix` of sub-chunk
    /// `a`. `rows` holds t × `radix` coefficients, row after row. The arguments may be untrusted.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidProjection`] unless l is 1 to 1024, the radix is 2 to 6, `radix * stride`
    /// divides l, and there are 1 to `radix` rows, none of them all zero.
    pub fn new(l: usize, radix: usize, stride: usize, rows: &[u8]) -> Result<Projection, Error> {
        Self::on_digits(l, radix, &[stride], rows)
    }

    /// A projection on the two digits with `strides`. A row has radix² coefficients, and that for
    /// the values x of the first digit and y of the second is at `x * radix + y`.
    ///
    /// Number the sub-chunks whose two digits are zero from 0, ascending. For each of them in turn,
    /// the fragment has one sub-chunk for each row. This order is a wire format and will not change.
    ///
    /// # Errors
    ///
    /// As for [`new`](Self::new), with up to radix² rows. The smaller stride times the radix must
    /// divide the larger.
    pub fn on_two_digits(
        l: usize,
        radix: usize,
        strides: [usize; 2],
        rows: &[u8],
    ) -> Result<Projection, Error> {
        Self::on_digits(l, radix, &strides, rows)
    }

    pub(crate) fn on_digits(
        l: usize,
        radix: usize,
        strides: &[usize],
        rows: &[u8],
    ) -> Result<Projection, Error> {
        let digits = Digits { l, radix, strides: strides.to_vec() };
        check(&digits, rows).map_err(|reason| Error::InvalidProjection { reason })?;
        let width = digits.width();
        let height = rows.len() / width;
        let used: Vec<usize> =
            (0..width).filter(|&entry| rows.chunks(width).any(|row| row[entry] != 0)).collect();
        let offsets: Vec<usize> = used.iter().map(|&entry| digits.offset(entry)).collect();
        let bases = digits.bases();
        let mut reads: Vec<usize> =
            bases.iter().flat_map(|base| offsets.iter().map(move |offset| base + offset)).collect();
        reads.sort_unstable();

        let mut is_selection = true;
        let mut steps = Vec::new();
        let (program, runs) = if let [stride] = *strides {
            // Neighbouring values of `low` are adjacent in both buffers, so each run of `stride`
            // sub-chunks is taken for one long sub-chunk.
            let matrix: Vec<u8> =
                rows.chunks(radix).flat_map(|row| used.iter().map(|&digit| row[digit])).collect();
            let identity = (0..height * height).map(|i| u8::from(i / height == i % height));
            let inputs: Vec<Place> = (0..used.len()).map(|i| Place::input(0, i)).collect();
            let outputs: Vec<Place> = (0..height).map(|row| Place::output(0, row)).collect();
            steps.push(Step::new(&outputs, &matrix, &inputs));
            is_selection = identity.eq(matrix);
            (Program::new(vec![used.len()], vec![height], steps), l / (radix * stride))
        } else {
            for (base, row) in
                bases.iter().flat_map(|base| rows.chunks(width).map(move |row| (base, row)))
            {
                let entries = (0..width).filter(|&entry| row[entry] != 0);
                let read =
                    |entry| reads.partition_point(|&read| read < base + digits.offset(entry));
                let inputs: Vec<Place> =
                    entries.clone().map(|entry| Place::input(0, read(entry))).collect();
                let coefficients: Vec<u8> = entries.map(|entry| row[entry]).collect();
                is_selection &= coefficients == [1] && inputs == [Place::input(0, steps.len())];
                steps.push(Step::new(&[Place::output(0, steps.len())], &coefficients, &inputs));
            }
            (Program::new(vec![reads.len()], vec![steps.len()], steps), 1)
        };
        Ok(Projection(Arc::new(Compiled {
            digits,
            rows: rows.to_vec(),
            reads,
            is_selection,
            program,
            runs,
        })))
    }

    /// The number of values that the digit takes.
    pub fn radix(&self) -> usize {
        self.0.digits.radix
    }

    /// The distance between sub-chunks that differ by one in the digit.
    pub fn stride(&self) -> usize {
        self.0.digits.strides[0]
    }

    /// The same for the second digit, if it acts on two.
    pub fn second_stride(&self) -> Option<usize> {
        self.0.digits.strides.get(1).copied()
    }

    /// The t × radix coefficients, row after row. On two digits they are t × radix².
    pub fn rows(&self) -> &[u8] {
        &self.0.rows
    }

    /// The sub-chunks that the helper must read, ascending.
    pub fn reads(&self) -> &[usize] {
        &self.0.reads
    }

    /// The number of sub-chunks in the fragment: l × t / radix, or l × t / radix² on two digits.
    pub fn fragment_sub_chunks(&self) -> usize {
        let width = self.0.digits.width();
        self.0.digits.l / width * (self.0.rows.len() / width)
    }

    /// Whether the fragment is just the sub-chunks of [`reads`](Self::reads), one after the other,
    /// so that [`apply`](Self::apply) would only copy.
    pub fn is_selection(&self) -> bool {
        self.0.is_selection
    }

    /// Computes the fragment of one stripe, without allocating. `input` is the sub-chunks of
    /// [`reads`](Self::reads), one after the other.
    ///
    /// # Errors
    ///
    /// If the lengths do not fit the projection and each other. Nothing is written then.
    pub fn apply(&self, input: &[u8], output: &mut [u8]) -> Result<(), Error> {
        let reads = [self.0.reads.len()];
        let writes = [self.fragment_sub_chunks()];
        if kernel::sub_chunk_bytes(&reads, &[input], &writes, &[output])? == 0 {
            return Ok(());
        }
        let runs = self.0.runs;
        let outputs = output.chunks_mut(output.len() / runs);
        for (input, output) in input.chunks(input.len() / runs).zip(outputs) {
            (self.0.program).run(&[input], &mut [output], &mut Scratch::empty())?;
        }
        Ok(())
    }

    /// Its one input is the column, and its result is the sub-chunks of the fragment.
    #[doc(hidden)]
    pub fn accumulator(&self, sub_chunk_bytes: usize) -> Accumulator {
        let Compiled { digits, rows, .. } = &*self.0;
        let width = digits.width();
        let height = rows.len() / width;
        let mut circuit = Circuit::new();
        for (position, base) in digits.bases().into_iter().enumerate() {
            let output = |row| Place::output(0, digits.fragment_index(position, row, height));
            circuit.push(
                (0..height).map(output).collect(),
                Matrix::from_fn(height, width, |row, entry| rows[row * width + entry]),
                (0..width).map(|entry| Place::input(0, base + digits.offset(entry))).collect(),
            );
        }
        let split = Split::new(&circuit.pruned(), 1, self.fragment_sub_chunks());
        Accumulator::new(split.into(), sub_chunk_bytes)
    }
}

fn check(digits: &Digits, rows: &[u8]) -> Result<(), &'static str> {
    let Digits { l, radix, strides } = digits;
    let require = |holds: bool, reason| if holds { Ok(()) } else { Err(reason) };
    let fits_below =
        |stride: usize, above: usize| above.is_multiple_of(radix.saturating_mul(stride));
    require((1..=MAX_SUB_CHUNKS).contains(l), "a column must have 1 to 1024 sub-chunks")?;
    require((2..=MAX_PARITIES).contains(radix), "the radix must be 2 to 6")?;
    require(
        strides.iter().all(|&stride| fits_below(stride, *l)),
        "the radix times the stride must divide the number of sub-chunks",
    )?;
    if let [first, second] = strides[..] {
        require(fits_below(first.min(second), first.max(second)), "the two digits overlap")?;
    }
    let width = digits.width();
    let has_whole_rows =
        rows.len().is_multiple_of(width) && (1..=width).contains(&(rows.len() / width));
    require(has_whole_rows, "the coefficients must make 1 to radix whole rows")?;
    require(rows.chunks(width).all(|row| row.iter().any(|&x| x != 0)), "a row is all zero")
}

impl fmt::Debug for Projection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Projection")
            .field("l", &self.0.digits.l)
            .field("radix", &self.radix())
            .field("strides", &self.0.digits.strides)
            .field("rows", &self.0.rows)
            .finish()
    }
}
