//! Blobs and their segments: how they are written, where they are, and how they move.

mod blobs;
mod rewrites;
mod segments;

pub use blobs::Written;
pub use segments::Move;
