//! From a name to verified equations.
//!
//! A [`Blueprint`] is the few bytes that define a code. [`search`] picks one for a name, and
//! [`format`] stores it. [`Equations`] expands it to check blocks, which [`verify`] proves sound.

mod alignment;
mod blueprint;
mod equations;
pub(crate) mod format;
mod search;
mod verify;

pub(crate) use alignment::Alignment;
pub(crate) use blueprint::Blueprint;
pub(crate) use equations::{Equations, expand};
pub(crate) use search::{Eigenvalues, search};
pub(crate) use verify::verify;
