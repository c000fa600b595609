//! The error of a listener, a channel or a secret that cannot be set up.

/// A set-up that cannot work. The text gives the cause and the next step, and never a secret.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(pub String);
