//! Decides which segments a compaction rewrites, and which share a pack. It does no I/O.

use regrow_types::RecordId;

/// Large enough to be repaired at full speed, and small enough to be rewritten for a few deletes.
const PACK_BYTES: u64 = 32 << 20;
const PACK_OBJECTS: u32 = 4096;
const SMALL_BYTES: u64 = 4 << 20;
/// Unasked, small segments wait until they are this many, so that one is not rewritten for each put.
const MANY_SOURCES: usize = 16;

/// A pack, or an object of format 1 that has one segment.
#[derive(Debug, Clone, Copy)]
pub struct Source {
    pub owner: RecordId,
    pub bytes: u64,
    pub live_bytes: u64,
    pub objects: u32,
    pub live_objects: u32,
    /// It is beyond repair, and what can be read of it is to be rescued.
    pub is_lost: bool,
}

impl Source {
    pub fn dead_bytes(&self) -> u64 {
        self.bytes.saturating_sub(self.live_bytes)
    }

    /// The key and attributes of a deleted object count too.
    pub fn has_deletes(&self) -> bool {
        self.dead_bytes() > 0 || self.live_objects < self.objects
    }

    fn is_much_deleted(&self) -> bool {
        let by_bytes = 4 * self.live_bytes <= 3 * self.bytes && self.dead_bytes() > 0;
        by_bytes || 4 * self.live_objects <= 3 * self.objects
    }
}

/// The rules for one pool.
#[derive(Debug, Clone, Copy)]
pub struct Rules {
    pack_bytes: u64,
    thorough: bool,
}

impl Rules {
    /// `segment_bytes` is the data of a full segment.
    pub fn new(segment_bytes: u64, thorough: bool) -> Self {
        Self { pack_bytes: segment_bytes.min(PACK_BYTES), thorough }
    }

    /// Any two small sources fit one pack, so compaction ends with at most one.
    pub fn small_bytes(&self) -> u64 {
        SMALL_BYTES.min(self.pack_bytes / 4)
    }

    fn is_small(&self, source: &Source) -> bool {
        (1..self.small_bytes()).contains(&source.bytes) && source.objects < PACK_OBJECTS / 4
    }

    fn is_due(&self, source: &Source) -> bool {
        source.is_lost
            || if self.thorough { source.has_deletes() } else { source.is_much_deleted() }
    }

    pub fn is_worthwhile(&self, group: &[Source]) -> bool {
        let bytes: u64 = group.iter().map(|source| source.live_bytes).sum();
        let pays = self.thorough || group.len() >= MANY_SOURCES || bytes >= self.small_bytes();
        group.iter().any(|source| self.is_due(source)) || (group.len() > 1 && pays)
    }

    /// The sources of each new pack. Those that give back the most space come first.
    pub fn groups(&self, sources: &[Source]) -> Vec<Vec<Source>> {
        let mut chosen = sources.to_vec();
        chosen.retain(|source| self.is_due(source) || self.is_small(source));
        chosen.sort_by_key(|source| std::cmp::Reverse(source.dead_bytes()));
        let mut groups = Vec::<Vec<Source>>::new();
        let mut bytes = 0;
        let mut objects = 0;
        for source in chosen {
            bytes += source.live_bytes;
            objects += source.live_objects;
            let fits = bytes <= self.pack_bytes && objects <= PACK_OBJECTS;
            match groups.last_mut().filter(|_| fits) {
                Some(group) => group.push(source),
                None => {
                    groups.push(vec![source]);
                    bytes = source.live_bytes;
                    objects = source.live_objects;
                }
            }
        }
        groups.retain(|group| self.is_worthwhile(group));
        groups
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn source(bytes: u64, live_bytes: u64, objects: u32) -> Source {
        Source {
            owner: RecordId::random(),
            bytes,
            live_bytes,
            objects,
            live_objects: objects,
            is_lost: false,
        }
    }

    #[test]
    fn only_a_thorough_compaction_rewrites_a_pack_for_one_delete() {
        let pack = |live_mib: u64| [source(32 << 20, live_mib << 20, 100)];
        let counts = |thorough| {
            [32, 31, 24].map(|live| Rules::new(u64::MAX, thorough).groups(&pack(live)).len())
        };
        assert_eq!(counts(false), [0, 0, 1]);
        assert_eq!(counts(true), [0, 1, 1]);
    }

    #[test]
    fn compacting_again_and_again_comes_to_rest() {
        let mut random = fastrand::Rng::with_seed(1);
        for segment_bytes in [1 << 16, 1 << 22, 1 << 28] {
            let rules = Rules::new(segment_bytes, true);
            let mut draw = |_| {
                let bytes = random.u64(1..=segment_bytes.min(PACK_BYTES)) >> random.u32(..12);
                source(bytes, random.u64(..=bytes), random.u32(1..300))
            };
            let mut sources: Vec<Source> = (0..500).map(&mut draw).collect();
            for _ in 0..3 {
                for group in rules.groups(&sources) {
                    sources.retain(|source| group.iter().all(|taken| taken.owner != source.owner));
                    let bytes = group.iter().map(|source| source.live_bytes).sum();
                    let objects = group.iter().map(|source| source.live_objects).sum();
                    assert!(bytes <= rules.pack_bytes && objects <= PACK_OBJECTS);
                    sources.push(source(bytes, bytes, objects));
                }
            }
            assert!(rules.groups(&sources).is_empty());
            assert!(!sources.iter().any(Source::has_deletes));
            assert!(sources.iter().filter(|source| rules.is_small(source)).count() <= 1);
        }
    }
}
