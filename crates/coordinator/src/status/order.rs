//! The order in which nodes are shown.

/// A key to sort names by, so that node10 follows node9.
pub fn natural_order(name: &str) -> (String, usize, String) {
    let stem = name.trim_end_matches(|last: char| last.is_ascii_digit());
    (stem.to_owned(), name.len(), name.to_owned())
}
