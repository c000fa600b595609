//! Small histories that the checker must accept or reject. Most come in pairs that differ in one thing.

use std::ops::Range;

use super::check::check;
use super::record::Outcome::{Abandoned, Failed, Made, Refused};
use super::record::{Change, Condition, Entry, Event, Outcome, Time, Version};

const SOURCE: usize = 1;

fn entry(time: Range<Time>, event: Event) -> Entry {
    Entry { key: 0, began: time.start, ended: time.end, event }
}

fn at_source(entry: Entry) -> Entry {
    Entry { key: SOURCE, ..entry }
}

fn put(time: Range<Time>, write: u32, outcome: Outcome) -> Entry {
    put_if(Condition::None, time, write, outcome)
}

fn put_if(condition: Condition, time: Range<Time>, write: u32, outcome: Outcome) -> Entry {
    entry(time, Event::Change(Change::Put(Version::original(write), condition), outcome))
}

fn delete(time: Range<Time>, outcome: Outcome) -> Entry {
    entry(time, Event::Change(Change::Delete(Condition::Exists), outcome))
}

fn copy(time: Range<Time>, write: u32, outcome: Outcome) -> Entry {
    let version = Version { write, contents: None };
    entry(time, Event::Change(Change::Copy { source: SOURCE, version }, outcome))
}

fn read(time: Range<Time>, write: u32) -> Entry {
    read_copy(time, write, write)
}

fn read_copy(time: Range<Time>, write: u32, contents: u32) -> Entry {
    entry(time, Event::Read(Some(Version { write, contents: Some(contents) })))
}

fn miss(time: Range<Time>) -> Entry {
    entry(time, Event::Read(None))
}

#[track_caller]
fn accepts(entries: &[Entry]) {
    check(entries).unwrap();
}

/// Returns when the abandoned change began that is blamed, if one is.
#[track_caller]
fn rejects(entries: &[Entry]) -> Option<Time> {
    check(entries).unwrap_err().latecomer.map(|entry| entry.began)
}

#[test]
fn a_read_returns_the_latest_version_or_one_that_overlaps_it() {
    accepts(&[put(0..1, 1, Made), put(2..5, 2, Made), read(3..4, 1)]);
    accepts(&[put(0..1, 1, Made), put(2..5, 2, Made), read(3..4, 2)]);
    assert_eq!(rejects(&[put(0..1, 1, Made), put(2..3, 2, Made), read(4..5, 1)]), None);
    rejects(&[put(0..1, 1, Made), put(2..9, 2, Made), read(3..4, 2), read(5..6, 1)]);
    rejects(&[read(0..1, 1), put(2..3, 1, Made)]);
    rejects(&[put(0..1, 1, Made), miss(2..3)]);
    rejects(&[put(0..1, 1, Made), delete(2..3, Made), read(4..5, 1)]);
    rejects(&[put(0..1, 1, Made), read_copy(2..3, 1, 2)]);
    rejects(&[at_source(put(0..1, 1, Made)), read(2..3, 1)]);
}

#[test]
fn a_failed_change_is_made_before_its_answer_or_never() {
    accepts(&[put(0..1, 1, Failed), read(2..3, 1)]);
    accepts(&[put(0..1, 1, Failed), miss(2..3)]);
    rejects(&[put(0..1, 1, Failed), miss(2..3), read(4..5, 1)]);
}

#[test]
fn an_abandoned_change_is_made_at_most_once_and_may_be_late() {
    accepts(&[put(0..1, 1, Abandoned), miss(2..3)]);
    accepts(&[put(0..1, 1, Abandoned), miss(2..3), read(4..5, 1)]);
    accepts(&[put(0..1, 1, Abandoned), delete(2..3, Refused), read(4..5, 1)]);
    rejects(&[put(0..1, 1, Abandoned), read(2..3, 1), miss(4..5)]);
    rejects(&[put(0..1, 1, Abandoned), read(2..3, 1), delete(4..5, Made), read(6..7, 1)]);
}

#[test]
fn an_abandoned_change_is_never_made_after_a_put_that_began_later() {
    let abandoned = put(0..2, 1, Abandoned);
    accepts(&[abandoned, put(3..6, 2, Made), read(4..5, 1), read(7..8, 2)]);
    assert_eq!(rejects(&[abandoned, put(3..4, 2, Made), read(5..6, 1)]), Some(0));
    assert_eq!(rejects(&[abandoned, put(3..9, 2, Made), read(4..5, 2), read(6..7, 1)]), Some(0));
    let deleted = [put(0..1, 1, Made), delete(2..3, Abandoned), put(4..5, 2, Made), miss(6..7)];
    assert_eq!(rejects(&deleted), Some(2));
    let source = at_source(put(0..1, 1, Made));
    let copied = [source, copy(2..3, 2, Abandoned), put(4..5, 3, Made), read_copy(6..7, 2, 1)];
    assert_eq!(rejects(&copied), Some(2));

    // Nothing is promised of a put that began too early, had no success, or had a condition.
    accepts(&[abandoned, put(1..4, 2, Made), read(5..6, 1)]);
    accepts(&[abandoned, put(3..4, 2, Failed), read(5..6, 2), read(7..8, 1)]);
    accepts(&[abandoned, put_if(Condition::Absent, 3..4, 2, Made), read(5..6, 1)]);
}

#[test]
fn a_condition_is_decided_in_one_step_with_its_change() {
    let create = |time, write, outcome| put_if(Condition::Absent, time, write, outcome);
    accepts(&[create(0..2, 1, Made), create(1..3, 2, Refused)]);
    rejects(&[create(0..2, 1, Made), create(1..3, 2, Made)]);
    rejects(&[create(0..2, 1, Refused), create(1..3, 2, Refused)]);

    let first = put(0..1, 1, Made);
    let is_first = Condition::Matches(Version::original(1));
    let swap = |time, write, outcome| put_if(is_first, time, write, outcome);
    accepts(&[first, swap(2..4, 2, Refused), swap(3..5, 3, Made), read(6..7, 3)]);
    rejects(&[first, swap(2..4, 2, Made), swap(3..5, 3, Made)]);
    rejects(&[first, swap(2..3, 2, Refused)]);
    rejects(&[first, put(2..3, 2, Made), swap(4..5, 3, Abandoned), read(6..7, 3)]);
    accepts(&[first, delete(2..4, Made), delete(3..5, Refused)]);
    rejects(&[first, delete(2..4, Made), delete(3..5, Made)]);
}

#[test]
fn a_copy_stores_what_its_source_held_at_some_moment_of_the_request() {
    let (old, new) = (at_source(put(0..1, 1, Made)), at_source(put(3..4, 2, Made)));
    accepts(&[old, new, copy(2..7, 3, Made), miss(5..6), read_copy(8..9, 3, 1)]);
    accepts(&[old, new, copy(2..7, 3, Made), read_copy(8..9, 3, 2)]);
    rejects(&[old, new, copy(5..7, 3, Made), read_copy(8..9, 3, 1)]);
    rejects(&[old, new, copy(2..7, 3, Made), read_copy(8..9, 3, 1), read_copy(10..11, 3, 2)]);
    rejects(&[old, at_source(put(4..5, 2, Made)), copy(2..3, 3, Made), read_copy(6..7, 3, 2)]);
}
