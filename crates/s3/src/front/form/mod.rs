//! Presigned POST forms. A form becomes a put, once its signature and its policy have been checked.
//!
//! s3s would hold all of a form in memory before any check. Here only its fields are held, which
//! come before its file.

mod fields;
mod policy;
mod put;

pub use put::{FormPut, is_form};
