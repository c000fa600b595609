//! Decides which bytes a rewrite copies, and which of them share a blob. It does no I/O.

use std::ops::Range;
use std::sync::Arc;

use regrow_catalog::model::{Blob, Extent, Ranges};

/// Large enough to be repaired in long reads, and small enough to be rewritten for some deletes.
const PACK_BYTES: u64 = 128 << 20;
const PACK_ENTRIES: u32 = 32 << 10;
/// A smaller object is packed with others.
const SMALL_BYTES: u64 = 4 << 20;
/// Unasked, small blobs wait until they are this many, so that one is not rewritten for each put.
const MANY_SOURCES: usize = 16;

/// A blob, and what is used of it.
#[derive(Debug, Clone)]
pub struct Source {
    pub blob: Arc<Blob>,
    pub live: Ranges,
    pub entries: u32,
    /// It has a part of an unfinished upload, which is not packed with other objects.
    pub is_staged: bool,
    /// Its code is not its pool's.
    pub is_foreign: bool,
    /// It is beyond repair, and what can be read of it is to be rescued.
    pub is_lost: bool,
    pub widening: Widening,
}

/// Whether a blob should be rewritten for the wide layout alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Widening {
    /// It is wide, or would not gain by that.
    Needless,
    /// It has not settled, or the nodes are too few, too full or too old.
    Later,
    Due,
}

/// Bytes that are to be written one after the other.
#[derive(Debug, Clone, Default)]
pub struct Group {
    pub extents: Vec<Extent>,
    /// The segments that they leave.
    pub vacated: Vec<Vacated>,
    entries: u32,
    is_due: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Vacated {
    pub bytes: u64,
    pub dead_bytes: u64,
}

impl Source {
    /// Each segment that has live bytes. The others go without being rewritten.
    fn segments(&self) -> Vec<(Range<u64>, Vacated)> {
        let mut ids: Vec<_> =
            self.live.iter().flat_map(|it| self.blob.segments(it)).map(|(id, _)| id).collect();
        ids.dedup();
        let describe = |id| {
            let range = self.blob.range_of(id);
            let live_bytes: u64 = self.live.within(range.clone()).map(|it| it.end - it.start).sum();
            let bytes = range.end - range.start;
            (range, Vacated { bytes, dead_bytes: bytes - live_bytes })
        };
        ids.into_iter().map(describe).collect()
    }

    /// The live bytes of the segments that are `wanted`.
    fn take(&self, is_due: bool, wanted: impl Fn(Vacated) -> bool) -> Group {
        let (ranges, vacated): (Vec<_>, _) =
            self.segments().into_iter().filter(|(_, it)| wanted(*it)).unzip();
        let live: Ranges = ranges.into_iter().flat_map(|range| self.live.within(range)).collect();
        let extents = live.iter().map(|range| Extent::new(&self.blob, range)).collect();
        Group { extents, vacated, entries: self.entries, is_due }
    }
}

impl Group {
    pub fn bytes(&self) -> u64 {
        self.vacated.iter().map(|segment| segment.bytes - segment.dead_bytes).sum()
    }

    pub fn dead_bytes(&self) -> u64 {
        self.vacated.iter().map(|segment| segment.dead_bytes).sum()
    }

    fn append(&mut self, mut other: Self) {
        self.extents.append(&mut other.extents);
        self.vacated.append(&mut other.vacated);
        self.entries += other.entries;
        self.is_due |= other.is_due;
    }
}

/// The rules for one pool.
#[derive(Debug, Clone, Copy)]
pub struct Rules {
    /// The data of a full segment.
    pub segment_bytes: u64,
    /// From this much data on, a segment should be wide.
    pub wide_from_bytes: Option<u64>,
    /// Otherwise it takes only what is well worth the work.
    pub thorough: bool,
}

impl Rules {
    fn pack_bytes(&self) -> u64 {
        self.segment_bytes.min(PACK_BYTES)
    }

    fn small_bytes(&self) -> u64 {
        SMALL_BYTES.min(self.pack_bytes() / 4)
    }

    /// Any two of which this is true fit one pack, so compaction ends with at most one.
    fn is_half_a_pack(&self, bytes: u64, entries: u32) -> bool {
        bytes <= self.pack_bytes() / 2 && entries <= PACK_ENTRIES / 2
    }

