//! The helper's half of a repair: from some of a column's sub-chunks to its fragment.

use std::fmt;
use std::sync::Arc;

use crate::kernel::{self, Place, Program, Step};
use crate::spec::{MAX_PARITIES, MAX_SUB_CHUNKS};
use crate::{Error, Scratch};

/// A t × radix matrix applied to one digit of the sub-chunk number: the paper's S_{i,j}.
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
    l: usize,
    radix: usize,
    stride: usize,
    rows: Vec<u8>,
    reads: Vec<usize>,
    is_selection: bool,
    /// Handles one value of `high`. Neighbouring values of `low` are adjacent in both buffers, so
    /// it takes each run of `stride` sub-chunks for one long sub-chunk.
    program: Program,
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
        let invalid = |reason| Err(Error::InvalidProjection { reason });
        if !(1..=MAX_SUB_CHUNKS).contains(&l) {
            return invalid("a column must have 1 to 1024 sub-chunks");
        }
        if !(2..=MAX_PARITIES).contains(&radix) {
            return invalid("the radix must be 2 to 6");
        }
        if !l.is_multiple_of(radix.saturating_mul(stride)) {
            return invalid("the radix times the stride must divide the number of sub-chunks");
        }
        let height = rows.len() / radix;
        if !rows.len().is_multiple_of(radix) || !(1..=radix).contains(&height) {
            return invalid("the coefficients must make 1 to radix whole rows");
        }
        if rows.chunks(radix).any(|row| row.iter().all(|&x| x == 0)) {
            return invalid("a row is all zero");
        }

        let used: Vec<usize> =
            (0..radix).filter(|&digit| rows.chunks(radix).any(|row| row[digit] != 0)).collect();
        let matrix: Vec<u8> =
            (rows.chunks(radix)).flat_map(|row| used.iter().map(|&digit| row[digit])).collect();
        let identity = (0..height * height).map(|i| u8::from(i / height == i % height));
        let inputs: Vec<Place> = (0..used.len()).map(|i| Place::input(0, i)).collect();
        let outputs: Vec<Place> = (0..height).map(|row| Place::output(0, row)).collect();
        let step = Step::new(&outputs, &matrix, &inputs);
        Ok(Projection(Arc::new(Compiled {
            l,
            radix,
            stride,
            rows: rows.to_vec(),
            reads: (0..l).filter(|a| used.contains(&(a / stride % radix))).collect(),
            is_selection: identity.eq(matrix),
            program: Program::new(vec![used.len()], vec![height], vec![step]),
        })))
    }

    /// The number of values that the digit takes.
    pub fn radix(&self) -> usize {
        self.0.radix
    }

    /// The distance between sub-chunks that differ by one in the digit.
    pub fn stride(&self) -> usize {
        self.0.stride
    }

    /// The t × radix coefficients, row after row.
    pub fn rows(&self) -> &[u8] {
        &self.0.rows
    }

    /// The sub-chunks that the helper must read, ascending.
    pub fn reads(&self) -> &[usize] {
        &self.0.reads
    }

    /// The number of sub-chunks in the fragment: l × t / radix.
    pub fn fragment_sub_chunks(&self) -> usize {
        self.0.l / self.0.radix * (self.0.rows.len() / self.0.radix)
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
        let runs = self.0.l / (self.0.radix * self.0.stride);
        let outputs = output.chunks_mut(output.len() / runs);
        for (input, output) in input.chunks(input.len() / runs).zip(outputs) {
            (self.0.program).run(&[input], &mut [output], &mut Scratch::empty())?;
        }
        Ok(())
    }
}

impl fmt::Debug for Projection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Projection")
            .field("l", &self.0.l)
            .field("radix", &self.0.radix)
            .field("stride", &self.0.stride)
            .field("rows", &self.0.rows)
            .finish()
    }
}
