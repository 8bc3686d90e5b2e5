//! Remembers when packets may not have counted exactly once, so that answers about that time say so.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::capture::kernel::TunnelCounts;
use crate::snapshot::Pitfalls;

/// A doubt is remembered for longer than any epoch lasts.
const KEPT_NS: u64 = 2 * 3600 * 1_000_000_000;
const UNTIL_FURTHER_NOTICE: u64 = u64::MAX;
/// More than can be on their way from a port to the end of a tunnel. Any others were dropped.
const MAX_UNDER_WAY: u64 = 1 << 16;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Doubt {
    UncountedPort(String),
    TunnelsTwice,
    TunnelsMissed,
    TunnelsEncrypted,
}

#[derive(Default)]
pub(super) struct Doubts {
    /// When each last held, in nanoseconds since 1970.
    until_ns: BTreeMap<Doubt, u64>,
    counts: TunnelCounts,
    /// The delivered packets that have not come out of a tunnel.
    under_way: u64,
}

impl Doubts {
    /// These hold until the next call, and the earlier ones end.
    pub fn set_lasting(&mut self, doubts: impl Iterator<Item = Doubt>, now_ns: u64) {
        self.until_ns.retain(|_, until_ns| {
            *until_ns = now_ns.min(*until_ns);
            now_ns - *until_ns < KEPT_NS
        });
        (self.until_ns).extend(doubts.map(|doubt| (doubt, UNTIL_FURTHER_NOTICE)));
    }

    /// It holds at least until the next [`Self::set_lasting`].
    pub fn begin(&mut self, doubt: Doubt) {
        self.until_ns.insert(doubt, UNTIL_FURTHER_NOTICE);
    }

    /// What is new in the counts concerns the epochs that began before `time_ns`.
    pub fn check_tunnels(&mut self, counts: TunnelCounts, time_ns: u64) {
        let before = std::mem::replace(&mut self.counts, counts);
        let expected = self.under_way + (counts.delivered - before.delivered);
        let left = expected.checked_sub(counts.skipped - before.skipped);
        self.under_way = left.unwrap_or(0).min(MAX_UNDER_WAY);
        for (doubt, holds) in [
            (Doubt::TunnelsMissed, left.is_none()),
            (Doubt::TunnelsTwice, counts.unexplained > before.unexplained),
            (Doubt::TunnelsEncrypted, counts.encrypted > before.encrypted),
        ] {
            if holds {
                let until_ns = self.until_ns.entry(doubt).or_default();
                *until_ns = time_ns.max(*until_ns);
            }
        }
    }

    /// Monitors end their epochs one after another, while packets go on arriving. So what is new in
    /// the counts by now concerns the next epoch too.
    pub fn add_to(&mut self, pitfalls: &mut Pitfalls, counts: TunnelCounts, epoch_ns: Range<u64>) {
        self.check_tunnels(counts, epoch_ns.end + 1);
        for (doubt, _) in self.until_ns.iter().filter(|it| *it.1 > epoch_ns.start) {
            match doubt {
                Doubt::UncountedPort(name) => _ = pitfalls.uncounted_ports.insert(name.clone()),
                Doubt::TunnelsTwice => pitfalls.tunnels_twice = true,
                Doubt::TunnelsMissed => pitfalls.tunnels_missed = true,
                Doubt::TunnelsEncrypted => pitfalls.tunnels_encrypted = true,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each check of these totals of delivered and skipped packets, whether it finds a miss.
    fn misses<const N: usize>(totals: [(u64, u64); N]) -> [bool; N] {
        let (mut doubts, mut time_ns) = (Doubts::default(), 0);
        totals.map(|(delivered, skipped)| {
            let (mut counts, mut pitfalls) = (TunnelCounts::default(), Pitfalls::default());
            (counts.delivered, counts.skipped) = (delivered, skipped);
            time_ns += 1;
            doubts.check_tunnels(counts, time_ns);
            doubts.add_to(&mut pitfalls, counts, time_ns - 1..time_ns);
            pitfalls.tunnels_missed
        })
    }

    #[test]
    fn packets_under_way_are_no_miss_and_a_miss_is_noted_once() {
        let found = misses([(10, 4), (10, 10), (20, 21), (30, 31)]);
        assert_eq!(found, [false, false, true, false]);
    }

    #[test]
    fn packets_between_two_monitors_ends_of_an_epoch_are_noted_by_both() {
        let mut doubts = Doubts::default();
        let mut is_noted = |encrypted, epoch_ns| {
            let (mut counts, mut pitfalls) = (TunnelCounts::default(), Pitfalls::default());
            counts.encrypted = encrypted;
            doubts.add_to(&mut pitfalls, counts, epoch_ns);
            pitfalls.tunnels_encrypted
        };
        assert!(!is_noted(0, 0..10));
        assert!(is_noted(5, 0..10));
        assert!(is_noted(5, 10..20), "the first monitor has them here");
        assert!(!is_noted(5, 20..30));
    }

    #[test]
    fn dropped_packets_hide_only_a_bounded_miss() {
        let found = misses([(1 << 30, 0), (1 << 30, MAX_UNDER_WAY + 1)]);
        assert_eq!(found, [false, true]);
    }
}
