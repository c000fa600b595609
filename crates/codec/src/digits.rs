//! The digits of a sub-chunk's number that a projection acts on, and the order of its fragment.

/// No, one or two digits. An *entry* is a value of all of them, the first most significant.
#[derive(Clone, Debug)]
pub(crate) struct Digits {
    pub l: usize,
    pub radix: usize,
    pub strides: Vec<usize>,
}

impl Digits {
    /// The number of entries.
    pub fn width(&self) -> usize {
        self.radix.pow(self.strides.len() as u32)
    }

    /// The sub-chunks whose digits are all zero, ascending.
    pub fn bases(&self) -> Vec<usize> {
        let is_base =
            |a: &usize| self.strides.iter().all(|stride| (a / stride).is_multiple_of(self.radix));
        (0..self.l).filter(is_base).collect()
    }

    /// How far the sub-chunk of `entry` is from its base.
    pub fn offset(&self, mut entry: usize) -> usize {
        let mut offset = 0;
        for stride in self.strides.iter().rev() {
            offset += entry % self.radix * stride;
            entry /= self.radix;
        }
        offset
    }

    /// Where a fragment of `height` rows has `row` of the base at `position`.
    pub fn fragment_index(&self, position: usize, row: usize, height: usize) -> usize {
        match self.strides[..] {
            [stride] => (position / stride * height + row) * stride + position % stride,
            _ => position * height + row,
        }
    }
}
