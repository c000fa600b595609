//! What every codec under test provides: one operation on one stripe, with its right answer.

#[derive(Clone, Copy)]
pub struct Shape {
    pub k: usize,
    pub r: usize,
}

impl Shape {
    pub fn n(self) -> usize {
        self.k + self.r
    }

    pub fn survivors(self, lost: &[usize]) -> Vec<usize> {
        (0..self.n()).filter(|column| !lost.contains(column)).collect()
    }
}

pub type Columns = Vec<Vec<u8>>;

/// Takes the inputs and the outputs. A codec that allocates its own output returns it instead.
pub type Run = Box<dyn FnMut(&mut [&mut [u8]], &mut [&mut [u8]]) -> Option<Vec<u8>>>;

/// Plans and tables are made beforehand, so that only coding is timed.
pub struct Job {
    pub inputs: Columns,
    pub expected: Columns,
    /// What throughput counts: the rebuilt column for a repair, and otherwise the stripe's data.
    pub counted_bytes: usize,
    pub run: Run,
}

/// A codec with one encoded stripe. Each constructor proves the parities by decoding from them.
pub trait Codec {
    fn encode(&self) -> Job;
    /// The rebuilder's part: helpers have already made their fragments.
    fn repair(&self, lost: usize) -> Job;
}

/// Decoding ends with all k data columns in the output, because clay-codes offers nothing less.
pub trait Decode {
    fn decode(&self, lost: &[usize]) -> Job;
}

impl Job {
    /// Runs once, and panics on a wrong answer.
    pub fn verify(mut self) {
        let mut outputs: Columns = self.expected.iter().map(|c| vec![0; c.len()]).collect();
        let returned = (self.run)(&mut slices(&mut self.inputs), &mut slices(&mut outputs));
        let actual = returned.unwrap_or_else(|| outputs.concat());
        assert!(actual == self.expected.concat(), "wrong output");
    }
}

/// Random data columns, followed by zeroed parities.
pub fn unencoded_stripe(shape: Shape, column_bytes: usize) -> Columns {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut columns = vec![vec![0; column_bytes]; shape.n()];
    columns[..shape.k].iter_mut().for_each(|column| rng.fill(column));
    columns
}

pub fn slices(columns: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    columns.iter_mut().map(Vec::as_mut_slice).collect()
}

pub fn pick(columns: &[Vec<u8>], numbers: &[usize]) -> Columns {
    numbers.iter().map(|&number| columns[number].clone()).collect()
}

/// The given sub-chunks of a column of `l`, one after the other.
pub fn gather(column: &[u8], l: usize, sub_chunks: &[usize]) -> Vec<u8> {
    let all: Vec<&[u8]> = column.chunks(column.len() / l).collect();
    sub_chunks.iter().map(|&index| all[index]).collect::<Vec<_>>().concat()
}
