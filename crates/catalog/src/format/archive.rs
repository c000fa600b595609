//! Version 1 of the file that holds an exported catalog. Frozen: docs/formats.md describes it.

use std::io::{self, Read, Write};

use regrow_types::checksum::Crc64;

use crate::{Error, Result, Revision};

const MAGIC: &[u8] = b"regrow catalog\n";
const VERSION: u8 = 1;
/// Far above any key or row, so that a damaged length cannot exhaust the memory.
const FIELD_BYTES: usize = 4 << 20;

pub struct Writer<W> {
    file: W,
    checksum: Crc64,
}

impl<W: Write> Writer<W> {
    pub fn new(file: W) -> Result<Self> {
        let mut writer = Self { file, checksum: Crc64::default() };
        writer.write(&[MAGIC, &[VERSION]])?;
        Ok(writer)
    }

    fn write(&mut self, parts: &[&[u8]]) -> Result<()> {
        parts.iter().for_each(|part| self.checksum.update(part));
        parts.iter().try_for_each(|part| self.file.write_all(part)).map_err(unwritable)
    }

    pub fn row(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let length = |field: &[u8]| (field.len() as u32).to_le_bytes();
        self.write(&[&length(key), key, &length(value), value])
    }

    pub fn finish(mut self, revision: Revision) -> Result<()> {
        self.write(&[&[0; 4], &revision.to_le_bytes()])?;
        self.write(&[&self.checksum.value().to_le_bytes()])?;
        self.file.flush().map_err(unwritable)
    }
}

fn unwritable(error: io::Error) -> Error {
    Error::Unavailable(format!("cannot write the export: {error}"))
}

pub fn damaged(cause: &str) -> Error {
    Error::Invalid(format!("the export is damaged: {cause}. Use another copy"))
}

pub enum Item {
    Row(Vec<u8>, Vec<u8>),
    /// All before it is intact, and was the catalog at this revision.
    End(Revision),
}

pub struct Reader<R> {
    file: R,
    checksum: Crc64,
}

impl<R: Read> Reader<R> {
    pub fn new(file: R) -> Result<Self> {
        let mut reader = Self { file, checksum: Crc64::default() };
        let start = reader.up_to(MAGIC.len() + 1)?;
        match start.strip_prefix(MAGIC) {
            Some([VERSION]) => Ok(reader),
            Some(&[version]) if version > VERSION => Err(Error::Newer(version)),
            _ => Err(Error::Invalid("it is not a file of `regrow catalog export`".to_owned())),
        }
    }

    fn up_to(&mut self, length: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length);
        let read = self.file.by_ref().take(length as u64).read_to_end(&mut bytes);
        read.map_err(|error| Error::Invalid(format!("cannot read the export: {error}")))?;
        self.checksum.update(&bytes);
        Ok(bytes)
    }

    fn array<const BYTES: usize>(&mut self) -> Result<[u8; BYTES]> {
        self.up_to(BYTES)?.try_into().map_err(|_| damaged("it ends early"))
    }

    fn field(&mut self) -> Result<Vec<u8>> {
        match u32::from_le_bytes(self.array()?) as usize {
            length @ ..=FIELD_BYTES => {
                let bytes = self.up_to(length)?;
                if bytes.len() == length { Ok(bytes) } else { Err(damaged("it ends early")) }
            }
            _ => Err(damaged("a length makes no sense")),
        }
    }

    pub fn next(&mut self) -> Result<Item> {
        let key = self.field()?;
        if !key.is_empty() {
            return Ok(Item::Row(key, self.field()?));
        }
        let revision = Revision::from_le_bytes(self.array()?);
        let expected = self.checksum.value();
        if u64::from_le_bytes(self.array()?) != expected {
            return Err(damaged("it fails its checksum"));
        }
        if !self.up_to(1)?.is_empty() {
            return Err(damaged("something follows its end"));
        }
        Ok(Item::End(revision))
    }
}
