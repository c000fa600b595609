//! Fencing, the life of a tombstone, and the size of transactions.

use std::ops::Range;
use std::sync::Arc;

use regrow_catalog::model::{
    Blob, Entry, Extent, PoolSettings, Record, Slot, Stamp, Summary, Value, Version,
};
use regrow_catalog::rows::{Placement, Pool, Segment, Task};
use regrow_catalog::store::Store;
use regrow_catalog::{
    Basis, Catalog, Change, Commit, Condition, Error, Move, Outcome, Revision, Written,
};
use regrow_types::{
    BlobId, ClusterId, ColumnId, DiskId, Geometry, PoolId, PoolName, RecordId, SegmentId, SessionId,
};

fn disks(numbers: Range<u64>) -> Vec<DiskId> {
    numbers.map(|number| DiskId((number + 1).to_be_bytes())).collect()
}

pub struct Fixture {
    pub catalog: Catalog,
    pool: Pool,
    slot: Slot,
}

impl Fixture {
    pub async fn new(store: Arc<dyn Store>) -> Self {
        let catalog = Catalog::new(store);
        let name = PoolName::default();
        let id = PoolId::random();
        let settings =
            PoolSettings { id, code: vec![], first_code: vec![], ..PoolSettings::default() };
        let entries = vec![Entry::new(Slot::Pool(name.clone()), Value::Pool(settings))];
        let record =
            Record { id: RecordId::random(), revision: Stamp::PENDING, copies: 1, entries };
        catalog.found(ClusterId::random(), &record).await.unwrap();
        let pool = catalog.pool(&name).await.unwrap();
        Self { catalog, pool, slot: Slot::Object(id, "key".parse().unwrap()) }
    }

    async fn commit(
        &self,
        change: Change,
        holders: &[DiskId],
        written: Option<&Written>,
    ) -> Outcome {
        let changes = [change];
        let plain = Commit::without_holders(RecordId::random(), holders.len() as u8, &changes);
        let commit = Commit { holders, pool: Some(&self.pool), written, ..plain };
        self.catalog.commit(&commit).await.unwrap().outcomes.remove(0).unwrap()
    }

    /// The record that holds for the key.
    pub async fn record(&self) -> RecordId {
        self.catalog.current(&self.slot).await.unwrap().unwrap().place.record
    }

    fn version(&self, slot: &Slot, extents: Vec<Extent>) -> Entry {
        let summary =
            Summary { size: extents.iter().map(|it| it.length).sum(), ..Summary::default() };
        Entry::new(slot.clone(), Value::Version(Version { summary, extents, ..Version::default() }))
    }

    /// Stores an object on the first n disks, and returns its last segment.
    pub async fn put(&self, n: u64, r: u64, segments: u32) -> Segment {
        let id = BlobId::random();
        let blob = Blob { id, pool: self.pool.id, code: vec![], bytes: 0, segment_bytes: 1 };
        let mut last = None;
        for position in 0..segments {
            let place = |disk| Placement { disk, generation: 1, lost: false };
            let open = Segment {
                id: SegmentId::new(id, position),
                pool: self.pool.id,
                geometry: Geometry::full(n as usize, (n - r) as usize, 1, 0),
                checksums: Vec::new(),
                columns: disks(0..n).into_iter().map(place).collect(),
                generation: 1,
                crowded: true,
            };
            self.catalog
                .begin_segment(SessionId::default(), &blob, &open, last.as_ref())
                .await
                .unwrap();
            last = Some(Segment { checksums: vec![0; n as usize], ..open });
        }
        let written =
            Written { blob: Blob { bytes: segments.into(), ..blob }.into(), last: last.unwrap() };
        let change = Change::new(self.version(&self.slot, vec![written.extent()]), Condition::None);
        assert_eq!(
            self.commit(change, &disks(0..r + 1), Some(&written)).await,
            Outcome::Made(None)
        );
        written.last
    }

    async fn delete(&self) -> RecordId {
        self.commit(
            Change::new(Entry::tombstone(self.slot.clone()), Condition::Exists),
            &disks(100..103),
            None,
        )
        .await;
        self.record().await
    }

    async fn confirm(&self, id: RecordId, synced: &[DiskId]) -> bool {
        let now = self.catalog.revision().await.unwrap();
        self.catalog.confirm_holders(id, synced, now, |_| true, |_| true).await.unwrap()
    }

    /// Collects what may go, and returns whether a record still holds for the key.
    async fn collect(&self) -> bool {
        let catalog = &self.catalog;
        catalog.release_tombstones().await.unwrap();
        catalog
            .release_entries(catalog.revision().await.unwrap(), Revision::MAX, &Default::default())
            .await
            .unwrap();
        catalog.check_blobs().await.unwrap();
        catalog.trash_segments(Revision::MAX, |_| false).await.unwrap();
        catalog.trash_records().await.unwrap();
        catalog.current(&self.slot).await.unwrap().is_some()
    }

    /// Returns how many files that was.
    async fn empty_trash(&self, disk: DiskId) -> usize {
        let trash = self.catalog.trash(disk, None).await.unwrap();
        self.catalog.clear_trash(disk, &trash).await.unwrap();
        trash.len()
    }

