//! Conversions for the messages that more than one crate speaks.

use regrow_types::{self as domain, Invalid, limits};
use tonic::Status;

use crate::{ColumnId, Fence, SegmentDescription};

/// The answer to a request that breaks a rule.
pub fn invalid(error: impl ToString) -> Status {
    Status::invalid_argument(error.to_string())
}

/// Converts a field that must be present.
pub fn required<M, T>(field: Option<M>, name: &str) -> Result<T, Status>
where
    T: TryFrom<M, Error = Invalid>,
{
    field.ok_or_else(|| invalid(format!("`{name}` is missing")))?.try_into().map_err(invalid)
}

impl From<domain::Fence> for Fence {
    fn from(fence: domain::Fence) -> Self {
        Self { cluster: fence.cluster.0.to_vec(), epoch: fence.epoch, revision: fence.revision }
    }
}

impl TryFrom<Fence> for domain::Fence {
    type Error = Invalid;

    fn try_from(fence: Fence) -> Result<Self, Invalid> {
        let cluster = domain::ClusterId::from_slice(&fence.cluster)?;
        Ok(Self { cluster, epoch: fence.epoch, revision: fence.revision })
    }
}

impl From<domain::ColumnId> for ColumnId {
    fn from(id: domain::ColumnId) -> Self {
        Self { segment: id.segment.0.to_vec(), index: id.index.into(), generation: id.generation }
    }
}

impl TryFrom<ColumnId> for domain::ColumnId {
    type Error = Invalid;

    fn try_from(id: ColumnId) -> Result<Self, Invalid> {
        if id.index as usize >= limits::COLUMNS {
            return Err(Invalid(format!("no segment has a column {}", id.index)));
        }
        let segment = domain::SegmentId::from_slice(&id.segment)?;
        Ok(Self { segment, index: id.index as u8, generation: id.generation })
    }
}

impl From<domain::SegmentDescription> for SegmentDescription {
    fn from(description: domain::SegmentDescription) -> Self {
        let domain::SegmentDescription { code, geometry, checksums } = description;
        let (data_bytes, data_columns, _, sub_chunk_bytes) = geometry.into();
        let (sub_chunks, wide) = (geometry.sub_chunks() as u32, geometry.is_wide());
        Self { code, data_bytes, data_columns, sub_chunks, sub_chunk_bytes, checksums, wide }
    }
}

impl TryFrom<SegmentDescription> for domain::SegmentDescription {
    type Error = Invalid;

    fn try_from(message: SegmentDescription) -> Result<Self, Invalid> {
        let SegmentDescription {
            code,
            data_bytes,
            data_columns,
            sub_chunks,
            sub_chunk_bytes,
            checksums,
            wide,
        } = message;
        if checksums.len() > limits::COLUMNS || code.len() > limits::CODE_BYTES {
            return Err(Invalid("the description of the segment is too long".to_owned()));
        }
        let geometry =
            domain::Geometry::try_from((data_bytes, data_columns, sub_chunks, sub_chunk_bytes))?;
        Ok(Self { code, geometry: if wide { geometry.widened() } else { geometry }, checksums })
    }
}
