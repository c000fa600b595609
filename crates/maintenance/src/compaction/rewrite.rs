//! Reads the current objects of a source, as changes for a new pack.

use std::sync::Arc;

use regrow_catalog::rows::{Entry, Extent, Pool};
use regrow_catalog::{Condition, Proposal};
use regrow_cluster::{Cluster, Error, Result};
use regrow_objects::{Item, SegmentRead};
use regrow_segment::{Nodes, Pace};
use regrow_types::checksum::Crc64;
use regrow_types::{RecordId, SegmentId};

pub struct SourceReader<'a> {
    pub cluster: &'a Cluster,
    pub nodes: &'a Arc<dyn Nodes>,
    pub pace: &'a dyn Pace,
    pub pool: &'a Pool,
}

/// What could be read of a source.
#[derive(Default)]
pub struct Contents {
    pub items: Vec<Item>,
    /// Why an object could not.
    pub failure: Option<Error>,
}

impl SourceReader<'_> {
    /// Each object is checked against its own checksum. `None` if the job has been stopped.
    pub async fn read(&self, owner: RecordId) -> Result<Option<Contents>> {
        let objects = self.cluster.catalog.objects_of(owner).await?;
        let entries: Vec<&Entry> = objects.iter().map(|(_, _, entry)| entry).collect();
        let mut outcomes = Vec::new();
        match self.fetch(owner, &entries).await {
            Ok(None) => return Ok(None),
            Ok(Some(all)) => outcomes.extend(all.into_iter().map(Ok)),
            // An object needs only its own column, so one that is lost need not keep the others.
            Err(_) => {
                for entry in entries {
                    let Some(outcome) = self.fetch(owner, &[entry]).await.transpose() else {
                        return Ok(None);
                    };
                    outcomes.push(outcome.map(|one| one.concat()));
                }
            }
        }
        let mut contents = Contents::default();
        for ((_, record, entry), outcome) in objects.into_iter().zip(outcomes) {
            match outcome.and_then(|data| checked(&entry, data)) {
                Ok(data) => {
                    let condition = Condition::ListedBy(record);
                    let proposal = Proposal { entry, condition, requester: None };
                    contents.items.push(Item { proposal, data: data.into() });
                }
                Err(error @ Error::Catalog(_)) => return Err(error),
                Err(error) => contents.failure = Some(error),
            }
        }
        Ok(Some(contents))
    }

    /// Reads the segment once, from the first byte that is wanted to the last.
    async fn fetch(&self, owner: RecordId, entries: &[&Entry]) -> Result<Option<Vec<Vec<u8>>>> {
        let extents: Vec<Extent> =
            entries.iter().map(|entry| only_extent(entry)).collect::<Result<_>>()?;
        let mut contents: Vec<_> =
            extents.iter().map(|it| Vec::with_capacity(it.length as usize)).collect();
        let wanted = extents.iter().filter(|extent| extent.length > 0);
        let start = wanted.clone().map(|extent| extent.offset).min();
        let end = wanted.map(|extent| extent.offset + extent.length).max();
        let Some((mut position, end)) = start.zip(end) else { return Ok(Some(contents)) };

        let segment = SegmentId::new(owner, 0);
        let nodes = self.nodes.clone();
        let key = &entries[0].key;
        let mut read =
            SegmentRead::open(self.cluster, nodes, self.pool, segment, key, position..end).await?;
        while position < end {
            let pieces = read.next().await?;
            let length = pieces.iter().map(|piece| piece.len() as u64).sum();
            if self.pace.admit(length).await.is_err() {
                return Ok(None);
            }
            for piece in pieces {
                for (extent, data) in extents.iter().zip(&mut contents) {
                    data.extend_from_slice(overlap(extent, position, &piece));
                }
                position += piece.len() as u64;
            }
        }
        Ok(Some(contents))
    }
}

fn checked(entry: &Entry, data: Vec<u8>) -> Result<Vec<u8>> {
    let expected = entry.object.as_ref().map(|object| object.summary.checksum);
    if expected != Some(Crc64::of(&data)) {
        return Err(Error::Corrupt(format!("\"{}\" does not match its checksum", entry.key)));
    }
    Ok(data)
}

/// That of an empty object is empty.
fn only_extent(entry: &Entry) -> Result<Extent> {
    match entry.object.as_ref().map_or(&[][..], |object| &object.extents) {
        [] => Ok(Extent { position: 0, offset: 0, length: 0 }),
        [extent @ Extent { position: 0, .. }] => Ok(*extent),
        _ => Err(Error::Precondition(format!("\"{}\" is too large to be packed", entry.key))),
    }
}

/// The bytes of `extent` in a piece of the segment that starts at `position`.
fn overlap<'a>(extent: &Extent, position: u64, piece: &'a [u8]) -> &'a [u8] {
    let within = |offset: u64| offset.saturating_sub(position).min(piece.len() as u64) as usize;
    &piece[within(extent.offset)..within(extent.offset + extent.length)]
}
