//! Transactions that go to the database in one call.

use std::collections::{BTreeSet, HashSet};

use tokio_postgres::types::{ToSql, Type};

use super::database::beyond;
use crate::store::{Guard, Transaction};

/// A call holds the lock that every commit needs, so it must stay short.
const MOST_OPERATIONS: usize = 10_000;
const MOST_BYTES: usize = 4 << 20;

/// The columns of three tables, whose rows each name their transaction by its number from 1.
/// The last column says whether a guard has shown the key to be new.
type Writes<'a> = (Vec<i32>, Vec<&'a [u8]>, Vec<Option<&'a [u8]>>, Vec<bool>);

#[derive(Default)]
pub struct Batch<'a> {
    transactions: i32,
    guards: (Vec<i32>, Vec<&'a [u8]>, Vec<Option<i64>>),
    ranges: (Vec<i32>, Vec<&'a [u8]>, Vec<Vec<u8>>),
    writes: Writes<'a>,
    written: BTreeSet<&'a [u8]>,
    bytes: usize,
}

impl<'a> Batch<'a> {
    pub fn is_full(&self) -> bool {
        self.guards.0.len() + self.writes.0.len() >= MOST_OPERATIONS || self.bytes >= MOST_BYTES
    }

    /// All guards are checked before anything is written. So it takes no transaction that could
    /// tell that from its coming last.
    pub fn add(&mut self, transaction: &'a Transaction) -> bool {
        let is_affected = |guard: &Guard| match guard {
            Guard::Unchanged(key, _) | Guard::Absent(key) => self.written.contains(&key[..]),
            Guard::Empty(prefix) => {
                let mut following = self.written.range::<&[u8], _>(&prefix[..]..);
                following.next().is_some_and(|key| key.starts_with(prefix))
            }
        };
        if transaction.guards.iter().any(is_affected)
            || transaction.writes.keys().any(|key| self.written.contains(&key[..]))
        {
            return false;
        }
        self.transactions += 1;
        let owner = self.transactions;
        let mut absent = HashSet::new();
        for guard in &transaction.guards {
            match guard {
                Guard::Unchanged(key, revision) => {
                    self.guards.extend([(owner, &key[..], Some(*revision as i64))])
                }
                Guard::Absent(key) => {
                    self.guards.extend(absent.insert(key).then_some((owner, &key[..], None)))
                }
                Guard::Empty(prefix) => self.ranges.extend([(owner, &prefix[..], beyond(prefix))]),
            }
        }
        for (key, value) in &transaction.writes {
            self.writes.extend([(owner, &key[..], value.as_deref(), absent.contains(key))]);
            self.written.insert(key);
            self.bytes += key.len() + value.as_ref().map_or(0, Vec::len);
        }
        true
    }

    pub fn parameters(&self) -> [(&(dyn ToSql + Sync), Type); 11] {
        let Self { transactions, guards, ranges, writes, .. } = self;
        [
            (transactions, Type::INT4),
            (&guards.0, Type::INT4_ARRAY),
            (&guards.1, Type::BYTEA_ARRAY),
            (&guards.2, Type::INT8_ARRAY),
            (&ranges.0, Type::INT4_ARRAY),
            (&ranges.1, Type::BYTEA_ARRAY),
            (&ranges.2, Type::BYTEA_ARRAY),
            (&writes.0, Type::INT4_ARRAY),
            (&writes.1, Type::BYTEA_ARRAY),
            (&writes.2, Type::BYTEA_ARRAY),
            (&writes.3, Type::BOOL_ARRAY),
        ]
    }
}
