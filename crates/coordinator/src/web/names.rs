//! How the page and the metrics name the protocol's states and kinds.

/// `NODE_STATE_UP` as `up`.
pub fn short_name(constant: &str) -> String {
    constant.rsplit('_').next().unwrap_or_default().to_ascii_lowercase()
}
