//! Commits a transaction exactly once, however often it has to be sent.
//!
//! A member can die before it answers, or freeze and pass the request on much later. So each commit
//! also rewrites a receipt, and holds only if the receipt is as the sender last saw it. After an
//! attempt without an answer, the sender voids the receipt. That either stops the attempt for good,
//! or shows that it has happened.

use std::time::Instant;

use etcd_client::{
    Client, Compare, CompareOp, GetOptions, KeyValue, PutOptions, Txn, TxnOp, TxnOpResponse,
    TxnResponse,
};
use tokio::sync::{Mutex, MutexGuard};

use super::jumps::Jumps;
use super::members::{Answer, BRIEF, if_leased};
use super::{Etcd, nonsense};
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

/// The answer to a transaction that ends by reading the jumps.
struct Reply {
    succeeded: bool,
    /// If the transaction read it, and it exists.
    receipt: Option<KeyValue>,
    jumps: Jumps,
}

/// `None` if the lease has ended.
fn send(
    client: &Client,
    request: Txn,
) -> impl Future<Output = Answer<Option<TxnResponse>>> + use<> {
    let mut store = client.kv_client();
    async move { if_leased(store.txn(request).await) }
}

impl Etcd {
    fn and_jumps(&self, operations: impl IntoIterator<Item = TxnOp>) -> Vec<TxnOp> {
        let jumps = TxnOp::get(self.key("jumps/", b""), Some(GetOptions::new().with_prefix()));
        operations.into_iter().chain([jumps]).collect()
    }

    fn reply(&self, floor: i64, response: TxnResponse) -> Result<Reply> {
        let revision = self.accept(floor, response.header())?;
        let mut ranges = response.op_responses().into_iter().filter_map(|part| match part {
            TxnOpResponse::Get(range) => Some(range),
            _ => None,
        });
        let jumps = self.learn(&ranges.next_back().ok_or_else(nonsense)?, revision)?;
        let receipt = ranges.next().and_then(|mut range| range.take_kvs().pop());
        Ok(Reply { succeeded: response.succeeded(), receipt, jumps })
    }

    pub(super) async fn commit(&self, transaction: &Transaction) -> Result<Option<Revision>> {
        let started = Instant::now();
        let (number, mut receipt) = self.receipts.take().await;
        for _ in 0..ROUNDS {
            let lease = self.lease().await?;
            if receipt.lease != lease {
                let key = self.key(&format!("commits/{lease:x}/{number}"), b"");
                *receipt = Receipt { key, lease, written: 0, in_doubt: false };
            }
            // Left by an earlier commit, whose caller has been told that it is in doubt.
            if receipt.in_doubt && matches!(self.void(&mut receipt).await?, Fate::Unknown) {
                continue;
            }

            receipt.in_doubt = true;
            let request = self.request(transaction, &receipt);
            let floor = self.floor();
            match self.members.attempt(started, BRIEF, |client| send(client, request)).await? {
                Some(Some(response)) => {
                    let reply = self.reply(floor, response)?;
                    if reply.succeeded {
                        (receipt.written, receipt.in_doubt) = (reply.jumps.through, false);
                        return Ok(Some(reply.jumps.apply(receipt.written)));
                    }
                    if reply.receipt.map_or(0, |found| found.mod_revision()) == receipt.written {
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
        let writes = writes.chain(self.marks(transaction, &jumps));
        Txn::new()
            .when(
                guards
                    .chain([receipt.unchanged(), self.has_kept_changes(&jumps)])
                    .collect::<Vec<_>>(),
            )
            .and_then(self.and_jumps(writes.chain([receipt.write(DONE)])))
            .or_else(self.and_jumps([receipt.read()]))
    }

    async fn void(&self, receipt: &mut Receipt) -> Result<Fate> {
        let request = Txn::new()
            .when([receipt.unchanged()])
            .and_then(self.and_jumps([receipt.write(VOID), receipt.read()]))
            .or_else(self.and_jumps([receipt.read()]));
        let floor = self.floor();
        let response = self.members.call(BRIEF, |client| send(client, request.clone())).await?;
        let reply = response.map(|response| self.reply(floor, response)).transpose()?;
        let Some(Reply { receipt: Some(found), jumps, .. }) = reply else {
            self.forget_lease(receipt.lease);
            return Ok(Fate::Unknown);
        };
        (receipt.written, receipt.in_doubt) = (found.mod_revision(), false);
        Ok(match found.value() {
            DONE => Fate::Committed(jumps.apply(receipt.written)),
            _ => Fate::Void,
        })
    }
}