    /// Whether it holds small objects, and has room for more.
    fn is_small(&self, source: &Source) -> bool {
        source.blob.bytes < self.small_bytes() * u64::from(source.entries)
            && self.is_half_a_pack(source.blob.bytes, source.entries)
            && !source.is_staged
    }

    /// Whether not even a thorough compaction will have a reason to rewrite it.
    pub fn is_tidy(&self, source: &Source) -> bool {
        source.widening == Widening::Needless
            && Self { thorough: true, ..*self }.choose(source).is_none()
    }

    /// Whether it may be joined to its neighbours in an object.
    pub fn is_mergeable(&self, source: &Source) -> bool {
        source.is_foreign || source.blob.bytes < self.segment_bytes
    }

    /// Joins sources that follow each other in an object, if that leaves fewer segments. Each moves
    /// whole, so objects that share sources in different orders cannot undo each other's merges.
    pub fn merge(&self, run: &[Source]) -> Option<Group> {
        let mut group = Group::default();
        run.iter().for_each(|source| group.append(source.take(source.is_foreign, |_| true)));
        let (before, after) =
            (group.vacated.len() as u64, group.bytes().div_ceil(self.segment_bytes));
        let pays = if self.thorough { after < before } else { 2 * after <= before };
        (run.len() > 1 && (pays || group.is_due)).then_some(group)
    }

    fn choose(&self, source: &Source) -> Option<Group> {
        let has_deletes = |segment: Vacated| {
            segment.dead_bytes > 0 && (self.thorough || 4 * segment.dead_bytes >= segment.bytes)
        };
        let group = match source.take(true, has_deletes) {
            _ if source.is_foreign || source.is_lost => source.take(true, |_| true),
            _ if source.widening == Widening::Due => source.take(true, |_| true),
            due if !due.extents.is_empty() => due,
            _ => source.take(false, |_| self.is_small(source)),
        };
        (!group.extents.is_empty()).then_some(group)
    }

    /// The new packs. Those that give back the most space come first.
    pub fn pack(&self, sources: &[Source]) -> Vec<Group> {
        let mut chosen: Vec<Group> =
            sources.iter().filter_map(|source| self.choose(source)).collect();
        chosen.sort_by_cached_key(|group| std::cmp::Reverse(group.dead_bytes()));
        // With a blob of its own, a large object frees its room as soon as it is deleted.
        let is_large = |group: &Group| {
            group.entries == 1 && group.bytes() >= self.small_bytes() && group.dead_bytes() == 0
        };
        let (large, chosen): (Vec<_>, Vec<_>) = chosen.into_iter().partition(is_large);
        // Unasked, a pack that has grown waits for others like it, or it would be rewritten for
        // every few puts.
        let waits =
            |group: &Group| !self.thorough && !group.is_due && group.bytes() >= self.small_bytes();
        let (grown, chosen): (Vec<_>, Vec<_>) = chosen.into_iter().partition(waits);
        let mut packs = self.fill(chosen);
        packs.retain(|pack| self.is_worthwhile(pack));
        let mut grown = self.fill(grown);
        grown.retain(|pack| !self.is_half_a_pack(pack.bytes(), pack.entries));
        [packs, grown, large].concat()
    }

    fn fill(&self, groups: Vec<Group>) -> Vec<Group> {
        let mut packs = Vec::<Group>::new();
        let mut bytes = 0;
        for next in groups {
            bytes += next.bytes();
            match packs.last_mut() {
                Some(pack)
                    if bytes <= self.pack_bytes()
                        && pack.entries + next.entries <= PACK_ENTRIES =>
                {
                    pack.append(next)
                }
                _ => {
                    bytes = next.bytes();
                    packs.push(next);
                }
            }
        }
        packs
    }

    fn is_worthwhile(&self, pack: &Group) -> bool {
        let sources = pack.vacated.len();
        let pays = self.thorough || sources >= MANY_SOURCES || pack.bytes() >= self.small_bytes();
        pack.is_due || (sources > 1 && pays)
    }
}

#[cfg(test)]
mod tests {
    use regrow_types::{BlobId, PoolId};

    use super::*;

    const MIB: u64 = 1 << 20;

