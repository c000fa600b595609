//! The XML documents that are kept among the headers of a pool.

use s3s::xml::{Deserialize, Deserializer, Serialize, Serializer};

use crate::refusal::{Code, Result, refuse};

pub fn write(document: &impl Serialize, most_kib: usize) -> Result<String> {
    let mut text = Vec::new();
    document.serialize(&mut Serializer::new(&mut text)).expect("a vector takes any bytes");
    if text.len() > most_kib << 10 {
        return refuse(
            Code::MaxMessageLengthExceeded,
            format!("this document has at most {most_kib} KiB"),
        );
    }
    Ok(String::from_utf8_lossy(&text).into_owned())
}

pub fn read<Document: for<'xml> Deserialize<'xml>>(text: &str) -> Result<Document> {
    Document::deserialize(&mut Deserializer::new(text.as_bytes())).or_else(|error| {
        refuse(Code::MalformedXML, format!("the document cannot be read: {error}"))
    })
}
