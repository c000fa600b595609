//! Decides what the rules of its pool do to one version, and when. It does no I/O.

use regrow_catalog::model::{Now, Rule, Subject, days_after};
use regrow_catalog::rows::{Head, Schedule};

/// A version, and what its key's other versions mean for it.
pub struct Case<'a> {
    pub head: &'a Head,
    pub subject: Subject<'a>,
    /// It may stop counting beyond what any rule asks for.
    pub newer: u32,
    pub is_alone: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Wait(Schedule),
    /// Its key is deleted, as by a client that names no version.
    Expire,
    /// It is destroyed, as long as so many versions are newer.
    Destroy {
        newer: u32,
    },
    RemoveLoneMarker,
}

pub fn fate(rules: &[Rule], case: &Case<'_>, now: Now, day_ms: u64) -> Fate {
    let Case { head, subject, .. } = *case;
    let at = |at_unix_ms: Option<u64>, after_newer, due| match at_unix_ms {
        Some(time) if time <= now.earliest_unix_ms => due,
        _ => Fate::Wait(Schedule { at_unix_ms, after_newer }),
    };
    let expiry = rules.iter().filter_map(|rule| rule.expires(subject, day_ms)).min();
    let fitting = || rules.iter().filter(|rule| rule.fits(subject));
    let Some(covered_unix_ms) = head.covered_unix_ms else {
        return match head.is_marker {
            false => at(expiry, None, Fate::Expire),
            true if !case.is_alone => Fate::Wait(Schedule::default()),
            true if fitting().any(|rule| rule.removes_lone_markers) => Fate::RemoveLoneMarker,
            true => at(expiry, None, Fate::RemoveLoneMarker),
        };
    };
    // To lift a hold is a change, after which the version is looked at again.
    if head.lock.has_hold {
        return Fate::Wait(Schedule::default());
    }
    let locked_until = head.lock.retention.map_or(0, |retention| retention.until_unix_ms);
    let terms = fitting().filter_map(|rule| {
        let time = days_after(covered_unix_ms, rule.covered_days?, day_ms).max(locked_until);
        Some((time, rule.covered_kept + 1))
    });
    let (met, unmet): (Vec<_>, Vec<_>) = terms.partition(|&(_, newer)| case.newer >= newer);
    let (time, newer) = met.into_iter().min().unzip();
    let after_newer = unmet.into_iter().map(|(_, newer)| newer).min();
    at(time, after_newer, Fate::Destroy { newer: newer.unwrap_or(1) })
}

#[cfg(test)]
mod tests {
    use regrow_catalog::model::{Expiry, Labels, Lock, Mode, Retention};

    use super::*;

    const DAY: u64 = 100;

    fn head(covered_unix_ms: Option<u64>) -> Head {
        Head { covered_unix_ms, ..Head::default() }
    }

    /// Of a version of 10 bytes from the time 50. The clock may be as late as it likes.
    fn of(rules: &[Rule], head: &Head, newer: u32, earliest_unix_ms: u64) -> Fate {
        let subject = Subject { key: "logs/a", size: 10, tags: &Labels::new(), stored_unix_ms: 50 };
        let case = Case { head, subject, newer, is_alone: newer == 0 };
        fate(rules, &case, Now { earliest_unix_ms, latest_unix_ms: u64::MAX }, DAY)
    }

    fn waits(at_unix_ms: Option<u64>, after_newer: Option<u32>) -> Fate {
        Fate::Wait(Schedule { at_unix_ms, after_newer })
    }

    #[test]
    fn the_earliest_rule_that_fits_expires_the_latest_version_at_the_end_of_a_day() {
        let days = |days| Rule { expiry: Some(Expiry::Days(days)), ..Rule::default() };
        let rules = [
            days(5),
            Rule { prefix: "logs/".into(), ..days(2) },
            Rule { prefix: "other".into(), ..days(1) },
            Rule { larger_than: Some(10), ..days(1) },
            Rule { tags: [("a".into(), String::new())].into(), ..days(1) },
        ];
        assert_eq!(of(&rules, &head(None), 0, 299), waits(Some(300), None));
        assert_eq!(of(&rules, &head(None), 0, 300), Fate::Expire);
        assert_eq!(of(&rules, &head(Some(60)), 1, 9000), waits(None, None));
    }

    #[test]
    fn a_covered_version_waits_for_its_time_for_newer_ones_and_for_its_lock() {
        let rules = [Rule { covered_days: Some(1), covered_kept: 2, ..Rule::default() }];
        let covered = head(Some(420));
        assert_eq!(of(&rules, &covered, 2, 9000), waits(None, Some(3)));
        assert_eq!(of(&rules, &covered, 3, 599), waits(Some(600), None));
        assert_eq!(of(&rules, &covered, 3, 600), Fate::Destroy { newer: 3 });

        let with =
            |retention, has_hold| Head { lock: Lock { retention, has_hold }, ..covered.clone() };
        let retention = Retention { mode: Mode::Governance, until_unix_ms: 777 };
        assert_eq!(of(&rules, &with(Some(retention), false), 3, 600), waits(Some(777), None));
        assert_eq!(of(&rules, &with(None, true), 3, 9000), waits(None, None));
    }

    #[test]
    fn a_latest_marker_goes_only_when_nothing_would_reappear() {
        let rules = [Rule { removes_lone_markers: true, ..Rule::default() }];
        let marker = Head { is_marker: true, ..head(None) };
        assert_eq!(of(&rules, &marker, 0, 0), Fate::RemoveLoneMarker);
        assert_eq!(of(&rules, &marker, 1, 9000), waits(None, None));
    }
}
