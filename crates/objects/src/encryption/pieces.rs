//! Seals data piece by piece as it arrives, and opens any range of it. It does no I/O.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::{Buf, Bytes};
use regrow_catalog::model::{PIECE_BYTES, Run, TAG_BYTES, sealed_bytes};
use regrow_cluster::{Error, Result};
use ring::aead::{Aad, LessSafeKey, Nonce};

use super::keyring::DataKey;

const PIECE: usize = PIECE_BYTES as usize;
const TAG: usize = TAG_BYTES as usize;
/// The most that one step opens. A client that stops is left with that much.
const STEP_BYTES: usize = 256 << 10;

/// It ties a piece to its place. No run has 2^32 pieces, which would be 128 TiB.
fn nonce(salt: u64, piece: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[..8].copy_from_slice(&salt.to_be_bytes());
    bytes[8..].copy_from_slice(&u32::try_from(piece).expect("see above").to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}

pub struct Sealer {
    cipher: LessSafeKey,
    /// With the size of what has been sealed.
    run: Run,
    /// Less than a piece.
    rest: Vec<u8>,
}

impl Sealer {
    /// `salt` is random.
    pub fn new(key: &DataKey, salt: u64) -> Self {
        Self { cipher: key.cipher(), run: Run { salt, size: 0 }, rest: Vec::new() }
    }

    /// The pieces that `data` completes.
    pub fn push(&mut self, mut data: &[u8]) -> Bytes {
        let pieces = (self.rest.len() + data.len()) / PIECE;
        let mut sealed = Vec::with_capacity(pieces * (PIECE + TAG));
        for _ in 0..pieces {
            let end;
            (end, data) = data.split_at(PIECE - self.rest.len());
            self.seal(end, &mut sealed);
        }
        self.rest.extend_from_slice(data);
        sealed.into()
    }

    /// The last piece, if that is short.
    pub fn finish(&mut self) -> Bytes {
        let mut sealed = Vec::with_capacity(self.rest.len() + TAG);
        if !self.rest.is_empty() {
            self.seal(&[], &mut sealed);
        }
        sealed.into()
    }

    fn seal(&mut self, end: &[u8], sealed: &mut Vec<u8>) {
        let start = sealed.len();
        sealed.append(&mut self.rest);
        sealed.extend_from_slice(end);
        let piece = &mut sealed[start..];
        let nonce = nonce(self.run.salt, self.run.size / PIECE_BYTES);
        self.run.size += piece.len() as u64;
        let tag = self.cipher.seal_in_place_separate_tag(nonce, Aad::empty(), piece);
        sealed.extend_from_slice(tag.expect("a piece is short").as_ref());
    }

    pub fn run(&self) -> Run {
        self.run
    }
}

pub struct Opener {
    cipher: LessSafeKey,
    /// The runs that have yet to be opened, each with what is wanted of it.
    runs: VecDeque<(Run, Range<u64>)>,
    /// The start of the next piece.
    partial: Vec<u8>,
}

impl Opener {
    /// For `range` of the plain bytes. Also returns the stored bytes that it must be given.
    pub fn new(key: &DataKey, runs: &[Run], range: Range<u64>) -> (Self, Range<u64>) {
        let mut opener = Self { cipher: key.cipher(), runs: VecDeque::new(), partial: Vec::new() };
        let (mut plain_start, mut stored_start) = (0, 0);
        let mut stored = 0..0;
        for &run in runs {
            let inside = |position: u64| position.saturating_sub(plain_start).min(run.size);
            let wanted = inside(range.start)..inside(range.end);
            if !wanted.is_empty() {
                if opener.runs.is_empty() {
                    stored.start =
                        stored_start + sealed_bytes(wanted.start / PIECE_BYTES * PIECE_BYTES);
                }
                let end = wanted.end.next_multiple_of(PIECE_BYTES).min(run.size);
                stored.end = stored_start + sealed_bytes(end);
                opener.runs.push_back((run, wanted));
            }
            plain_start += run.size;
            stored_start += sealed_bytes(run.size);
        }
        (opener, stored)
    }

    pub fn is_finished(&self) -> bool {
        self.runs.is_empty()
    }

    /// Takes some of `stored`, and returns the plain bytes that this completes.
    pub fn open(&mut self, stored: &mut Bytes) -> Result<Bytes> {
        let damaged = || Error::Corrupt("the stored data fails its authentication".to_owned());
        let available = self.partial.len() + stored.len();
        let mut plain = Vec::new();
        while !stored.is_empty() && plain.len() < STEP_BYTES {
            let (run, wanted) = self.runs.front_mut().ok_or_else(damaged)?;
            let piece = wanted.start / PIECE_BYTES;
            let first = piece * PIECE_BYTES;
            let length = (run.size - first).min(PIECE_BYTES) as usize;
            let lacking = length + TAG - self.partial.len();
            if stored.len() < lacking {
                self.partial.extend_from_slice(&std::mem::take(stored));
                break;
            }
            let start = plain.len();
            if plain.capacity() == 0 {
                plain.reserve_exact(available.min(STEP_BYTES + PIECE + TAG));
            }
            plain.append(&mut self.partial);
            plain.extend_from_slice(&stored[..lacking]);
            stored.advance(lacking);
            let opened = self.cipher.open_in_place(
                nonce(run.salt, piece),
                Aad::empty(),
                &mut plain[start..],
            );
            opened.map_err(|_| damaged())?;
            let end = wanted.end.min(first + PIECE_BYTES);
            plain.truncate(start + (end - first) as usize);
            plain.drain(start..start + (wanted.start - first) as usize);
            wanted.start = end;
            if wanted.is_empty() {
                self.runs.pop_front();
            }
        }
        Ok(plain.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key() -> DataKey {
        DataKey::new([9; 32])
    }

    fn seal(parts: &[Vec<u8>], random: &mut fastrand::Rng) -> (Vec<Run>, Vec<u8>) {
        let (mut runs, mut stored) = (Vec::new(), Vec::new());
        for part in parts {
            let mut sealer = Sealer::new(&key(), random.u64(..));
            part.chunks(random.usize(1000..3 * PIECE))
                .for_each(|it| stored.extend(sealer.push(it)));
            stored.extend(sealer.finish());
            runs.push(sealer.run());
        }
        (runs, stored)
    }

    fn open(runs: &[Run], stored: &[u8], range: Range<usize>, step: usize) -> Result<Vec<u8>> {
        let (mut opener, needed) = Opener::new(&key(), runs, range.start as u64..range.end as u64);
        let mut plain = Vec::new();
        for chunk in stored[needed.start as usize..needed.end as usize].chunks(step) {
            let mut chunk = Bytes::copy_from_slice(chunk);
            while !chunk.is_empty() {
                plain.extend_from_slice(&opener.open(&mut chunk)?);
            }
        }
        assert!(opener.is_finished());
        Ok(plain)
    }

    #[test]
    fn any_range_of_any_parts_opens_however_it_is_cut() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..40 {
            let sizes = [0, 1, PIECE - 1, PIECE, PIECE + 1, 2 * PIECE, 11 * PIECE + 5];
            let mut parts = Vec::from_iter((0..3).map(|_| vec![0; random.choice(sizes).unwrap()]));
            parts.iter_mut().for_each(|part| random.fill(part));
            let (runs, stored) = seal(&parts, &mut random);
            assert_eq!(
                stored.len() as u64,
                runs.iter().map(|run| sealed_bytes(run.size)).sum::<u64>()
            );
            let plain = parts.concat();
            let start = random.usize(..=plain.len());
            for range in [0..plain.len(), start..random.usize(start..=plain.len())] {
                let opened = open(&runs, &stored, range.clone(), random.usize(100..20 * PIECE));
                assert!(opened.unwrap() == plain[range]);
            }
        }
    }

    #[test]
    fn a_flipped_bit_and_pieces_that_have_changed_places_are_noticed() {
        let mut random = fastrand::Rng::with_seed(2);
        let (runs, stored) = seal(&[vec![0; 2 * PIECE], vec![0; PIECE]], &mut random);
        let is_refused = |stored: &[u8]| open(&runs, stored, 0..3 * PIECE, 5000).is_err();
        assert!(!is_refused(&stored));
        for _ in 0..50 {
            let mut damaged = stored.clone();
            damaged[random.usize(..stored.len())] ^= 1 << random.u8(..8);
            assert!(is_refused(&damaged));
        }
        let pieces = Vec::from_iter(stored.chunks(PIECE + TAG));
        assert!(is_refused(&[pieces[1], pieces[0], pieces[2]].concat()));
        assert!(is_refused(&[pieces[2], pieces[1], pieces[0]].concat()));
    }

    #[test]
    fn a_short_read_takes_only_the_pieces_that_hold_it() {
        let runs = [Run { salt: 0, size: 1 << 30 }];
        let stored = |start: u64| Opener::new(&key(), &runs, start..start + 4096).1.count();
        assert_eq!(stored(5 * 4096), PIECE + TAG);
        assert_eq!(stored(PIECE_BYTES - 1), 2 * (PIECE + TAG));
    }
}
