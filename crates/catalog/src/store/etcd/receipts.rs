//! The keys that show whether a commit has happened. Each serves one commit at a time.

use etcd_client::{Compare, CompareOp, PutOptions, TxnOp};
use tokio::sync::{Mutex, MutexGuard};

/// The most commits under way at once.
const RECEIPTS: usize = 64;

/// Receipts end with their lease, and etcd refuses a write under a lease that has ended.
#[derive(Default)]
pub struct Receipt {
    pub key: Vec<u8>,
    pub lease: i64,
    /// etcd's revision of its last write, or 0 before the first.
    pub written: i64,
    /// An attempt has had no answer.
    pub in_doubt: bool,
}

impl Receipt {
    pub fn unchanged(&self) -> Compare {
        Compare::mod_revision(&*self.key, CompareOp::Equal, self.written)
    }

    pub fn write(&self, value: &[u8]) -> TxnOp {
        TxnOp::put(&*self.key, value, Some(PutOptions::new().with_lease(self.lease)))
    }

    pub fn read(&self) -> TxnOp {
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
    pub async fn take(&self) -> (usize, MutexGuard<'_, Receipt>) {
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
