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

use super::answer::{Answer, if_leased};
use super::handle::{Etcd, malformed_answer};
use super::jumps::Jumps;
use super::members::CALL_TIMEOUT;
use super::receipts::Receipt;
use crate::store::{Guard, Revision, Transaction};
use crate::{Error, Result, keys};

/// How often one commit takes a new lease, or is found to have been lost on its way.
const ROUNDS: usize = 20;
const DONE: &[u8] = b"done";
const VOID: &[u8] = b"void";

/// What became of an attempt that had no answer.
enum Resolution {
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
        let jumps = self.learn(&ranges.next_back().ok_or_else(malformed_answer)?, revision)?;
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
            if receipt.in_doubt && matches!(self.void(&mut receipt).await?, Resolution::Unknown) {
                continue;
            }

            receipt.in_doubt = true;
            let request = self.request(transaction, &receipt);
            let floor = self.floor();
            match self
                .members
                .attempt(started, CALL_TIMEOUT, |client| send(client, request))
                .await?
            {
                Some(Some(response)) => {
                    let reply = self.reply(floor, response)?;
                    if reply.succeeded {
                        receipt.written = reply.jumps.through;
                        receipt.in_doubt = false;
                        return Ok(Some(reply.jumps.apply(receipt.written)));
                    }
                    let written = reply.receipt.map_or(0, |found| found.mod_revision());
                    let receipt_is_unchanged = written == receipt.written;
                    if receipt_is_unchanged {
                        receipt.in_doubt = false;
                        return Ok(None);
                    }
                    self.forget_lease(lease);
                }
                Some(None) => self.forget_lease(lease),
                None => match self.void(&mut receipt).await? {
                    Resolution::Committed(revision) => return Ok(Some(revision)),
                    Resolution::Void => {}
                    Resolution::Unknown => break,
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

    async fn void(&self, receipt: &mut Receipt) -> Result<Resolution> {
        let request = Txn::new()
            .when([receipt.unchanged()])
            .and_then(self.and_jumps([receipt.write(VOID), receipt.read()]))
            .or_else(self.and_jumps([receipt.read()]));
        let floor = self.floor();
        let response =
            self.members.call(CALL_TIMEOUT, |client| send(client, request.clone())).await?;
        let reply = response.map(|response| self.reply(floor, response)).transpose()?;
        let Some(Reply { receipt: Some(found), jumps, .. }) = reply else {
            self.forget_lease(receipt.lease);
            return Ok(Resolution::Unknown);
        };
        receipt.written = found.mod_revision();
        receipt.in_doubt = false;
        Ok(match found.value() {
            DONE => Resolution::Committed(jumps.apply(receipt.written)),
            _ => Resolution::Void,
        })
    }
}
