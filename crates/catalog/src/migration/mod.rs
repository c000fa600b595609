//! Turns a catalog of formats 1 and 2 into one of format 3. Frozen, but for what it writes.
//!
//! The old and the new rows are in different spaces. Each step deletes the old rows that it has
//! dealt with, so an interrupted migration goes on where it has stopped, a page at a time.

mod old;
mod records;
mod rest;
mod steps;

pub(crate) use old::{OLD_OBJECTS, OLD_POOLS, OLD_RECORDS, dated};
