//! Applies the lifecycle rules of pools. `objects/due.rs` in `regrow-catalog` has the index that
//! spares it a daily scan.

mod expire;
mod fate;

pub use expire::Expirer;
