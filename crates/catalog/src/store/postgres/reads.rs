//! Answers all the gets and counts that wait with one query.

use std::sync::Arc;

use tokio::sync::{Mutex, mpsc, oneshot};
use tokio_postgres::types::Type;

use super::connection::{Answer, Parameters};
use super::database::Database;

/// With fewer, more reads share a query. With more, a slow one holds up fewer others.
pub const READERS: usize = 3;
const MOST_READS: usize = 1000;

pub enum Wanted {
    Key(Vec<u8>),
    Count(Vec<u8>),
    Revision,
}

/// A revision and a value, or else only the number that was wanted.
pub type Found = Option<(u64, Vec<u8>)>;

pub struct Request {
    pub wanted: Wanted,
    pub reply: oneshot::Sender<Answer<Found>>,
}

pub async fn serve(database: Arc<Database>, requests: Arc<Mutex<mpsc::Receiver<Request>>>) {
    let mut batch = Vec::new();
    while requests.lock().await.recv_many(&mut batch, MOST_READS).await > 0 {
        let mut found = read(&database, &batch).await;
        for (position, request) in batch.drain(..).enumerate() {
            let own = found.as_mut().map(|found| found[position].take());
            request.reply.send(own.map_err(|failure| failure.clone())).ok();
        }
    }
}

async fn read(database: &Database, batch: &[Request]) -> Answer<Vec<Found>> {
    let (mut keys, mut spaces) = ((Vec::new(), Vec::new()), (Vec::new(), Vec::new()));
    for (position, request) in batch.iter().enumerate() {
        match &request.wanted {
            Wanted::Key(key) => keys.extend([(position, key)]),
            Wanted::Count(space) => spaces.extend([(position, space)]),
            Wanted::Revision => {}
        }
    }
    let parameters: &Parameters = &[(&keys.1, Type::BYTEA_ARRAY), (&spaces.1, Type::BYTEA_ARRAY)];
    let (revision, rows) = database.read("SELECT * FROM regrow_get($1, $2)", parameters).await?;
    let latest =
        |it: &Request| matches!(it.wanted, Wanted::Revision).then(|| (revision, Vec::new()));
    let mut found = Vec::from_iter(batch.iter().map(latest));
    for row in &rows[1..] {
        // Keys are numbered upwards from 1, and spaces downwards from -1.
        let number: i64 = row.try_get(0)?;
        let positions = if number > 0 { &keys.0 } else { &spaces.0 };
        let value = row.try_get::<_, Option<Vec<u8>>>(2)?.unwrap_or_default();
        found[positions[number.unsigned_abs() as usize - 1]] =
            Some((row.try_get::<_, i64>(1)? as u64, value));
    }
    Ok(found)
}
