//! Bytes that are kept in the buffers in which they arrived.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::{Buf, Bytes};

/// No piece is empty.
#[derive(Debug, Clone, Default)]
pub struct Pieces {
    pieces: VecDeque<Bytes>,
    length: usize,
}

impl Pieces {
    pub fn len(&self) -> usize {
        self.length
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub fn push(&mut self, piece: Bytes) {
        self.length += piece.len();
        self.pieces.extend(Some(piece).filter(|piece| !piece.is_empty()));
    }

    pub fn pop_front(&mut self) -> Option<Bytes> {
        self.pieces.pop_front().inspect(|piece| self.length -= piece.len())
    }

    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        self.pieces.iter().map(AsRef::as_ref)
    }

    /// Takes the first `length` bytes, which must be there.
    pub fn split_to(&mut self, length: usize) -> Self {
        let mut head = Self::default();
        while head.length < length {
            let first = self.pieces.front_mut().expect("there are that many bytes");
            head.push(first.split_to(first.len().min(length - head.length)));
            if first.is_empty() {
                self.pieces.pop_front();
            }
        }
        self.length -= length;
        head
    }

    pub fn slice(&self, range: Range<usize>) -> Self {
        let mut rest = self.clone();
        rest.advance(range.start);
        rest.split_to(range.len())
    }

    /// It copies them, unless they are in one piece.
    pub fn join(mut self) -> Bytes {
        match self.pieces.make_contiguous() {
            [only] => std::mem::take(only),
            pieces => pieces.concat().into(),
        }
    }
}

impl From<Bytes> for Pieces {
    fn from(bytes: Bytes) -> Self {
        Self::from_iter([bytes])
    }
}

impl FromIterator<Bytes> for Pieces {
    fn from_iter<I: IntoIterator<Item = Bytes>>(all: I) -> Self {
        let mut pieces = Self::default();
        all.into_iter().for_each(|piece| pieces.push(piece));
        pieces
    }
}

impl IntoIterator for Pieces {
    type Item = Bytes;
    type IntoIter = std::collections::vec_deque::IntoIter<Bytes>;

    fn into_iter(self) -> Self::IntoIter {
        self.pieces.into_iter()
    }
}

impl Buf for Pieces {
    fn remaining(&self) -> usize {
        self.length
    }

    fn chunk(&self) -> &[u8] {
        self.pieces.front().map_or(&[], AsRef::as_ref)
    }

    fn advance(&mut self, mut count: usize) {
        self.length -= count;
        while let Some(first) = self.pieces.front_mut()
            && count > 0
        {
            let step = count.min(first.len());
            first.advance(step);
            count -= step;
            if first.is_empty() {
                self.pieces.pop_front();
            }
        }
    }
}
