//! Rewrites an XML document in the part of XML that s3s reads right.
//!
//! s3s drops CDATA, and would then delete another key than the one that was named. It refuses most
//! references to characters, and names with a prefix.

use bytes::Bytes;
use quick_xml::Reader;
use quick_xml::escape::minimal_escape;
use quick_xml::events::Event;

use crate::refusal::{Code, Refusal, Result};

type Fault = Box<dyn std::error::Error>;

/// No document of S3 is nearly as deep.
const MOST_LEVELS: usize = 32;

/// The root element is renamed to `root`, if that is given.
pub fn simplify(document: &[u8], root: Option<&str>) -> Result<Bytes> {
    rewrite(document, root).map(Bytes::from).map_err(|fault| {
        Refusal::new(Code::MalformedXML, format!("the body is not XML: {:.200}", fault.to_string()))
    })
}

fn rewrite(document: &[u8], root: Option<&str>) -> std::result::Result<String, Fault> {
    let mut reader = Reader::from_str(str::from_utf8(document)?);
    reader.config_mut().expand_empty_elements = true;
    let mut text = String::with_capacity(document.len());
    let mut open: Vec<String> = Vec::new();
    loop {
        let parent = open.last().map(String::as_str);
        let event = reader.read_event()?;
        check(parent.unwrap_or_default(), &event)?;
        match event {
            Event::Start(start) => {
                let name = str::from_utf8(start.local_name().into_inner())?;
                // Clients complete an upload with the entries that ListParts gave them.
                if parent == Some("Part") && matches!(name, "Size" | "LastModified") {
                    reader.read_to_end(start.name())?;
                    continue;
                }
                if open.len() == MOST_LEVELS {
                    return Err("it is nested too deeply".into());
                }
                let name = root.filter(|_| open.is_empty()).unwrap_or(name);
                text.extend(["<", name, str::from_utf8(start.attributes_raw())?, ">"]);
                open.push(name.to_owned());
            }
            Event::End(_) => text.extend(["</", &open.pop().unwrap_or_default(), ">"]),
            Event::Text(part)
                if matches!(parent, Some("Quiet" | "PartNumber"))
                    || parent.is_some_and(is_number) =>
            {
                text += &part.decode()?.trim().to_ascii_lowercase()
            }
            Event::Text(part) => text += &part.decode()?,
            Event::CData(part) => text += &minimal_escape(part.decode()?),
            Event::GeneralRef(reference) => match reference.resolve_char_ref()? {
                Some(character) => text += &minimal_escape(character.to_string()),
                None => text.extend(["&", &reference.decode()?, ";"]),
            },
            Event::DocType(_) => return Err("a DOCTYPE is not supported".into()),
            Event::Comment(_) | Event::Decl(_) | Event::PI(_) | Event::Empty(_) => {}
            Event::Eof if open.is_empty() => return Ok(text),
            Event::Eof => return Err("it ends inside an element".into()),
        }
    }
}

fn is_number(name: &str) -> bool {
    name.contains("Days")
        || name.starts_with("ObjectSize")
        || matches!(name, "Years" | "NewerNoncurrentVersions")
}

/// s3s would read "1,000" days as one, and a filter that has its prefix as bare text as none. A
/// lifecycle rule would then delete far more than was meant.
fn check(parent: &str, event: &Event<'_>) -> std::result::Result<(), Fault> {
    let text = match event {
        Event::Text(part) => part.decode()?,
        Event::CData(_) | Event::GeneralRef(_) => "&".into(),
        _ => return Ok(()),
    };
    match (parent, text.trim()) {
        (_, "") => Ok(()),
        ("Rule" | "Filter" | "And", _) => Err(format!("{parent} holds only elements").into()),
        (_, text) if is_number(parent) && text.parse::<i64>().is_err() => {
            Err(format!("{parent} is no whole number").into())
        }
        _ => Ok(()),
    }
}
