//! What a read of a key may return, given the writes that were started and acknowledged.

use std::collections::HashMap;

/// Orders the starts and ends of all operations.
pub type Tick = u64;

#[derive(Debug)]
struct Write {
    /// The tick at which it started, which also names its contents.
    id: Tick,
    /// `None` for a delete.
    length: Option<usize>,
    /// When it was first known to have happened. A write that failed can happen at any later time.
    happened_by: Option<Tick>,
    acknowledged: bool,
}

#[derive(Default)]
pub struct Model {
    clock: Tick,
    keys: HashMap<String, Vec<Write>>,
}

impl Model {
    pub fn tick(&mut self) -> Tick {
        self.clock += 1;
        self.clock
    }

    pub fn keys(&self) -> Vec<String> {
        self.keys.keys().cloned().collect()
    }

    fn writes(&mut self, key: &str) -> &mut Vec<Write> {
        let absence = Write { id: 0, length: None, happened_by: Some(0), acknowledged: true };
        self.keys.entry(key.to_owned()).or_insert_with(|| vec![absence])
    }

    pub fn begin(&mut self, key: &str, length: Option<usize>) -> Tick {
        let id = self.tick();
        self.writes(key).push(Write { id, length, happened_by: None, acknowledged: false });
        id
    }

    pub fn acknowledge(&mut self, key: &str, id: Tick) {
        let now = self.tick();
        let write = self.writes(key).iter_mut().find(|write| write.id == id).unwrap();
        write.happened_by.get_or_insert(now);
        write.acknowledged = true;
    }

    /// Takes back a write that is known to have changed nothing.
    pub fn retract(&mut self, key: &str, id: Tick) {
        self.writes(key).retain(|write| write.id != id);
    }

    /// Judges a read that began at `started` and found the put `found`, or no object. Returns the
    /// length of that put.
    pub fn observe(
        &mut self,
        key: &str,
        started: Tick,
        found: Option<Tick>,
    ) -> Result<Option<usize>, String> {
        let now = self.tick();
        let writes = self.writes(key);
        let before_read =
            |write: &&Write| write.acknowledged && write.happened_by.is_some_and(|at| at < started);
        // Whatever had happened before this write began has been replaced for good.
        let floor = writes.iter().filter(before_read).map(|write| write.id).max().unwrap_or(0);
        let explains = |write: &Write| {
            write.length.map(|_| write.id) == found
                && write.happened_by.is_none_or(|at| at >= floor)
        };
        let Some(write) = writes.iter_mut().find(|write| explains(write)) else {
            let latest = &writes[writes.len().saturating_sub(8)..];
            return Err(format!("a read of {key} at {started} found {found:?}, after {latest:#?}"));
        };
        // An absence does not tell which delete caused it.
        if found.is_some() {
            write.happened_by.get_or_insert(now);
        }
        Ok(write.length)
    }
}

#[test]
fn the_model_allows_a_failed_write_and_refuses_a_lost_one() {
    let mut model = Model::default();
    let allows = |model: &mut Model, found| {
        let started = model.tick();
        model.observe("a", started, found).is_ok()
    };
    let first = model.begin("a", Some(1));
    model.acknowledge("a", first);
    assert!(!allows(&mut model, None));
    let failed = model.begin("a", Some(2));
    assert!(allows(&mut model, Some(first)) && allows(&mut model, Some(failed)));
    let delete = model.begin("a", None);
    model.acknowledge("a", delete);
    assert!(!allows(&mut model, Some(first)) && !allows(&mut model, Some(failed)));
    assert!(allows(&mut model, None));
}
