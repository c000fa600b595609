//! What every store must do, and the catalog's harder transactions on each of them.

mod conformance;
mod durability;
mod transactions;

/// Runs every shared test on the store that `$open` makes, given an empty directory.
macro_rules! suite {
    ($backend:ident, $open:expr) => {
        mod $backend {
            suite!(@each $open;
                conformance::a_commit_is_read_back_with_a_higher_revision,
                conformance::a_failed_guard_stops_every_write,
                conformance::scans_are_ordered_paged_and_stay_in_their_prefix,
                conformance::counts_follow_puts_overwrites_and_deletes,
                conformance::of_racing_commits_exactly_one_wins,
                conformance::transactions_are_limited_in_size,
                conformance::revisions_can_be_moved_forward,
                transactions::a_deposed_leader_changes_nothing,
                transactions::a_tombstone_outlasts_every_older_copy,
                transactions::a_late_confirmation_does_not_count_a_deleted_copy,
                transactions::a_move_that_was_given_up_cannot_be_committed,
                transactions::the_largest_transactions_fit,
            );
        }
    };
    (@each $open:expr; $($module:ident::$test:ident,)*) => {$(
        #[tokio::test]
        async fn $test() {
            let directory = tempfile::tempdir().unwrap();
            let open: fn(&std::path::Path) -> _ = $open;
            let store = std::sync::Arc::new(open(directory.path()));
            crate::$module::$test(store).await;
        }
    )*};
}

suite!(in_memory, |_| regrow_catalog::store::MemoryStore::default());
suite!(on_sled, |path| regrow_catalog::store::SledStore::open(path).unwrap());
