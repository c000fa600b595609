//! Several coordinators on a real PostgreSQL. Where that is not installed, these tests say so and pass.

mod access;
mod breaks;
mod moving;

use regrow_harness::Postgres;

const CODE: &str = "2+2";
const KIB: usize = 1 << 10;

pub async fn database() -> Option<Postgres> {
    if Postgres::is_installed() { Some(Postgres::start().await) } else { None }
}
