//! Reads the fields of a form, and then streams its file.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use multer::{Field, Multipart};

use crate::front::chunks::Data;
use crate::refusal::{Code, Refusal, Result, refuse};

/// For all that comes before the file, and again for all after it.
const FIELD_BYTES: usize = 64 << 10;
const STEP_BYTES: usize = 4 << 10;
const UNLIMITED: usize = usize::MAX;
/// Nobody has shown a signature yet, so this is short.
const FIELD_TIME: Duration = Duration::from_secs(60);

/// By their names, in small letters.
pub type Fields = BTreeMap<String, String>;

pub struct File {
    field: Field<'static>,
    rest: Multipart<'static>,
    /// How much more the parser may be given.
    allowance: Arc<AtomicUsize>,
}

fn malformed(error: multer::Error) -> Refusal {
    if let multer::Error::StreamReadFailed(cause) = &error
        && let Some(refusal) = cause.downcast_ref::<Refusal>()
    {
        return refusal.clone();
    }
    Refusal::new(Code::MalformedPOSTRequest, "the body is no whole form; nothing was stored")
}

/// The parser takes all that is ready, and holds whatever it cannot hand on. So it gets one piece
/// at a time, and outside the file only small ones.
fn rationed(body: Data, allowance: Arc<AtomicUsize>) -> Data {
    let pieces = stream::try_unfold(
        (body, Bytes::new(), allowance),
        |(mut body, mut rest, allowance)| async {
            tokio::task::yield_now().await;
            if rest.is_empty() {
                let Some(more) = body.try_next().await? else { return Ok(None) };
                rest = more;
            }
            let piece = match allowance.load(Ordering::Relaxed) {
                UNLIMITED => std::mem::take(&mut rest),
                0 => {
                    return refuse(
                        Code::MaxPostPreDataLengthExceededError,
                        "the fields of a form have at most 64 KiB",
                    );
                }
                left => {
                    let piece = rest.split_to(rest.len().min(left).min(STEP_BYTES));
                    allowance.store(left - piece.len(), Ordering::Relaxed);
                    piece
                }
            };
            Ok(Some((piece, (body, rest, allowance))))
        },
    );
    pieces.boxed()
}

pub async fn read(body: Data, content_type: &str) -> Result<(Fields, File)> {
    let allowance = Arc::new(AtomicUsize::new(FIELD_BYTES));
    let boundary = multer::parse_boundary(content_type).map_err(malformed)?;
    let mut rest = Multipart::new(rationed(body, allowance.clone()), boundary);
    let read = async {
        let mut fields = Fields::new();
        while let Some(field) = rest.next_field().await.map_err(malformed)? {
            let name = field.name().unwrap_or_default().to_ascii_lowercase();
            if name == "file" {
                return Ok((fields, File { field, rest, allowance }));
            }
            let value = String::from_utf8(field.bytes().await.map_err(malformed)?.into());
            let Some(value) = value.ok().filter(|_| !fields.contains_key(&name)) else {
                return refuse(
                    Code::InvalidArgument,
                    format!("the field {name:.80?} is given twice, or is not UTF-8"),
                );
            };
            fields.insert(name, value);
        }
        refuse(Code::InvalidArgument, "the form needs the field file")
    };
    let late =
        |_| refuse(Code::RequestTimeout, "the fields of the form have not come within a minute");
    tokio::time::timeout(FIELD_TIME, read).await.unwrap_or_else(late)
}

impl File {
    /// Without the folders that some browsers send.
    pub fn name(&self) -> &str {
        self.field.file_name().and_then(|path| path.rsplit(['/', '\\']).next()).unwrap_or_default()
    }

    /// It ends without an error only if the file is whole, and has one of the `sizes`.
    pub fn data(self, sizes: RangeInclusive<u64>) -> Data {
        self.allowance.store(UNLIMITED, Ordering::Relaxed);
        let (least, most) = sizes.into_inner();
        let data = stream::try_unfold((self, 0), move |(mut file, size)| async move {
            let data = file.field.chunk().await.map_err(malformed)?;
            let size = size + data.as_ref().map_or(0, |data| data.len() as u64);
            match data {
                _ if size > most => {
                    refuse(Code::EntityTooLarge, format!("the policy allows at most {most} bytes"))
                }
                Some(data) => Ok(Some((data, (file, size)))),
                None if size < least => refuse(
                    Code::EntityTooSmall,
                    format!("the policy asks for at least {least} bytes"),
                ),
                None => file.finish().await.map(|()| None),
            }
        });
        data.boxed()
    }

    /// Later fields mean nothing, as at Amazon. But a second file must not seem to have been stored.
    async fn finish(self) -> Result<()> {
        let Self { field, mut rest, allowance } = self;
        drop(field);
        allowance.store(FIELD_BYTES, Ordering::Relaxed);
        while let Some(field) = rest.next_field().await.map_err(malformed)? {
            if field.name().is_some_and(|name| name.eq_ignore_ascii_case("file")) {
                return refuse(
                    Code::IncorrectNumberOfFilesInPostRequest,
                    "a form has one file; nothing was stored",
                );
            }
        }
        Ok(())
    }
}
