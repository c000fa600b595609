//! Text that users choose. It is checked for length here, and escaped wherever it is shown.

use std::fmt::{self, Write};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Invalid, limits};

/// Shows text with the characters that could steer a terminal or forge a log line escaped.
#[derive(Debug, Clone, Copy)]
pub struct Printable<'a>(pub &'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| {
            let reorders_text =
                matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if character.is_control() || reorders_text {
                write!(f, "{}", character.escape_default())
            } else {
                f.write_char(character)
            }
        })
    }
}

/// A name without what a file of variables or an editor leaves around it: white space, a carriage
/// return, a byte-order mark and matching quotes. Two names with the same tidy form mean the same.
pub fn tidy(mut text: &str) -> &str {
    const QUOTES: [(char, char); 4] = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];
    loop {
        text = text.trim_matches(|edge: char| edge.is_whitespace() || edge == '\u{feff}');
        let unquoted =
            QUOTES.iter().find_map(|&(open, close)| text.strip_prefix(open)?.strip_suffix(close));
        match unquoted {
            Some(inner) => text = inner,
            None => return text,
        }
    }
}

macro_rules! user_text {
    ($(#[$doc:meta])* $name:ident, $what:literal, $lengths:expr) => {
        $(#[$doc])*
        ///
        /// `Display` escapes it; `as_str` gives it as it is.
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(String);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                if $lengths.contains(&text.len()) {
                    return Ok(Self(text.to_owned()));
                }
                let (least, most) = $lengths.into_inner();
                Err(Invalid(format!("{} must be {least} to {most} bytes long, and this one is {}", $what, text.len())))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                Printable(&self.0).fmt(f)
            }
        }

        impl From<&$name> for String {
            fn from(name: &$name) -> Self {
                name.0.clone()
            }
        }
    };
}

user_text!(
    /// The key of an object. It is never used as a path.
    ObjectKey,
    "a key",
    (1..=limits::KEY_BYTES)
);
user_text!(
    /// What operators call a node.
    NodeName,
    "a node name",
    (1..=128)
);
user_text!(
    /// What operators call a pool.
    PoolName,
    "a pool name",
    (1..=128)
);
user_text!(
    /// A group of nodes that may fail together. Empty for a daemon that names none.
    #[derive(Default)]
    Zone,
    "a zone",
    (0..=128)
);

impl Default for PoolName {
    /// The pool that is made at first start.
    fn default() -> Self {
        Self("default".to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shown_text_cannot_steer_a_terminal() {
        let key: ObjectKey = "naïve\n\u{1b}[2J\u{202e}".parse().unwrap();
        assert_eq!(key.to_string(), r"naïve\n\u{1b}[2J\u{202e}");
    }

    #[test]
    fn a_name_is_tidied_at_its_edges_only() {
        for typed in ["a b", "a b\r", " a b\t", "\u{feff}a b", "\"a b\"\r", "'\" a b\"'", "“a b”"]
        {
            assert_eq!(tidy(typed), "a b", "{typed:?}");
        }
        for kept in ["", "\"", "19\"", "'a\"", "bob's"] {
            assert_eq!(tidy(kept), kept);
        }
    }

    #[test]
    fn keys_are_measured_in_bytes() {
        assert!("é".repeat(512).parse::<ObjectKey>().is_ok());
        let error = "é".repeat(513).parse::<ObjectKey>().unwrap_err();
        assert_eq!(error.0, "a key must be 1 to 1024 bytes long, and this one is 1026");
        assert!("".parse::<ObjectKey>().is_err());
    }
}
