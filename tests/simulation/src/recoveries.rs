//! The loss of the catalog, and its recovery in several steps, each with other nodes away.

use std::sync::Arc;
use std::time::Duration;

use regrow_catalog::model::UploadName;
use regrow_catalog::rows::Head;
use regrow_coordinator::Parts;
use regrow_maintenance::RecoveryReport;
use regrow_types::DiskId;

use crate::clients::{Client, Request, expect_passing};
use crate::history::{KEYS, State};
use crate::schedule::Schedule;
use crate::time::ms;
use crate::world::{World, at_once};
use crate::{goal, vault};

/// Long enough for a node to be given up and rebuilt.
const REBUILDING_TIME: Duration = ms(7000);

/// In the end every key must be as its latest change has left it.
pub fn lose_catalog(schedule: &mut Schedule) {
    let world = schedule.world.clone();
    let time = &world.time;
    // They miss what follows, and later return with records that the others have long collected.
    let dead = draw_disks(&world, time.below(3) as usize);
    keep_away(&world, &dead);
    schedule.run_for(if dead.is_empty() { ms(0) } else { REBUILDING_TIME });
    work(schedule);
    schedule.run_until("every change is recorded", |_| {
        at_once(world.catalog().unsettled(None)).is_empty().then_some(())
    });

    let mut uploads = Some(unfinished_uploads(&world));
    world.lose_catalog();
    world.note("catalog lost", &dead);
    (0..2).for_each(|host| schedule.crash(host));
    for round in 0..=time.below(3) {
        let most = time.pick(&[
            0,
            world.parity_columns,
            world.mounted().len() - 3,
            world.mounted().len() - 2,
        ]);
        let mut away = draw_disks(&world, most.saturating_sub(time.below(2) as usize));
        away.extend(dead.iter().filter(|_| round == 0 || time.below(2) == 0));
        away.sort();
        away.dedup();
        keep_away(&world, &away);
        world.note("nodes away", &away);
        schedule.run_for(ms(1500));

        // It meets slow and lost calls, and may be cut short or miss a node.
        time.set_calm(false);
        let report = recover(schedule);
        time.set_calm(true);
        let sees_all = round == 0 && away.len() <= world.parity_columns;
        if let Some(uploads) = uploads.take()
            && sees_all
            && report.is_some_and(|report| report.problems.is_empty())
        {
            assert_eq!(unfinished_uploads(&world), uploads, "a recovery has lost parts");
            let found = goal::read_all(schedule);
            assert_eq!(found, latest(&world), "a recovery without {away:?} has lost something");
            world.note("recovered at once", ());
        }
        if time.below(2) == 0 {
            work(schedule);
        }
    }

    keep_away(&world, &[]);
    schedule.run_for(ms(3000));
    let report = (0..5).find_map(|_| recover(schedule)).expect("a recovery succeeds in the end");
    for (key, (now, then)) in world.states().into_iter().zip(latest(&world)).enumerate() {
        match (now, then) {
            (Some(now), None) => panic!("the deleted key {key} has returned as {now:?}"),
            (Some(now), Some(then)) if now.version == then.version => {
                assert_eq!(now, then, "key {key} has old tags again")
            }
            (now, then) => assert_eq!(now, then, "a recovery has changed key {key}"),
        }
    }
    vault::check_recovery(&world);
    assert_eq!((report.objects_lost, &report.problems[..]), (0, &[][..]), "{report:?}");
    let catalog = world.catalog();
    assert_eq!(
        (at_once(catalog.awaited()), at_once(catalog.count_kept())),
        (Default::default(), 0)
    );
    // What was being written or deleted when the catalog was lost. The manual has these removed.
    schedule.run_for(ms(1000));
    goal::remove_strays(&world);
    world.mounted().into_iter().for_each(|disk| at_once(catalog.set_explained(disk)));
    world.end_recovery();
}

/// With the numbers and the checksums of its parts.
type Upload = (UploadName, Vec<(u16, Option<Head>)>);

fn unfinished_uploads(world: &World) -> Vec<Upload> {
    let catalog = world.catalog();
    let with_parts = |(name, _): (UploadName, _)| {
        let parts = at_once(catalog.list_parts(name.id, 0, usize::MAX)).into_iter();
        (name, parts.map(|(number, part)| (number, part.head().cloned())).collect())
    };
    at_once(catalog.list_uploads(None, None, usize::MAX)).into_iter().map(with_parts).collect()
}

fn latest(world: &World) -> [Option<State>; KEYS] {
    let mut history = world.history.lock();
    std::array::from_fn(|key| history.of(&world.slot(key)).latest()?.state.clone())
}

fn draw_disks(world: &World, count: usize) -> Vec<DiskId> {
    let mut disks = world.mounted();
    world.time.shuffle(&mut disks);
    disks.truncate(count);
    disks
}

/// Stops these nodes, and starts all others.
fn keep_away(world: &World, away: &[DiskId]) {
    for id in world.mounted() {
        let mut disk = world.disk(id);
        match (away.contains(&id), disk.down_until == Duration::MAX) {
            (true, false) => disk.crash(Duration::MAX),
            (false, true) => disk.crash(world.time.now()),
            _ => {}
        }
    }
}

/// Changes some keys, perhaps compacts, and gives the collector a moment.
fn work(schedule: &mut Schedule) {
    use Request::*;
    let world = schedule.world.clone();
    let time = &world.time;
    for _ in 0..2 {
        let host = time.below(2) as usize;
        let request = time.pick(&[Put, BeginUpload, Copy, Rename, Tag, Tag, Delete]);
        for key in (0..KEYS).filter(|_| time.below(3) > 0) {
            schedule.send(host, |parts| {
                let client = Client { world: world.clone(), objects: parts.objects.clone() };
                async move { client.insist(request, key).await }
            });
        }
        if !world.is_recovering() {
            vault::send_requests(schedule, host);
        }
        schedule.run_until("the requests end", |it| (!it.has_open_requests()).then_some(()));
    }
    if time.below(2) == 0 {
        let compact = |parts: Arc<Parts>| async move { parts.maintenance.compact(false).await };
        schedule.call(compact).inspect_err(expect_passing).ok();
    }
    schedule.run_for(ms(time.pick(&[700, time.below(5000)])));
}

fn recover(schedule: &mut Schedule) -> Option<RecoveryReport> {
    let outcome = schedule.call(|parts| async move { parts.maintenance.recover(false).await });
    schedule.world.note("recovery", &outcome);
    outcome.inspect_err(expect_passing).ok()
}
