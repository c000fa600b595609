//! Runs a plan over a whole segment: stripes of its sources go in, and stripes of its targets come out.
//!
//! Those of a narrow segment come out at once. Those of a wide one come only after the last has gone
//! in, and are held in memory until then.

use bytes::Bytes;
use regrow_codec::internal::Accumulator;
use regrow_codec::{Plan, Source};
use regrow_types::Geometry;
use tokio::sync::OwnedSemaphorePermit;

use crate::bands::{Bands, Cursor};
use crate::codec::{Codec, run};
use crate::queue::Queue;

pub(crate) struct Coder {
    plan: Plan,
    geometry: Geometry,
    sums: Option<(Accumulator, Vec<Cursor>, Bands)>,
    /// What has been computed of each target of a wide segment.
    targets: Vec<Queue>,
    next_stripe: usize,
    ready: Option<Vec<Bytes>>,
    _room: Option<OwnedSemaphorePermit>,
}

fn sums_bytes(plan: &Plan, geometry: Geometry) -> usize {
    plan.accumulator_sub_chunks() * geometry.band_bytes()
}

impl Coder {
    /// Waits for the memory of a wide segment. A narrow one may end before `geometry` does.
    pub async fn new(codec: &Codec, plan: Plan, geometry: Geometry) -> Self {
        let mut room = None;
        if geometry.is_wide() {
            room = Some(codec.room.take(sums_bytes(&plan, geometry)).await);
        }
        Self::with(codec, plan, geometry, room)
    }

    /// For a wide segment. `None` if it would have to wait.
    pub fn if_room(codec: &Codec, plan: Plan, geometry: Geometry) -> Option<Self> {
        let room = codec.room.try_take(sums_bytes(&plan, geometry))?;
        Some(Self::with(codec, plan, geometry, Some(room)))
    }

    fn with(
        codec: &Codec,
        plan: Plan,
        geometry: Geometry,
        room: Option<OwnedSemaphorePermit>,
    ) -> Self {
        let sums = geometry.is_wide().then(|| {
            let bands = Bands::new(geometry, codec.code.r());
            let cursor = |(input, source): (usize, &Source)| {
                Cursor::new(input, bands.sent(source.projection()), bands.bytes)
            };
            let cursors = plan.sources().iter().enumerate().map(cursor).collect();
            (plan.accumulator(bands.bytes), cursors, bands)
        });
        Self { plan, geometry, sums, targets: Vec::new(), next_stripe: 0, ready: None, _room: room }
    }

    /// Takes the next stripe of each source. All that is ready must have been popped.
    pub fn push(&mut self, inputs: &[Bytes]) {
        let l = self.geometry.sub_chunks();
        let Some((sums, cursors, _)) = &mut self.sums else {
            let sent = self.plan.sources()[0].projection().map_or(l, |it| it.fragment_sub_chunks());
            self.ready = Some(run(&self.plan, inputs, inputs[0].len() / sent * l));
            return;
        };
        let pieces = cursors.iter_mut().zip(inputs).flat_map(|(cursor, it)| cursor.advance(it));
        sums.add(&mut pieces.collect::<Vec<_>>());
        if let Some((sums, _, bands)) = self.sums.take_if(|(_, cursors, _)| cursors[0].is_at_end())
        {
            for column in sums.finish().chunks_mut(l) {
                let mut queue = Queue::default();
                bands
                    .order
                    .iter()
                    .for_each(|&it| queue.push(std::mem::take(&mut column[it]).into()));
                self.targets.push(queue);
            }
        }
    }

    pub fn has_ready(&self) -> bool {
        self.ready.is_some()
            || !self.targets.is_empty() && self.next_stripe < self.geometry.stripes()
    }

    /// The next stripe of each target, or nothing.
    pub fn pop(&mut self) -> Vec<Bytes> {
        if !self.has_ready() {
            return Vec::new();
        }
        self.ready.take().unwrap_or_else(|| {
            let bytes = self.geometry.column_stripe_bytes(self.next_stripe);
            self.next_stripe += 1;
            let take = |queue: &mut Queue| queue.take(bytes).expect("it holds the whole column");
            self.targets.iter_mut().map(take).collect()
        })
    }
}
