//! Reads text files as people save them: tokens, passwords, certificates and keys.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Far above any bundle of certificates, so that a wrong path cannot fill the memory.
const MOST_BYTES: u64 = 16 << 20;
/// Some Windows tools end a text file with it.
const CONTROL_Z: char = '\u{1a}';

/// A file in UTF-8, UTF-16 or UTF-32, without its byte-order mark and with `\n` at the end of its
/// lines. What is not valid in its encoding becomes U+FFFD.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MOST_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MOST_BYTES {
        return Err(io::Error::other("it is far too large"));
    }
    let text = decode(&bytes).replace("\r\n", "\n").replace('\r', "\n");
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches(CONTROL_Z).to_owned())
}

/// The PEM sections of a file, laid out as every parser takes them.
pub fn read_pem(path: &Path) -> io::Result<String> {
    sections(&read_text(path)?).map_err(io::Error::other)
}

/// Without a mark, the zero bytes of a first character in ASCII give the encoding away.
fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let units = bytes.as_chunks().0.iter().copied().map(unit);
        units.map(|unit| char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    };
    match bytes {
        [0xff, 0xfe, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}

/// Pasting indents a section, or joins its lines. Text around it is left out, and so is a section
/// whose first line is commented out.
fn sections(text: &str) -> Result<String, &'static str> {
    let is_comment = |line: &str| line.trim_start().starts_with(['#', ';', '>']);
    let lines: Vec<&str> = text.lines().filter(|line| !is_comment(line)).collect();
    let mut pem = String::new();
    for section in lines.join("\n").split("-----BEGIN ").skip(1) {
        let cut_short = "a PEM section in it is cut short";
        let (label, rest) = section.split_once("-----").ok_or(cut_short)?;
        let end = format!("-----END {label}-----");
        let (body, _) = rest.split_once(&end).ok_or(cut_short)?;
        if label.contains("ENCRYPTED") || body.contains(",ENCRYPTED") {
            return Err("its key has a passphrase; `openssl pkey` writes a copy without one");
        }
        pem += &format!("-----BEGIN {label}-----\n");
        let base64: Vec<char> = body.chars().filter(|symbol| !symbol.is_whitespace()).collect();
        for line in base64.chunks(64) {
            pem.extend(line);
            pem.push('\n');
        }
        pem += &format!("{end}\n");
    }
    if pem.is_empty() {
        return Err("it is not a PEM file: no line starts with -----BEGIN");
    }
    Ok(pem)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEM: &str = "-----BEGIN CERTIFICATE-----\nQUJDREVG\n-----END CERTIFICATE-----\n";

    #[test]
    fn every_encoding_and_line_end_gives_the_same_text() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for text in ["\u{feff}grün\r\nb\r\n", "grün\rb\r", "grün\nb\n\u{1a}"] {
            let mut forms: Vec<Vec<u8>> = vec![
                text.into(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            ];
            if text.starts_with('\u{feff}') {
                forms.push(text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect());
                forms.push(text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect());
            }
            for saved in forms {
                std::fs::write(&file, &saved).unwrap();
                assert_eq!(read_text(file.path()).unwrap(), "grün\nb\n", "{saved:?}");
            }
        }
        assert!(read_text(Path::new("/dev/zero")).is_err());
    }

    #[test]
    fn pasted_sections_are_laid_out_again() {
        for pasted in [
            PEM.replace('\n', " "),
            PEM.replace('\n', "\t\n\n    "),
            format!("subject=CN = Regrow\n{PEM}the end"),
            format!("{PEM}# {}", PEM.replace('\n', "\n# ")),
        ] {
            assert_eq!(sections(&pasted).as_deref(), Ok(PEM), "{pasted:?}");
        }
        assert_eq!(sections(&PEM.trim_end().repeat(2)), Ok(PEM.repeat(2)));
    }

    #[test]
    fn what_cannot_be_used_is_refused_with_the_cause() {
        let encrypted = PEM.replace("CERTIFICATE", "ENCRYPTED PRIVATE KEY");
        for (text, cause) in
            [("QUJD", "not a PEM"), (&PEM[..40], "cut short"), (&encrypted, "passphrase")]
        {
            assert!(sections(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
