//! How gRPC marks the messages in a body.

/// A flag for compression, and the length of the message.
pub const PREFIX_BYTES: usize = 5;

/// The length of the message that `bytes` start with, without its prefix, once that is there.
pub fn announced_length(bytes: &[u8]) -> Option<usize> {
    let [_, length @ ..] = bytes.first_chunk::<PREFIX_BYTES>()?;
    Some(u32::from_be_bytes(*length) as usize)
}

/// Follows the data of a body, to tell where its messages end.
#[derive(Default)]
pub struct Position {
    prefix: Vec<u8>,
    lacking_bytes: usize,
}

impl Position {
    pub fn advance(&mut self, mut data: &[u8]) {
        loop {
            let step = self.lacking_bytes.min(data.len());
            self.lacking_bytes -= step;
            let Some((&byte, rest)) = data[step..].split_first() else { return };
            data = rest;
            self.prefix.push(byte);
            if let Some(length) = announced_length(&self.prefix) {
                self.lacking_bytes = length;
                self.prefix.clear();
            }
        }
    }

    pub fn is_between_messages(&self) -> bool {
        self.prefix.is_empty() && self.lacking_bytes == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ends_of_messages_are_found_however_the_data_is_cut() {
        let body = [0, 0, 0, 0, 2, 7, 7, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 7];
        for end in 0..=body.len() {
            for frame_bytes in 1..=body.len() {
                let mut position = Position::default();
                body[..end].chunks(frame_bytes).for_each(|frame| position.advance(frame));
                assert_eq!(position.is_between_messages(), [0, 7, 12, 18].contains(&end));
            }
        }
    }
}
