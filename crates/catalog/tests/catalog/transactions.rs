//! Fencing, the life of a tombstone, and the size of transactions.

use std::ops::Range;
use std::sync::Arc;

use regrow_catalog::rows::{
    Change, Manifest, Placement, Pool, Record, Segment, Subject, Summary, Task,
};
use regrow_catalog::store::Store;
use regrow_catalog::{Catalog, Commit, Error, Move};
use regrow_types::{
    ClusterId, ColumnId, DiskId, Geometry, PoolId, PoolName, RecordId, SegmentId, SessionId,
};

fn disks(numbers: Range<u64>) -> Vec<DiskId> {
    numbers.map(|number| DiskId((number + 1).to_be_bytes())).collect()
}

pub struct Fixture {
    pub catalog: Catalog,
    pool: Pool,
    subject: Subject,
}

impl Fixture {
    pub async fn new(store: Arc<dyn Store>) -> Self {
        let catalog = Catalog::new(store);
        let name = PoolName::default();
        let id = PoolId::random();
        let subject = Subject::Pool(name.clone());
        let change = Change::Pool { id, code: vec![] };
        let record = Record { id: RecordId::random(), revision: 0, copies: 1, subject, change };
        catalog.found(ClusterId::random(), &record).await.unwrap();
        let pool = catalog.pool(&name).await.unwrap();
        Self { catalog, pool, subject: Subject::Object(id, "key".parse().unwrap()) }
    }

    fn commit(&self, id: RecordId, change: Change, holders: Vec<DiskId>) -> Commit {
        let subject = self.subject.clone();
        let copies = holders.len() as u8;
        Commit { record: Record { id, revision: 0, copies, subject, change }, holders }
    }

    /// Stores an object on the first n disks, and returns its last segment.
    pub async fn put(&self, n: u64, r: u64, segments: u32) -> Segment {
        let id = RecordId::random();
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
            self.catalog.begin_segment(SessionId::default(), &open, last.as_ref()).await.unwrap();
            last = Some(Segment { checksums: vec![0; n as usize], ..open });
        }
        let summary = Summary { size: segments.into(), checksum: 0, stored_unix_ms: 0 };
        let manifest = Manifest { summary, segment_bytes: 1, attributes: Default::default() };
        let commit = self.commit(id, Change::Manifest(manifest), disks(0..r + 1));
        self.catalog
            .commit_object(&self.pool, &commit, last.as_ref(), &regrow_catalog::Condition::None)
            .await
            .unwrap();
        last.unwrap()
    }

    async fn delete(&self) -> RecordId {
        let commit = self.commit(RecordId::random(), Change::Tombstone, disks(100..103));
        self.catalog.delete_object(&commit).await.unwrap().unwrap().row.record.id
    }

    async fn confirm(&self, id: RecordId, synced: &[DiskId]) -> bool {
        let now = self.catalog.revision().await.unwrap();
        self.catalog.confirm_holders(id, synced, now, |_| true).await.unwrap()
    }

    /// Collects what may go, and returns whether a record still holds for the key.
    async fn collect(&self) -> bool {
        for (id, retired) in self.catalog.retired(None).await.unwrap() {
            self.catalog.collect(id, &retired.row, &Default::default()).await.unwrap();
        }
        self.catalog.collect_tombstones(std::slice::from_ref(&self.subject)).await.unwrap();
        self.catalog.current_record(&self.subject).await.unwrap().is_some()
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

    catalog.set_in_touch(first, true).await.unwrap();
    assert!(catalog.is_another_in_touch(second).await.unwrap());
    assert!(!catalog.is_another_in_touch(first).await.unwrap());

    catalog.close_session(first).await.unwrap();
    catalog.set_in_touch(first, true).await.unwrap();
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
    let id = fixture.put(4, 2, 1).await.id.version();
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
    assert!(!catalog.confirm_holders(id, &slow, sent, |disk| disk != third).await.unwrap());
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
            catalog.add_holders(segment.id.version(), &disks(start..start + 5), 5).await.unwrap();
        }
    }
    let tombstone = fixture.delete().await;
    fixture.confirm(tombstone, &disks(100..103)).await;
    fixture.collect().await;
    assert_eq!(catalog.count_segments().await.unwrap(), 0);
    assert!(catalog.retired(None).await.unwrap().is_empty());
}

pub async fn an_object_of_thousands_of_segments_appears_at_once(store: Arc<dyn Store>) {
    let fixture = Fixture::new(store).await;
    let catalog = &fixture.catalog;
    let key = "key".parse().unwrap();
    fixture.put(3, 1, 1).await;
    let size = async || catalog.head(fixture.pool.id, &key).await.unwrap().unwrap().summary.size;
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
