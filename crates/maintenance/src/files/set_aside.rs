//! The mark on a record's file that tells a recovery to pass it over.

/// The first byte of a record's body after it has been set aside. No format has it as its version.
pub const SET_ASIDE: u8 = 0;

/// Whether a record's file has been set aside, and the record without the mark.
pub fn split_record(body: &[u8]) -> (bool, &[u8]) {
    match body.strip_prefix(&[SET_ASIDE]) {
        Some(record) => (true, record),
        None => (false, body),
    }
}
