//! The way from a coordinator to the model nodes: slow, sometimes cut, and apt to deliver late.

use std::sync::Arc;

use regrow_segment::{Failure, FaultKind};
use regrow_types::DiskId;

use crate::disk::{Answer, Disk};
use crate::time::ms;
use crate::world::World;

#[derive(Clone)]
pub struct Wire {
    pub world: Arc<World>,
    /// Which of the two hosts the coordinator runs on.
    pub host: usize,
}

pub fn no_answer() -> Failure {
    Failure::new(FaultKind::Unreachable, "no answer")
}

impl Wire {
    /// A call that is not answered may have happened, or happen much later.
    pub async fn call<T: Send>(
        &self,
        id: DiskId,
        request: impl FnOnce(&mut Disk) -> Answer<T> + Send + 'static,
    ) -> Answer<T> {
        let world = &self.world;
        let time = &world.time;
        time.travel().await;
        if !world.disk(id).serves(self.host, time.now()) {
            return Err(no_answer());
        }
        if time.mishap(3) {
            world.note("call delayed", id);
            let run = world.disk(id).run;
            world.after(ms(time.below(8000)), move |world| {
                let mut disk = world.disk(id);
                if disk.run == run {
                    request(&mut disk).ok();
                }
            });
            return Err(no_answer());
        }
        let answer = request(&mut world.disk(id));
        time.travel().await;
        if time.mishap(1) { Err(no_answer()) } else { answer }
    }
}