    /// Begins to move the first columns of `segment` to `targets`.
    async fn begin_move(&self, segment: SegmentId, targets: Vec<DiskId>) -> Move {
        let wanted: Vec<_> = targets.iter().copied().enumerate().collect();
        let generation = self.catalog.begin_move(segment, &wanted, 1).await.unwrap().unwrap().row;
        let targets = (0..).map(|index| ColumnId { segment, index, generation }).zip(targets);
        Move {
            segment,
            targets: targets.collect(),
            crowded: false,
            tally: Default::default(),
            absence_bytes: 0,
        }
    }

    async fn commit_moves(&self, catalog: &Catalog, moves: &[Move]) -> Result<(), Error> {
        let job = self.catalog.queue_job(&Task::Scrub, true, 0).await.unwrap();
        catalog.commit_moves(moves, &job, Some(&Default::default())).await.map(drop)
    }

    async fn first_disk(&self, segment: SegmentId) -> DiskId {
        self.catalog.segment(segment).await.unwrap().unwrap().columns[0].disk
    }
}

pub async fn a_deposed_leader_changes_nothing(store: Arc<dyn Store>) {
    let fixture = Fixture::new(store).await;
    let catalog = &fixture.catalog;
    let [first, second] = [(); 2].map(|()| SessionId::random());
    for session in [first, second] {
        catalog.open_session(session).await.unwrap();
    }
    let old = catalog.contend(first).await.unwrap();
    assert_eq!(catalog.contend(second).await.unwrap(), old);
    let segment = fixture.put(4, 2, 1).await.id;
    let moves = [fixture.begin_move(segment, disks(9..10)).await];

    catalog
        .describe_session(
            first,
            &regrow_catalog::rows::Session { in_touch: true, ..Default::default() },
        )
        .await
        .unwrap();
    assert!(catalog.is_another_in_touch(second).await.unwrap());
    assert!(!catalog.is_another_in_touch(first).await.unwrap());

    catalog.close_session(first).await.unwrap();
    catalog
        .describe_session(
            first,
            &regrow_catalog::rows::Session { in_touch: true, ..Default::default() },
        )
        .await
        .unwrap();
    let new = catalog.contend(second).await.unwrap();
    assert!(new.session == second && new.epoch > old.epoch);
    assert!(matches!(
        fixture.commit_moves(&catalog.fenced(old), &moves).await,
        Err(Error::Deposed)
    ));
    assert_eq!(fixture.first_disk(segment).await, disks(0..1)[0]);
    fixture.commit_moves(&catalog.fenced(new), &moves).await.unwrap();
    assert_eq!(fixture.first_disk(segment).await, disks(9..10)[0]);
}

pub async fn a_tombstone_outlasts_every_older_copy(store: Arc<dyn Store>) {
    let fixture = Fixture::new(store).await;
    fixture.put(4, 2, 1).await;
    let tombstone = fixture.delete().await;
    assert!(!fixture.confirm(tombstone, &disks(100..102)).await && fixture.collect().await);
    assert_eq!(fixture.empty_trash(disks(0..1)[0]).await, 0, "the tombstone lacks a copy");
    assert!(fixture.confirm(tombstone, &disks(102..103)).await);
    for holder in disks(0..3) {
        assert!(fixture.collect().await, "{holder} still has the manifest");
        assert_eq!(fixture.empty_trash(holder).await, 2);
    }
    assert!(!fixture.collect().await);
    assert_eq!(fixture.empty_trash(disks(100..101)[0]).await, 1);
}

pub async fn a_late_confirmation_does_not_count_a_deleted_copy(store: Arc<dyn Store>) {
    let fixture = Fixture::new(store).await;
    let catalog = &fixture.catalog;
    fixture.put(4, 2, 1).await;
    let id = fixture.record().await;
    let slow = disks(0..1);
    let sent = catalog.revision().await.unwrap();
    catalog.add_holders(id, &disks(3..4), 1).await.unwrap();
    assert!(fixture.confirm(id, &disks(1..4)).await);
    let lists_slow = async || {
        let entry = catalog.add_holders(id, &slow, 1).await.unwrap().unwrap();
        entry.row.holders.contains_key(&slow[0])
    };
    assert!(!lists_slow().await, "a delete is due there");
    assert_eq!(fixture.empty_trash(slow[0]).await, 1);
    assert!(lists_slow().await);
    let third = disks(3..4)[0];
    assert!(
        !catalog.confirm_holders(id, &slow, sent, |disk| disk != third, |_| true).await.unwrap()
    );
}

pub async fn a_move_that_was_given_up_cannot_be_committed(store: Arc<dyn Store>) {
    let fixture = Fixture::new(store).await;
    let segment = fixture.put(4, 2, 1).await.id;
    let target = disks(9..10);
    let moves = [fixture.begin_move(segment, target.clone()).await];
    fixture.catalog.abandon_moves_to(target[0]).await.unwrap();
    fixture.commit_moves(&fixture.catalog, &moves).await.unwrap();
    assert_eq!(fixture.first_disk(segment).await, disks(0..1)[0]);
    assert_eq!(fixture.empty_trash(target[0]).await, 1);
}

