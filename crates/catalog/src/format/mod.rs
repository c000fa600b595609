//! The stored forms of records and of exports. docs/formats.md describes them.
//!
//! Older formats are decoded here into today's [model](crate::model), and are never written.

pub(crate) mod archive;
mod record;
mod settings;
pub(crate) mod v2;
mod v3;
