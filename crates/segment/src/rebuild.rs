//! One attempt to rebuild or copy columns of a segment. The coordinator and the nodes both run it.

use bytes::Bytes;
use futures::future::try_join_all;
use regrow_codec::Plan;
use regrow_transport::bulk::Pieces;
use regrow_types::ColumnIndex;
use regrow_types::checksum::ChecksumTable;

use crate::codec::{Method, compute, run};
use crate::gather::{Blame, Feed, Gather};
use crate::{
    Failure, FaultKind, Holder, Level, Nodes, Order, Outcome, Pace, Part, Sink, Stopped, Target,
};

/// Carries out `order`. `local`, if given, takes the first target's column in place of a connection.
pub async fn rebuild(
    nodes: &dyn Nodes,
    order: &Order,
    local: Option<Box<dyn Sink>>,
    pace: &dyn Pace,
) -> Outcome {
    let attempt = Attempt { nodes, order, pace };
    attempt.run(local).await.map_or_else(|outcome| outcome, |decoded| Outcome::Done { decoded })
}

struct Attempt<'a> {
    nodes: &'a dyn Nodes,
    order: &'a Order,
    pace: &'a dyn Pace,
}

impl Attempt<'_> {
    /// Returns whether k whole columns were read.
    async fn run(&self, local: Option<Box<dyn Sink>>) -> Result<bool, Outcome> {
        let Order { layout, targets, patient, .. } = self.order;
        let geometry = layout.geometry();
        let (plan, feeds) = self.plan()?;
        let mut sinks = self.open_sinks(local).await?;
        let slow = if *patient { Blame::Never } else { Blame::UnlessSaturated };
        let mut gather = Gather::new(feeds, 0..geometry.stripes(), slow);
        let mut tables = vec![ChecksumTable::default(); targets.len()];
        // Kept so that a helper that sent wrong fragments can be told from the others afterwards.
        let mut received = vec![ChecksumTable::default(); gather.feeds.len()];
        let projected = plan.as_ref().is_some_and(|plan| plan.sources()[0].projection().is_some());

        for stripe in 0..geometry.stripes() {
            let parts = self.next(&mut gather, stripe).await?;
            let plan = plan.clone();
            let columns;
            (columns, tables, received) = compute(parts.iter().map(Pieces::len).sum(), move || {
                let parts: Vec<Bytes> = parts.into_iter().map(Pieces::join).collect();
                if projected {
                    received
                        .iter_mut()
                        .zip(&parts)
                        .for_each(|(table, part)| table.push_stripe(part, 1));
                }
                let columns = match plan {
                    Some(plan) => run(&plan, &parts, geometry.column_stripe_bytes(stripe)),
                    None => parts,
                };
                tables
                    .iter_mut()
                    .zip(&columns)
                    .for_each(|(table, column)| table.push_stripe(column, geometry.sub_chunks()));
                (columns, tables, received)
            })
            .await;
            let writes = sinks.iter_mut().zip(targets).zip(columns);
            try_join_all(writes.map(|((sink, target), column)| blame(target, sink.write(column))))
                .await?;
        }

        let checksums = &layout.description.checksums;
        if targets
            .iter()
            .zip(&tables)
            .any(|(target, table)| table.column_checksum() != checksums[target.index()])
        {
            drop(sinks);
            let helpers = gather.feeds.iter().map(|feed| feed.holder.clone()).collect();
            return Err(self.audit(plan.as_ref(), helpers, &received).await?);
        }
        try_join_all(
            sinks
                .iter_mut()
                .zip(targets)
                .map(|(sink, target)| blame(target, sink.seal(&layout.description))),
        )
        .await?;
        Ok(plan.is_some() && !projected)
    }

    /// The plan, or none for a copy, and the feeds in the order of its inputs.
    fn plan(&self) -> Result<(Option<Plan>, Vec<Feed>), Outcome> {
        let Order { layout, sources, targets, decode, .. } = self.order;
        let source =
            |index: ColumnIndex| sources.iter().find(|source| source.index() == index).cloned();
        if let [target] = &targets[..]
            && let Some(original) = source(target.index())
        {
            return Ok((None, vec![Feed::new(self.nodes, original, Part::Whole)]));
        }
        let indices = |holders: &[Holder]| holders.iter().map(Holder::index).collect::<Vec<_>>();
        let has_old_helper = sources.iter().any(|source| source.peer.level < Level::TWO_DIGITS);
        let method = if *decode {
            Method::Decode
        } else if has_old_helper {
            Method::OneDigit
        } else {
            Method::Cheapest
        };
        let plan = layout.codec.plan(&indices(targets), &indices(sources), method);
        let plan = plan.map_err(|error| Outcome::Failed(error.to_string()))?;
        let feeds = plan.sources().iter().filter_map(|input| {
            let part = input.projection().cloned().map_or(Part::Whole, Part::Fragments);
            Some(Feed::new(self.nodes, source(input.column())?, part))
        });
        Ok((Some(plan.clone()), feeds.collect()))
    }

    async fn open_sinks(
        &self,
        local: Option<Box<dyn Sink>>,
    ) -> Result<Vec<Box<dyn Sink>>, Outcome> {
        let Order { fence, layout, targets, purpose, .. } = self.order;
        let remote = targets.iter().skip(usize::from(local.is_some()));
        let opens = remote.map(|target| {
            Target::open(self.nodes, target.clone(), *fence, layout.geometry(), *purpose)
        });
        let remote = try_join_all(opens).await.map_err(Outcome::BadTarget)?;
        Ok(local.into_iter().chain(remote.into_iter().map(|target| target.sink)).collect())
    }

    async fn next(&self, gather: &mut Gather, stripe: usize) -> Result<Vec<Pieces>, Outcome> {
        let layout = &self.order.layout;
        let sent = |feed: &Feed| feed.part.sent_bytes(layout.geometry(), stripe);
        let bytes: usize = gather.feeds.iter().map(sent).sum();
        self.pace.admit(bytes as u64).await.map_err(|Stopped| Outcome::Stopped)?;
        gather.next(self.nodes, layout).await.map_err(|fault| Outcome::BadSources(vec![fault]))
    }

    /// Finds the helpers behind a wrong result. A whole column can be verified, so each helper's
    /// is read and projected here, and compared with the fragments that the helper sent.
    async fn audit(
        &self,
        plan: Option<&Plan>,
        helpers: Vec<Holder>,
        received: &[ChecksumTable],
    ) -> Result<Outcome, Outcome> {
        let geometry = self.order.layout.geometry();
        let projections =
            plan.iter().flat_map(|plan| plan.sources()).filter_map(|source| source.projection());
        let mut faults = Vec::new();
        'helpers: for ((helper, projection), received) in
            helpers.iter().zip(projections).zip(received)
        {
            let mut whole = Gather::new(
                vec![Feed::new(self.nodes, helper.clone(), Part::Whole)],
                0..geometry.stripes(),
                Blame::Never,
            );
            let mut expected = ChecksumTable::default();
            for stripe in 0..geometry.stripes() {
                let column = match self.next(&mut whole, stripe).await {
                    Ok(mut parts) => parts.remove(0).join(),
                    Err(Outcome::BadSources(found)) => {
                        faults.extend(found);
                        continue 'helpers;
                    }
                    Err(other) => return Err(other),
                };
                let size = geometry.sub_chunk_bytes(stripe);
                let reads: Vec<&[u8]> =
                    projection.reads().iter().map(|&read| &column[read * size..][..size]).collect();
                let mut fragment = vec![0; projection.fragment_sub_chunks() * size];
                projection
                    .apply(&reads.concat(), &mut fragment)
                    .map_err(|error| Outcome::Failed(error.to_string()))?;
                expected.push_stripe(&fragment, 1);
            }
            if expected != *received {
                let detail = format!("it sent wrong fragments of column {}", helper.column);
                faults.push(helper.fault(Failure::new(FaultKind::Damaged, detail)));
            }
        }
        if faults.is_empty() {
            return Ok(Outcome::Failed(
                "the rebuilt column fails its checksum, though every helper's bytes are right"
                    .to_owned(),
            ));
        }
        Ok(Outcome::BadSources(faults))
    }
}

async fn blame(
    target: &Holder,
    step: impl Future<Output = Result<(), Failure>>,
) -> Result<(), Outcome> {
    step.await.map_err(|failure| Outcome::BadTarget(target.fault(failure)))
}
