//! MDS array codes that rebuild a lost column from 1/r of each survivor.
//!
//! The codes are those of Wang, Tamo and Bruck, *Explicit MDS Codes for Optimal Repair Bandwidth*,
//! and a variant that repairs parity columns as cheaply as data columns. [`Family`] lists them.
//!
//! # Words and letters
//!
//! A *stripe* has n = k + r *columns*: k of data, then r of parity. Any k of them determine the
//! rest. A column is l *sub-chunks* of equal length, one after the other. Each byte position of
//! the sub-chunks is one codeword over GF(2⁸) with the polynomial 0x11d.
//!
//! A sub-chunk's number is written as m *digits* in base r, so l = rᵐ. Every matrix of a code is a
//! small block that acts on one digit and leaves the others alone.
//!
//! # Plan, read, run
//!
//! A [`Code`] compiles each operation to a [`Plan`], which says what to read before any I/O
//! happens. A plan is compiled once and then runs on any number of stripes without allocating.
//!
//! ```
//! use regrow_codec::Code;
//!
//! let code = Code::new("all-node:4+2".parse()?)?;
//! let sub_chunk_bytes = 1024;
//! let column_bytes = code.l() * sub_chunk_bytes;
//!
//! let mut columns: Vec<Vec<u8>> = (1..=6).map(|byte| vec![byte; column_bytes]).collect();
//! let (data, parity) = columns.split_at_mut(code.k());
//! let data: Vec<&[u8]> = data.iter().map(Vec::as_slice).collect();
//! let mut parity: Vec<&mut [u8]> = parity.iter_mut().map(Vec::as_mut_slice).collect();
//! let encode = code.encode_plan();
//! encode.run(&data, &mut parity, &mut encode.scratch())?;
//!
//! // Column 2 is lost. Each survivor reads what its projection names, and sends a fragment.
//! let repair = code.repair_plan(&[2], &[0, 1, 3, 4, 5])?;
//! let mut fragments = Vec::new();
//! for source in repair.sources() {
//!     let projection = source.projection().expect("every other column is available");
//!     let sub_chunks: Vec<&[u8]> = columns[source.column()].chunks(sub_chunk_bytes).collect();
//!     let read: Vec<u8> = projection.reads().iter().flat_map(|&a| sub_chunks[a]).copied().collect();
//!     let mut fragment = vec![0; projection.fragment_sub_chunks() * sub_chunk_bytes];
//!     projection.apply(&read, &mut fragment)?;
//!     fragments.push(fragment);
//! }
//!
//! let fragments: Vec<&[u8]> = fragments.iter().map(Vec::as_slice).collect();
//! let mut rebuilt = vec![0; column_bytes];
//! repair.run(&fragments, &mut [&mut rebuilt], &mut repair.scratch())?;
//! assert_eq!(rebuilt, columns[2]);
//! // Two and a half columns moved, where Reed-Solomon moves four.
//! assert_eq!(fragments.concat().len(), column_bytes * 5 / 2);
//! # Ok::<(), regrow_codec::Error>(())
//! ```

#![warn(missing_docs, missing_debug_implementations)]

mod accumulator;
mod choose;
mod code;
mod construction;
mod digits;
mod error;
mod family;
mod field;
mod kernel;
mod matrix;
#[cfg(test)]
mod paper;
mod partial;
mod plan;
mod projection;
mod spec;
mod update;

pub use code::Code;
pub use error::Error;
pub use family::Family;
pub use kernel::{Scratch, kernel_name};
pub use plan::{Plan, Source};
pub use projection::Projection;
pub use spec::{CodeSpec, ShapeProblem};
pub use update::{ParityChange, UpdatePlan};

/// For Regrow's own crates. These, and the hidden methods that make them, may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::accumulator::{Accumulator, Piece};
    pub use crate::partial::PartialPlan;
}
