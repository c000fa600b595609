//! A large cluster without faults or I/O: the product's placement, catalog and choice of repairs.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::TryStreamExt;
use regrow_catalog::Catalog;
use regrow_catalog::rows::{Placement, Segment};
use regrow_catalog::store::MemoryStore;
use regrow_cluster::disk::{Condition, DiskState};
use regrow_cluster::placement::{Zones, rank, shuffle};
use regrow_cluster::{Node, Roster, Space};
use regrow_maintenance::plan::{Action, Exclusions, Plan, plan};
use regrow_maintenance::survey;
use regrow_types::{DiskId, Geometry, PoolId, SegmentId};

const COLUMNS: usize = 8;
const PARITY: usize = 2;
const ZONES: u64 = 10;

/// Node 0 has a tenth of the others' space, and so about a tenth of their columns.
pub struct Fleet {
    store: Arc<MemoryStore>,
    roster: Roster,
}

/// The repair of one node, as it would be carried out.
pub struct Schedule {
    pub columns: u64,
    pub rows_read: u64,
    /// The most fragments that a survivor sends, over the mean.
    pub helper_peak: f64,
}

fn disk(number: u64) -> DiskId {
    DiskId((number + 1).to_be_bytes())
}

impl Fleet {
    pub async fn new(nodes: u64, segments: u32) -> Self {
        let node = |number| Node {
            disk: disk(number),
            name: format!("n{number}").parse().unwrap(),
            zone: format!("z{}", number % ZONES).parse().unwrap(),
            state: DiskState::SOUND,
            shunned: false,
            space: Space { free_bytes: if number == 0 { 1 } else { 10 } << 40, ..Space::default() },
        };
        let roster = Roster {
            disks: (0..nodes).map(|number| (disk(number), node(number))).collect(),
            ..Roster::default()
        };
        let store = Arc::<MemoryStore>::default();
        let mut random = fastrand::Rng::with_seed(1);
        let catalog = Catalog::new(store.clone());
        for _ in 0..segments {
            let id = SegmentId(random.u128(..).to_be_bytes());
            let mut ranked = rank(roster.open(), &id.0);
            let mut zones = Zones::of(&roster, [], PARITY);
            let mut chosen: Vec<_> = (0..COLUMNS).filter_map(|_| zones.take(&mut ranked)).collect();
            shuffle(&mut chosen, &id.0);
            let place = |node: &Node| Placement { disk: node.disk, generation: 1, lost: false };
            let segment = Segment {
                id,
                pool: PoolId::default(),
                geometry: Geometry::full(COLUMNS, COLUMNS - PARITY, 8, u64::MAX),
                checksums: vec![1; COLUMNS],
                columns: chosen.into_iter().map(place).collect(),
                generation: 1,
                crowded: zones.is_crowded(),
            };
            catalog.restore_segment(&segment).await.unwrap();
        }
        Self { store, roster }
    }

    /// Finds what the death of a node degrades, and chooses each segment's helpers and target.
    pub async fn schedule(&self, dead: u64) -> Schedule {
        let catalog = Catalog::new(self.store.clone());
        let mut roster = self.roster.clone();
        roster.disks.get_mut(&disk(dead)).unwrap().state =
            DiskState { condition: Condition::Silent, given_up: true, ..DiskState::SOUND };
        let before = self.store.rows_read();
        let mut loads = BTreeMap::<DiskId, u64>::new();
        let mut columns = 0;
        let mut degraded = survey::all_degraded(&catalog, &roster);
        while let Some(found) = degraded.try_next().await.unwrap() {
            let segment = catalog.segment(found.id).await.unwrap().unwrap();
            let Plan::Do(work) = plan(&segment, Action::Rebuild, &roster, &Exclusions::default())
            else {
                panic!("{segment:?} is not rebuilt");
            };
            columns += work.targets.len() as u64;
            for source in work.sources {
                *loads.entry(segment.columns[source].disk).or_default() += 1;
            }
        }
        let rows_read = self.store.rows_read() - before;
        let mean = loads.values().sum::<u64>() as f64 / (roster.disks.len() - 1) as f64;
        Schedule { columns, rows_read, helper_peak: *loads.values().max().unwrap() as f64 / mean }
    }
}

/// A store in memory never waits, so no runtime is needed.
pub fn at_once<T>(work: impl Future<Output = T>) -> T {
    futures::FutureExt::now_or_never(work).expect("nothing waits")
}
