//! `GetObjectAttributes`: the size, ETag, checksum and parts of an object.

use regrow_catalog::model::{self, Version};
use s3s::S3Request;
use s3s::dto::*;

use super::store::{STORAGE_CLASS, Store, timestamp, version_id};
use super::{conditions, metadata, paging};
use crate::checksum::{Kind, type_of, with_checksums};
use crate::refusal::Result;

pub async fn get_object_attributes(
    store: &Store,
    request: S3Request<GetObjectAttributesInput>,
) -> Result<GetObjectAttributesOutput> {
    let input = &request.input;
    let object = store.open(&input.bucket, &input.key, &input.version_id).await?;
    let (version_id, version) = (version_id(object.name()), object.version);
    conditions::is_modified(&version, &request.headers, "")?;
    let summary = version.summary;
    let (kind, checksum) = metadata::checksum(&version);
    let mut output = GetObjectAttributesOutput {
        last_modified: Some(timestamp(summary.stored_unix_ms)),
        version_id,
        ..Default::default()
    };
    for name in input.object_attributes.iter().flat_map(|names| names.as_str().split(',')) {
        match name.trim() {
            ObjectAttributes::ETAG => output.e_tag = Some(ETag::Strong(version.etag())),
            ObjectAttributes::OBJECT_SIZE => output.object_size = Some(summary.size as i64),
            ObjectAttributes::STORAGE_CLASS => {
                output.storage_class = Some(StorageClass::from_static(STORAGE_CLASS))
            }
            ObjectAttributes::CHECKSUM => {
                let checksum_type = Some(ChecksumType::from_static(type_of(&checksum)));
                let holder = Checksum { checksum_type, ..Default::default() };
                output.checksum = Some(with_checksums!(holder, [(kind, &checksum)]));
            }
            ObjectAttributes::OBJECT_PARTS if !version.parts.is_empty() => {
                output.object_parts = Some(parts(&version, kind, input)?)
            }
            _ => {}
        }
    }
    Ok(output)
}

fn parts(
    version: &Version,
    kind: Kind,
    input: &GetObjectAttributesInput,
) -> Result<GetObjectAttributesParts> {
    let limit = paging::limit(input.max_parts)?;
    let marker = input.part_number_marker.unwrap_or(0);
    let mut following = version.parts.iter().zip(1..).filter(|(_, number)| *number > marker);
    let describe = |(part, number): (&model::Part, i32)| {
        let holder = ObjectPart {
            part_number: Some(number),
            size: Some(part.size as i64),
            ..Default::default()
        };
        with_checksums!(holder, (!part.label.is_empty()).then_some((kind, &part.label)))
    };
    let parts: Vec<ObjectPart> = following.by_ref().take(limit).map(describe).collect();
    Ok(GetObjectAttributesParts {
        is_truncated: Some(following.next().is_some()),
        max_parts: Some(limit as i32),
        next_part_number_marker: parts.last().and_then(|last| last.part_number),
        part_number_marker: Some(marker),
        parts: Some(parts),
        total_parts_count: Some(version.parts.len() as i32),
    })
}
