//! Clients that are slow, that stop, and that give up and try again.

mod abandoned;
mod retries;
mod slow;
#[cfg(target_os = "linux")]
mod stalled;

use regrow_harness::{Setup, paced};

fn setup(code: &str) -> Setup {
    crate::setup(code).batching().s3(paced::KEY)
}
