//! What every store must do, and the catalog's harder transactions on each of them.

mod conformance;
mod durability;
#[cfg(feature = "etcd")]
mod etcd;
#[cfg(feature = "etcd")]
mod etcd_warnings;
mod postgres;
mod transactions;
mod transfer;

/// Runs every shared test on the store that `$open` makes, beside what must outlive it.
macro_rules! suite {
    ($backend:ident, $open:expr) => {
        mod $backend {
            suite!(@each $open;
                conformance::a_commit_is_read_back_with_a_higher_revision,
                conformance::a_failed_guard_stops_every_write,
                conformance::scans_are_ordered_paged_and_stay_in_their_prefix,
                conformance::counts_follow_puts_overwrites_and_deletes,
                conformance::of_racing_commits_exactly_one_wins,
                conformance::commits_at_once_are_as_if_one_after_the_other,
conformance::transactions_are_limited_in_size,
                conformance::revisions_can_be_moved_forward,
                conformance::a_snapshot_shows_one_moment,
                transactions::a_deposed_leader_changes_nothing,
                transactions::a_tombstone_outlasts_every_older_copy,
                transactions::a_late_confirmation_does_not_count_a_deleted_copy,
                transactions::a_move_that_was_given_up_cannot_be_committed,
                transactions::the_largest_transactions_fit,
                transactions::an_object_of_thousands_of_segments_appears_at_once,
                transactions::a_second_recovery_stops_the_first,
                transactions::a_copy_keeps_hundreds_of_blobs_when_its_source_goes_at_once,
                transfer::a_catalog_moves_in_and_out_unchanged,
                transfer::an_import_replaces_no_data_and_no_running_coordinator,
            );
        }
    };
    (@each $open:expr; $($module:ident::$test:ident,)*) => {$(
        #[tokio::test]
        async fn $test() {
            let (_keep, store) = $open;
            crate::$module::$test(std::sync::Arc::new(store)).await;
        }
    )*};
}

suite!(in_memory, ((), regrow_catalog::store::MemoryStore::default()));
suite!(on_sled, {
    let directory = tempfile::tempdir().unwrap();
    let store = regrow_catalog::store::SledStore::open(directory.path()).unwrap();
    (directory, store)
});
#[cfg(feature = "etcd")]
suite!(on_etcd, {
    let etcd = regrow_harness::Etcd::start(1).await;
    let store = crate::etcd::open(etcd.url()).await;
    (etcd, store)
});
suite!(on_postgres, {
    let Some(postgres) = crate::postgres::start().await else { return };
    let store = crate::postgres::open(postgres.url()).await;
    (postgres, store)
});