/// Every store refuses a transaction that etcd would.
pub async fn the_largest_transactions_fit(store: Arc<dyn Store>) {
    let fixture = Fixture::new(store).await;
    let catalog = &fixture.catalog;
    let lose = async |segment: &Segment, columns: usize| {
        for (index, placed) in segment.columns.iter().enumerate().take(columns) {
            assert!(catalog.set_lost(segment.column_id(index), placed.disk, true).await.unwrap());
        }
    };
    let mut moves = Vec::new();
    for _ in 0..5 {
        let segment = fixture.put(32, 6, 2).await;
        lose(&segment, 6).await;
        moves.push(fixture.begin_move(segment.id, disks(40..46)).await);
    }
    let batch = Move::batch(&moves);
    fixture.commit_moves(catalog, &moves[..batch]).await.unwrap();
    assert_eq!(fixture.first_disk(moves[batch - 1].segment).await, disks(40..41)[0]);

    // Each try to copy a record lists more holders, for as long as nodes keep failing.
    for n in [32, 18] {
        let segment = fixture.put(n, 6, 1).await;
        lose(&segment, if n == 32 { 32 } else { 0 }).await;
        for start in (10..80).step_by(5) {
            catalog.add_holders(fixture.record().await, &disks(start..start + 5), 5).await.unwrap();
        }
    }
    let tombstone = fixture.delete().await;
    fixture.confirm(tombstone, &disks(100..103)).await;
    fixture.collect().await;
    assert_eq!(catalog.count_segments().await.unwrap(), 0);
    assert!(catalog.unused_segments(None).await.unwrap().is_empty());
}

pub async fn an_object_of_thousands_of_segments_appears_at_once(store: Arc<dyn Store>) {
    let fixture = Fixture::new(store).await;
    let catalog = &fixture.catalog;
    fixture.put(3, 1, 1).await;
    let size =
        async || catalog.head(&fixture.slot).await.unwrap().unwrap().head().unwrap().summary.size;
    let watch = async {
        while size().await == 1 {
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
        assert_eq!((size().await, catalog.count_segments().await.unwrap()), (2000, 2001));
    };
    let (last, ()) = tokio::join!(fixture.put(3, 1, 2000), watch);
    assert_eq!(catalog.segment(last.id).await.unwrap(), Some(last));
}

pub async fn a_second_recovery_stops_the_first(store: Arc<dyn Store>) {
    let fixture = Fixture::new(store).await;
    let catalog = &fixture.catalog;
    let id = ClusterId::random();
    let segment = fixture.put(4, 2, 1).await;
    let reset = || catalog.reset(SessionId::random(), id, 50, 9000);
    let first = reset().await.unwrap();
    let second = reset().await.unwrap();
    assert_eq!(catalog.count_segments().await.unwrap(), 0);
    assert!(matches!(first.finish_recovery().await, Err(Error::Deposed)));
    second.restore_segment(&segment).await.unwrap();
    second.finish_recovery().await.unwrap();
    assert!(matches!(reset().await, Err(Error::Deposed)), "a third comes too late");
    assert_eq!(catalog.count_segments().await.unwrap(), 1);
}

/// Its references take several transactions, which come after its commit.
pub async fn a_copy_keeps_hundreds_of_blobs_when_its_source_goes_at_once(store: Arc<dyn Store>) {
    let fixture = Fixture::new(store).await;
    let catalog = &fixture.catalog;
    let mut extents = Vec::new();
    for _ in 0..300 {
        fixture.put(3, 1, 1).await;
        extents.extend_from_slice(
            catalog.entry(&fixture.slot).await.unwrap().unwrap().entry.extents(),
        );
    }
    let holders = &disks(100..103);
    let source = Change::new(fixture.version(&fixture.slot, extents.clone()), Condition::None);
    fixture.commit(source, holders, None).await;
    let place = catalog.head(&fixture.slot).await.unwrap().unwrap().place;
    let other = Slot::Object(fixture.pool.id, "copy".parse().unwrap());
    let basis = Some(Basis::Entry(fixture.slot.clone(), place));
    let copy = Change { basis, ..Change::new(fixture.version(&other, extents), Condition::None) };
    assert_eq!(fixture.commit(copy.clone(), holders, None).await, Outcome::Made(None));
    fixture.delete().await;
    assert_eq!(fixture.commit(copy, holders, None).await, Outcome::Outdated);

    let collect_all = async || {
        for state in catalog.record_states(None).await.unwrap() {
            fixture.confirm(state.id, &Vec::from_iter(state.holders.into_keys())).await;
        }
        // The first round only drops the references.
        fixture.collect().await;
        fixture.collect().await;
        catalog.count_segments().await.unwrap()
    };
    assert_eq!(collect_all().await, 300);
    fixture.commit(Change::new(Entry::tombstone(other), Condition::Exists), holders, None).await;
    assert_eq!(collect_all().await, 0);
    catalog.sum_usage().await.unwrap();
    assert_eq!(catalog.usage().await.unwrap(), [].into());
}
