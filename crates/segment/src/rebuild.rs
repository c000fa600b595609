//! One attempt to rebuild or copy columns of a segment. The coordinator and the nodes both run it.

use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use regrow_codec::{Plan, Source};
use regrow_transport::bulk::Pieces;
use regrow_types::ColumnIndex;
use regrow_types::checksum::ChecksumTable;

use crate::codec::compute;
use crate::coder::Coder;
use crate::gather::{Blame, Feed, Gather};
use crate::{
    Failure, FaultKind, Holder, Nodes, Order, Outcome, Pace, Part, Share, Sink, Stopped, Target,
    plan_for,
};

const SIGN_OF_LIFE: Duration = Duration::from_secs(1);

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

/// Turns what arrives into the targets' stripes, and keeps the checksums of both.
struct Builder {
    /// `None` for a copy.
    coder: Option<Coder>,
    sub_chunks: usize,
    tables: Vec<ChecksumTable>,
    /// Of each helper's fragments, so that one that sent wrong ones can be told from the others.
    received: Vec<ChecksumTable>,
}

impl Builder {
    /// Takes the next stripe of each source, if there is one, and gives that of each target, or nothing.
    fn step(&mut self, parts: Vec<Pieces>) -> Vec<Bytes> {
        let mut columns: Vec<Bytes> = parts.into_iter().map(Pieces::join).collect();
        self.received.iter_mut().zip(&columns).for_each(|(table, part)| table.push_stripe(part, 1));
        if let Some(coder) = &mut self.coder {
            if !columns.is_empty() {
                coder.push(&columns);
            }
            columns = coder.pop();
        }
        for (table, column) in self.tables.iter_mut().zip(&columns) {
            table.push_stripe(column, self.sub_chunks);
        }
        columns
    }
}

impl Attempt<'_> {
    /// Returns whether k whole columns were read.
    async fn run(&self, local: Option<Box<dyn Sink>>) -> Result<bool, Outcome> {
        let Order { layout, targets, patient, .. } = self.order;
        let geometry = layout.geometry();
        let (plan, feeds) = self.plan()?;
        let projected = plan.as_ref().is_some_and(|plan| plan.sources()[0].projection().is_some());
        let mut builder = Builder {
            coder: None,
            sub_chunks: geometry.sub_chunks(),
            tables: vec![ChecksumTable::default(); targets.len()],
            received: vec![ChecksumTable::default(); if projected { feeds.len() } else { 0 }],
        };
        if let Some(plan) = &plan {
            let mut coder = std::pin::pin!(Coder::new(&layout.codec, plan.clone(), geometry));
            // While it waits for memory, whoever has given the order must hear from it.
            while builder.coder.is_none() {
                builder.coder = tokio::time::timeout(SIGN_OF_LIFE, &mut coder).await.ok();
                if builder.coder.is_none() {
                    self.pace.admit(0).await.map_err(|Stopped| Outcome::Stopped)?;
                }
            }
        }
        let mut sinks = self.open_sinks(local).await?;
        let slow = if *patient { Blame::Never } else { Blame::UnlessSaturated };
        let mut gather = Gather::new(feeds, 0..geometry.stripes(), slow);

        let mut stripes = 0..geometry.stripes();
        loop {
            let parts = match stripes.next() {
                Some(stripe) => self.next(&mut gather, stripe).await?,
                None if builder.coder.as_ref().is_some_and(Coder::has_ready) => Vec::new(),
                None => break,
            };
            let columns;
            (columns, builder) = compute(parts.iter().map(Pieces::len).sum(), move || {
                (builder.step(parts), builder)
            })
            .await;
            let writes = sinks.iter_mut().zip(targets).zip(columns);
            try_join_all(writes.map(|((sink, target), column)| blame(target, sink.write(column))))
                .await?;
        }
        let Builder { coder, tables, received, .. } = builder;
        drop(coder);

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
        let wanted: Vec<ColumnIndex> = targets.iter().map(Holder::index).collect();
        let plan = plan_for(layout, &wanted, sources, *decode);
        let Some(plan) = plan.map_err(|error| Outcome::Failed(error.to_string()))? else {
            let original = source(wanted[0]).map(|it| Feed::new(self.nodes, it, Part::Whole));
            return Ok((None, original.into_iter().collect()));
        };
        let feed = |input: &Source| Some(Feed::of_plan(self.nodes, source(input.column())?, input));
        let feeds = plan.sources().iter().filter_map(feed);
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
            let mut share = Share::fragment(geometry, projection.clone());
            let ranges = share.ranges();
            for stripe in 0..geometry.stripes() {
                let column = match self.next(&mut whole, stripe).await {
                    Ok(mut parts) => parts.remove(0).join(),
                    Err(Outcome::BadSources(found)) => {
                        faults.extend(found);
                        continue 'helpers;
                    }
                    Err(other) => return Err(other),
                };
                share.pick(&ranges, geometry.column_range(stripe).start, &column);
                std::iter::from_fn(|| share.pop()).for_each(|it| expected.push_stripe(&it, 1));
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
