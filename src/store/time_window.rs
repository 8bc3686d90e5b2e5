//! The time that a query is about, and which of a store's entries fall in it.

use std::ops::Range;

use super::{Author, Criteria, EPOCH_JITTER_NS, Entry, SKEWED};

/// A store whose newest epoch ended this long ago, and two epochs more, is not being written.
pub(super) const STALE_NS: u64 = 2_000_000_000;

#[derive(Clone, Copy)]
pub(super) struct TimeWindow<'a> {
    pub criteria: Criteria<'a>,
    /// The end of the newest epoch in the period.
    pub newest_ns: u64,
    pub epoch_ns: u64,
    /// How far the window reaches back from `newest_ns`, unless it has no limit.
    reach_ns: Option<u64>,
    compares: bool,
}

/// How many entries a window takes, counted from the newest.
pub(super) struct Extent {
    pub needed: usize,
    /// With the older entries that a comparison may need, because epochs cannot be split.
    pub with_margin: usize,
}

impl<'a> TimeWindow<'a> {
    pub fn new(entries: &[Entry], criteria: Criteria<'a>) -> Self {
        let compares = criteria.compares();
        let within = entries.iter().filter(|entry| criteria.is_in_period(entry));
        let is_punctual = |entry: &&Entry| {
            entry.author != Author::Collector(SKEWED)
                && entry.skew_ns.unsigned_abs() <= entry.name.length_ns()
        };
        let mut names = Vec::from_iter(within.clone().filter(is_punctual).map(|entry| entry.name));
        if names.is_empty() {
            names.extend(within.map(|entry| entry.name));
        }
        names.sort_unstable_by(|a, b| b.cmp(a));
        let lengths = names.iter().take(16).map(|name| name.length_ns());
        let epoch_ns = lengths.max().unwrap_or(0);
        let length_ns = criteria.args.last_ns().or(compares.then_some(epoch_ns));
        Self {
            criteria,
            newest_ns: names.first().map_or(0, |name| name.end_ns),
            epoch_ns,
            reach_ns: length_ns.map(|length| length.saturating_mul(1 + u64::from(compares))),
            compares,
        }
    }

    /// Whether the query is about only the newest epochs.
    pub fn is_limited(&self) -> bool {
        self.reach_ns.is_some()
    }

    pub fn range(&self) -> Range<u64> {
        let start_ns = self
            .reach_ns
            .map_or(0, |reach| self.newest_ns.saturating_sub(reach));
        self.criteria.period.within(start_ns..u64::MAX)
    }

    pub fn needs(&self, entry: &Entry) -> bool {
        self.reaches(entry, without_jitter(self.reach_ns.unwrap_or(u64::MAX)))
    }

    /// In a comparison with `--last`: the epochs that end after this are its later side.
    pub fn cut_ns(&self) -> Option<u64> {
        let last_ns = self.criteria.args.last_ns().filter(|_| self.compares)?;
        Some(self.newest_ns.saturating_sub(without_jitter(last_ns)))
    }

    /// Whether the entry is needed, or is so recent that its author's next one may still come.
    pub fn concerns(&self, entry: &Entry) -> bool {
        self.needs(entry) || self.reaches(entry, entry.name.length_ns().saturating_add(STALE_NS))
    }

    fn reaches(&self, entry: &Entry, length_ns: u64) -> bool {
        self.criteria.is_in_period(entry)
            && self.newest_ns.saturating_sub(entry.name.end_ns) < length_ns.max(1)
    }

    pub fn margin_ns(&self) -> u64 {
        self.epoch_ns.saturating_mul(4 * u64::from(self.compares))
    }

    /// The `entries` come newest first.
    pub fn extent(&self, entries: &[Entry]) -> Extent {
        let needed = entries.partition_point(|entry| self.needs(entry));
        let far_ns = self
            .reach_ns
            .unwrap_or(u64::MAX)
            .saturating_add(self.margin_ns());
        let with_margin = if self.compares {
            let reached = entries.partition_point(|entry| self.reaches(entry, far_ns));
            entries.len().min(reached + 1)
        } else {
            needed
        };
        Extent {
            needed,
            with_margin,
        }
    }
}

/// The nanoseconds of `asked` that lie between the epochs, which come newest first.
pub(super) fn gaps<'a>(entries: impl Iterator<Item = &'a Entry>, asked: Range<u64>) -> u64 {
    let (mut lacking, mut covered_from) = (0, None::<u64>);
    for Entry { name, .. } in entries {
        let next_ns = covered_from.unwrap_or(name.end_ns);
        lacking += next_ns
            .min(asked.end)
            .saturating_sub(name.end_ns.max(asked.start));
        covered_from = Some(next_ns.min(name.start_ns));
    }
    lacking
}

/// How far back an epoch must end to count for the last `length_ns`.
pub(crate) fn without_jitter(length_ns: u64) -> u64 {
    length_ns - EPOCH_JITTER_NS.min(length_ns / 4)
}
