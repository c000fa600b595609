//! The part of its backlog that a job holds in memory for one pass, most urgent first.

use std::collections::{BTreeMap, VecDeque};

use crate::jobs::backlog::Item;

const MOST_ITEMS: usize = 100_000;

#[derive(Default)]
pub struct Agenda {
    /// By the margin of their segments.
    items: BTreeMap<i32, VecDeque<Item>>,
    /// Whether some items have been left to the next pass.
    pub is_cut: bool,
}

impl Agenda {
    pub fn push(&mut self, item: Item) {
        self.items.entry(item.margin).or_default().push_back(item);
        if self.items.values().map(VecDeque::len).sum::<usize>() > MOST_ITEMS {
            self.items.values_mut().rev().find_map(VecDeque::pop_back);
            self.is_cut = true;
        }
    }

    pub fn put_back(&mut self, item: Item) {
        self.items.entry(item.margin).or_default().push_front(item);
    }

    pub fn pop(&mut self) -> Option<Item> {
        self.items.values_mut().find_map(VecDeque::pop_front)
    }

    pub fn is_empty(&self) -> bool {
        self.items.values().all(VecDeque::is_empty)
    }
}

#[cfg(test)]
mod tests {
    use regrow_types::SegmentId;

    use super::*;
    use crate::plan::Action;

    #[test]
    fn a_long_backlog_is_cut_to_its_most_urgent_items() {
        let mut agenda = Agenda::default();
        for margin in std::iter::repeat_n(1, MOST_ITEMS).chain([2, 0]) {
            agenda.push(Item {
                segment: SegmentId::default(),
                action: Action::Rebuild,
                column_bytes: 1,
                columns: 1,
                expected_payload_bytes: 1,
                required: true,
                margin,
            });
        }
        assert!(agenda.is_cut);
        let margins = Vec::from_iter(std::iter::from_fn(|| agenda.pop()).map(|item| item.margin));
        assert_eq!((margins.len(), margins[0], margins[MOST_ITEMS - 1]), (MOST_ITEMS, 0, 1));
    }
}
