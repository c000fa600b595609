//! Bytes that come in pieces of one length, and leave in pieces of another.

use std::collections::VecDeque;

use bytes::Bytes;

#[derive(Debug, Default)]
pub(crate) struct Queue {
    pieces: VecDeque<Bytes>,
    bytes: usize,
}

impl Queue {
    pub fn push(&mut self, piece: Bytes) {
        self.bytes += piece.len();
        self.pieces.push_back(piece);
    }

    /// `None` if it has fewer bytes. They are copied only if they span pieces.
    pub fn take(&mut self, bytes: usize) -> Option<Bytes> {
        self.bytes = self.bytes.checked_sub(bytes)?;
        let mut joined = Vec::new();
        while joined.len() < bytes {
            let first = self.pieces.front_mut()?;
            let piece = first.split_to(first.len().min(bytes - joined.len()));
            if first.is_empty() {
                self.pieces.pop_front();
            }
            if piece.len() == bytes {
                return Some(piece);
            }
            joined.reserve_exact(bytes - joined.len());
            joined.extend_from_slice(&piece);
        }
        Some(joined.into())
    }
}
