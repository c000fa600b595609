//! How fast the catalog alone takes the commits of small puts and of a repair. No node takes part.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt, future, stream};
use regrow_catalog::model::{Blob, Entry, Extent, Slot, Value};
use regrow_catalog::rows::{Pool, Segment, Tally, Task};
use regrow_catalog::{Catalog, Change, Commit, Condition, Move, Written};
use regrow_cluster::listing;
use regrow_types::{BlobId, ColumnId, DiskId, RecordId, SegmentId, SessionId};
use tokio::task::JoinSet;

use crate::contents::{key, version};

const TIME: Duration = Duration::from_secs(20);
const WRITERS: usize = 16;
const OBJECT_BYTES: u64 = 1000;
const COLUMNS: usize = 20_000;
const MOVES_AT_ONCE: usize = 256;

/// All that a coordinator commits for a batch of puts. The columns go where those of `model` are.
async fn put(catalog: &Catalog, pool: &Pool, model: &Segment, objects: u64) {
    let (id, bytes) = (BlobId::random(), objects * OBJECT_BYTES);
    let segment_bytes = model.geometry.data_bytes();
    let blob = Blob { id, pool: pool.id, code: pool.code.clone(), bytes, segment_bytes };
    let geometry = model.geometry.shortened_to(bytes);
    let last = Segment { id: SegmentId::new(id, 0), geometry, ..model.clone() };
    let open = Segment { checksums: Vec::new(), ..last.clone() };
    catalog.begin_segment(SessionId::default(), &blob, &open, None).await.unwrap();

    let written = Written { blob: Arc::new(blob), last };
    let change = |position: u64| {
        let number = fastrand::u64(1 << 40..1 << 50);
        let range = position * OBJECT_BYTES..(position + 1) * OBJECT_BYTES;
        let value = Value::Version(version(number, Extent::new(&written.blob, range)));
        Change::new(
            Entry::new(Slot::Object(pool.id, key(number).parse().unwrap()), value),
            Condition::None,
        )
    };
    let mut changes = &Vec::from_iter((0..objects).map(change))[..];
    let holders = &Vec::from_iter(model.columns[..3].iter().map(|it| it.disk));
    while !changes.is_empty() {
        let commit = Commit {
            holders,
            pool: Some(pool),
            written: Some(&written),
            ..Commit::without_holders(RecordId::random(), 3, changes)
        };
        let committed = catalog.commit(&commit).await.unwrap();
        changes = &changes[committed.outcomes.len()..];
        assert!(committed.outcomes.into_iter().all(|it| it.unwrap().is_made()));
        let (record, state) = committed.record.unwrap();
        let confirm =
            catalog.confirm_holders(record.id, holders, state.revision, |_| true, |_| true);
        assert!(confirm.await.unwrap());
    }
}

async fn puts(catalog: &Catalog, models: &Arc<Vec<Segment>>, batch: u64, writers: usize) {
    let pool = catalog.pools().await.unwrap().remove(0);
    let (count, started) = (Arc::new(AtomicU64::new(0)), Instant::now());
    let mut tasks = JoinSet::new();
    for _ in 0..writers {
        let (catalog, pool, models, count) =
            (catalog.clone(), pool.clone(), models.clone(), count.clone());
        tasks.spawn(async move {
            while started.elapsed() < TIME {
                put(&catalog, &pool, &models[fastrand::usize(..models.len())], batch).await;
                count.fetch_add(batch, Ordering::Relaxed);
            }
        });
    }
    tasks.join_all().await;
    catalog.sum_usage().await.unwrap();
    let rate = count.load(Ordering::Relaxed) as f64 / started.elapsed().as_secs_f64();
    println!(
        "the catalog alone: {rate:.0} small puts a second, in batches of {batch} from {writers} writers"
    );
}

/// As in a job: many moves begin side by side, and are committed in batches, one after the other.
async fn repairs(catalog: &Catalog, segments: &[Segment]) {
    let disks = Vec::from_iter(catalog.nodes().await.unwrap().into_iter().map(|it| it.row.disk));
    let mut job = catalog.queue_job(&Task::Rebalance, false, 0).await.unwrap();
    let begin = |segment: &Segment| {
        let is_free = |disk: &DiskId| segment.columns.iter().all(|it| it.disk != *disk);
        let disk = std::iter::repeat_with(|| disks[fastrand::usize(..disks.len())]).find(is_free);
        let (catalog, id, disk) = (catalog.clone(), segment.id, disk.unwrap());
        tokio::spawn(async move {
            catalog.segment(id).await.unwrap();
            let generation = catalog.begin_move(id, &[(0, disk)], 0).await.unwrap().unwrap().row;
            Move {
                segment: id,
                targets: vec![(ColumnId { segment: id, index: 0, generation }, disk)],
                crowded: false,
                tally: Tally { columns_rebuilt: 1, ..Tally::default() },
                absence_bytes: 0,
            }
        })
    };
    let started = Instant::now();
    let begun = stream::iter(segments).map(begin).buffer_unordered(MOVES_AT_ONCE);
    let mut begun = begun.map(Result::unwrap).ready_chunks(MOVES_AT_ONCE);
    while let Some(moves) = begun.next().await {
        let mut moves = &moves[..];
        while !moves.is_empty() {
            let batch;
            (batch, moves) = moves.split_at(Move::batch(moves));
            job = catalog.commit_moves(batch, &job, None).await.unwrap();
        }
    }
    assert_eq!(job.tally.columns_rebuilt, segments.len() as u64);
    let rate = segments.len() as f64 / started.elapsed().as_secs_f64();
    println!("the catalog alone: {rate:.0} repaired columns a second");
}

pub async fn rates(catalog: &Catalog) {
    let is_full = |it: &Segment| future::ready(it.geometry.stripes() > 1);
    let segments = listing::segments(catalog).try_filter(is_full).take(COLUMNS);
    let segments = Arc::new(segments.try_collect::<Vec<_>>().await.unwrap());
    puts(catalog, &segments, 64, WRITERS).await;
    puts(catalog, &segments, 1, 16 * WRITERS).await;
    repairs(catalog, &segments).await;
}