    fn source(segment_bytes: u64, bytes: u64, live: Range<u64>, entries: u32) -> Source {
        let blob = Blob {
            id: BlobId::random(),
            pool: PoolId::default(),
            code: Vec::new(),
            bytes,
            segment_bytes,
        };
        let live = [live].into_iter().collect();
        Source {
            blob: blob.into(),
            live,
            entries,
            is_staged: false,
            is_foreign: false,
            is_lost: false,
            widening: Widening::Needless,
        }
    }

    fn rules(thorough: bool) -> Rules {
        Rules { segment_bytes: 256 * MIB, wide_from_bytes: None, thorough }
    }

    #[test]
    fn only_a_thorough_compaction_rewrites_a_pack_for_one_delete() {
        let pack = |live_mib: u64| [source(256 * MIB, 32 * MIB, 0..live_mib * MIB, 100)];
        let counts = |thorough| [32, 31, 24].map(|live| rules(thorough).pack(&pack(live)).len());
        assert_eq!(counts(false), [0, 0, 1]);
        assert_eq!(counts(true), [0, 1, 1]);
    }

    #[test]
    fn unasked_a_grown_pack_is_rewritten_only_with_enough_others_to_be_final() {
        let packed_mib = |grown: usize| {
            let mut sources = vec![source(256 * MIB, 20 * MIB, 0..20 * MIB, 1000); grown];
            sources.extend(vec![source(256 * MIB, MIB, 0..MIB, 50); 5]);
            Vec::from_iter(rules(false).pack(&sources).iter().map(|pack| pack.bytes() / MIB))
        };
        assert_eq!([3, 4, 8].map(packed_mib), [vec![5], vec![5, 80], vec![5, 120]]);
    }

    #[test]
    fn a_narrow_blob_is_rewritten_when_it_is_due_and_is_not_tidy_before() {
        let outcome = |widening| {
            let narrow = Source { widening, ..source(256 * MIB, 600 * MIB, 0..600 * MIB, 1) };
            (rules(false).is_tidy(&narrow), rules(false).pack(&[narrow]).len())
        };
        let outcomes = [Widening::Needless, Widening::Later, Widening::Due].map(outcome);
        assert_eq!(outcomes, [(true, 0), (false, 0), (false, 1)]);
    }

    #[test]
    fn of_a_large_blob_only_the_segments_with_deleted_bytes_are_rewritten() {
        let groups = rules(true).pack(&[source(256 * MIB, 2000 * MIB, 500 * MIB..1024 * MIB, 1)]);
        let ranges: Vec<_> = groups.iter().flat_map(|it| &it.extents).map(Extent::range).collect();
        assert_eq!((ranges.len(), ranges[0].clone()), (1, 500 * MIB..512 * MIB));
    }

    #[test]
    fn parts_are_merged_unasked_only_if_that_halves_their_number() {
        let parts = |count, mib| vec![source(256 * MIB, mib * MIB, 0..mib * MIB, 1); count];
        let merges = |thorough| {
            [(1, 8), (2, 8), (5, 200), (2, 200)]
                .map(|(count, mib)| rules(thorough).merge(&parts(count, mib)).is_some())
        };
        assert_eq!(merges(false), [false, true, false, false]);
        assert_eq!(merges(true), [false, true, true, false]);
    }

    #[test]
    fn compacting_again_and_again_comes_to_rest() {
        let mut random = fastrand::Rng::with_seed(1);
        for segment_bytes in [1 << 16, 1 << 22, 1 << 28] {
            let rules = Rules { segment_bytes, ..rules(true) };
            let mut draw = |_| {
                let bytes = 1 + (random.u64(..segment_bytes.min(PACK_BYTES)) >> random.u32(..12));
                source(segment_bytes, bytes, 0..random.u64(1..=bytes), random.u32(1..300))
            };
            let mut sources: Vec<Source> = (0..500).map(&mut draw).collect();
            for _ in 0..3 {
                for group in rules.pack(&sources) {
                    sources.retain(|source| {
                        group.extents.iter().all(|taken| taken.blob != source.blob)
                    });
                    let bytes = group.bytes();
                    assert!(bytes <= rules.pack_bytes() && group.entries <= PACK_ENTRIES);
                    sources.push(source(segment_bytes, bytes, 0..bytes, group.entries));
                }
            }
            assert!(rules.pack(&sources).is_empty());
            assert!(sources.iter().all(|source| source.live.bytes() == source.blob.bytes));
            assert!(sources.iter().filter(|source| rules.is_small(source)).count() <= 1);
        }
    }
}
