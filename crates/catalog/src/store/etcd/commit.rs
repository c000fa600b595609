//! Commits a transaction exactly once, however often it has to be sent.
//!
//! A member can die before it answers, or freeze and pass the request on much later. So each commit
//! also rewrites a receipt, and holds only if the receipt is as the sender last saw it. After an
//! attempt without an answer, the sender voids the receipt. That either stops the attempt for good,
//! or shows that it has happened.

use std::time::Instant;

use etcd_client::{Compare, CompareOp, PutOptions, Txn, TxnOp};
use tokio::sync::{Mutex, MutexGuard};

use super::members::{BRIEF, if_leased};
use super::{Etcd, Reply};
use crate::store::{Guard, Revision, Transaction};
use crate::{Error, Result, keys};

/// The most commits under way at once.
const RECEIPTS: usize = 64;
/// How often one commit takes a new lease, or is found to have been lost on its way.
const ROUNDS: usize = 20;
const DONE: &[u8] = b"done";
const VOID: &[u8] = b"void";

/// Receipts end with their lease, and etcd refuses a write under a lease that has ended.
#[derive(Default)]
struct Receipt {
    key: Vec<u8>,
    lease: i64,
    /// etcd's revision of its last write, or 0 before the first.
    written: i64,
    /// An attempt has had no answer.
    in_doubt: bool,
}

impl Receipt {
    fn unchanged(&self) -> Compare {
        Compare::mod_revision(&*self.key, CompareOp::Equal, self.written)
    }

    fn write(&self, value: &[u8]) -> TxnOp {
        TxnOp::put(&*self.key, value, Some(PutOptions::new().with_lease(self.lease)))
    }

    fn read(&self) -> TxnOp {
        TxnOp::get(&*self.key, None)
    }
}

pub struct Receipts([Mutex<Receipt>; RECEIPTS]);

impl Default for Receipts {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Mutex::default()))
    }
}

impl Receipts {
    async fn take(&self) -> (usize, MutexGuard<'_, Receipt>) {
        let free = (0..RECEIPTS).find_map(|number| Some((number, self.0[number].try_lock().ok()?)));
        match free {
            Some(free) => free,
            None => {
                let number = fastrand::usize(..RECEIPTS);
                (number, self.0[number].lock().await)
            }
        }
    }
}

/// What became of an attempt that had no answer.
enum Fate {
    Committed(Revision),
    Void,
    /// The lease has ended, and the receipt with it.
    Unknown,
}

impl Etcd {
    pub(super) async fn commit(&self, transaction: &Transaction) -> Result<Option<Revision>> {
        let started = Instant::now();
        let (number, mut receipt) = self.receipts.take().await;
        for _ in 0..ROUNDS {
            let lease = self.lease().await?;
            if receipt.lease != lease {
                let key = self.key(&format!("receipts/{lease:x}/{number}"), b"");
                *receipt = Receipt { key, lease, written: 0, in_doubt: false };
            }
            // Left by an earlier commit, whose caller has been told that it is in doubt.
            if receipt.in_doubt && matches!(self.void(&mut receipt).await?, Fate::Unknown) {
                continue;
            }

            receipt.in_doubt = true;
            let (request, floor) = (self.request(transaction, &receipt), self.floor());
            let send = |client: &_| {
                let answer = super::send(client, request);
                async { if_leased(answer.await) }
            };
            match self.members.attempt(started, BRIEF, send).await? {
                Some(Some(response)) => {
                    let reply = self.accept(floor, response)?;
                    if reply.succeeded {
                        (receipt.written, receipt.in_doubt) = (reply.revision, false);
                        return Ok(Some(reply.jumps.apply(reply.revision)));
                    }
                    if reply.first().map_or(0, |found| found.mod_revision()) == receipt.written {
                        receipt.in_doubt = false;
                        return Ok(None);
                    }
                    self.forget_lease(lease);
                }
                Some(None) => self.forget_lease(lease),
                None => match self.void(&mut receipt).await? {
                    Fate::Committed(revision) => return Ok(Some(revision)),
                    Fate::Void => {}
                    Fate::Unknown => break,
                },
            }
        }
        Err(Error::Unavailable("etcd did not confirm a change. Try again".to_owned()))
    }

    fn request(&self, transaction: &Transaction, receipt: &Receipt) -> Txn {
        let jumps = self.jumps.lock().clone();
        let guards = transaction.guards.iter().map(|guard| match guard {
            Guard::Unchanged(key, revision) => {
                Compare::mod_revision(self.row(key), CompareOp::Equal, jumps.undo(*revision))
            }
            Guard::Absent(key) => Compare::version(self.row(key), CompareOp::Equal, 0),
            Guard::Empty(prefix) => {
                Compare::version(self.row(prefix), CompareOp::Equal, 0).with_prefix()
            }
        });
        let writes = transaction.writes.iter().map(|(key, value)| match value {
            Some(value) => {
                let leased = key.starts_with(keys::SESSIONS);
                let options = leased.then(|| PutOptions::new().with_lease(receipt.lease));
                TxnOp::put(self.row(key), value.clone(), options)
            }
            None => TxnOp::delete(self.row(key), None),
        });
        Txn::new()
            .when(guards.chain([receipt.unchanged()]).collect::<Vec<_>>())
            .and_then(writes.chain([receipt.write(DONE), self.read_jumps()]).collect::<Vec<_>>())
            .or_else([receipt.read(), self.read_jumps()])
    }

    async fn void(&self, receipt: &mut Receipt) -> Result<Fate> {
        let request = Txn::new()
            .when([receipt.unchanged()])
            .and_then([receipt.write(VOID), receipt.read(), self.read_jumps()])
            .or_else([receipt.read(), self.read_jumps()]);
        let floor = self.floor();
        let send = |client: &_| {
            let answer = super::send(client, request.clone());
            async { if_leased(answer.await) }
        };
        let response = self.members.call(BRIEF, send).await?;
        let reply: Option<Reply> = response.map(|found| self.accept(floor, found)).transpose()?;
        let Some((reply, found)) = reply.as_ref().and_then(|reply| Some((reply, reply.first()?)))
        else {
            self.forget_lease(receipt.lease);
            return Ok(Fate::Unknown);
        };
        (receipt.written, receipt.in_doubt) = (found.mod_revision(), false);
        Ok(match found.value() {
            DONE => Fate::Committed(reply.jumps.apply(receipt.written)),
            _ => Fate::Void,
        })
    }
}
