//! Which hosts' snapshots are inside another, by their identities. It is stored as JSON.
//!
//! A run's identities follow one of two patterns. A switch keeps `part` while `epoch` rises, and a
//! VNF raises both. So a day without a restart is a single stretch.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Header;
use crate::sys::ranges::join_ranges;

/// Stands for all that a host has in an epoch. The first release's collector named no runs.
const ANY_RUN: &str = "";

/// By host and run. The stretches of a run share no identity, and are in order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Contents(BTreeMap<String, BTreeMap<String, Vec<Stretch>>>);

/// The identities of consecutive epochs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Stretch {
    epoch: u64,
    part: u64,
    count: u64,
    /// Whether `part` rises by one with each epoch.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    rises: bool,
}

/// How much of one snapshot is inside another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Overlap {
    Nothing,
    Part,
    All,
}

impl Stretch {
    fn end(&self) -> u64 {
        self.epoch.saturating_add(self.count)
    }

    fn part_at(&self, epoch: u64) -> u64 {
        (self.part).wrapping_add(u64::from(self.rises) * epoch.wrapping_sub(self.epoch))
    }

    fn within(&self, epochs: Range<u64>) -> Option<Self> {
        let (epoch, end) = (self.epoch.max(epochs.start), self.end().min(epochs.end));
        (epoch < end).then(|| Self {
            epoch,
            part: self.part_at(epoch),
            count: end - epoch,
            rises: self.rises,
        })
    }

    /// How many identities both have. Unless `by_part`, any two of one epoch are alike.
    fn shared(&self, other: &Self, by_part: bool) -> u64 {
        let Some(ours) = self.within(other.epoch..other.end()) else {
            return 0;
        };
        let theirs = other.part_at(ours.epoch);
        match (ours.rises, other.rises) {
            _ if !by_part => ours.count,
            (true, false) => u64::from(theirs.wrapping_sub(ours.part) < ours.count),
            (false, true) => u64::from(ours.part.wrapping_sub(theirs) < ours.count),
            _ => ours.count * u64::from(ours.part == theirs),
        }
    }

    /// Takes in `next`, if that goes on in the same pattern.
    fn extend(&mut self, next: &Self) -> bool {
        if next.epoch != self.end() {
            return false;
        }
        let rise = (next.part).wrapping_sub(self.part_at(next.epoch.wrapping_sub(1)));
        let fits = |it: &Self| it.count == 1 || u64::from(it.rises) == rise;
        let goes_on = rise <= 1 && fits(self) && fits(next);
        if goes_on {
            (self.count, self.rises) = (self.count.saturating_add(next.count), rise == 1);
        }
        goes_on
    }
}

/// For each of `theirs`, how many of its identities are among `ours`.
fn shared<'a>(
    mut ours: &'a [Stretch],
    theirs: &'a [Stretch],
    by_part: bool,
) -> impl Iterator<Item = u64> {
    theirs.iter().map(move |stretch| {
        let past = ours.iter().take_while(|it| it.end() <= stretch.epoch);
        ours = &ours[past.count()..];
        let near = ours.iter().take_while(|it| it.epoch < stretch.end());
        near.fold(0, |sum, it| it.shared(stretch, by_part).saturating_add(sum))
    })
}

impl Contents {
    pub fn of(header: &Header) -> Self {
        if let Some(rollup) = &header.rollup {
            return rollup.contents.clone();
        }
        let (mut contents, identity) = (Self::default(), &header.identity);
        let mut add = |host: &str, run: &str, part| {
            let stretch = Stretch {
                epoch: identity.epoch.min(u64::MAX - 1),
                part,
                count: 1,
                rises: false,
            };
            contents.add_run(host, run, &[stretch]);
        };
        if header.fleet.members.is_empty() {
            add(&identity.host, &identity.run, identity.part);
        }
        for (host, member) in &header.fleet.members {
            match member.runs.len() == member.parts.len() {
                true => (member.runs.iter()).for_each(|(run, part)| add(host, run, *part)),
                false => add(host, ANY_RUN, 0),
            }
        }
        contents
    }

    fn add_run(&mut self, host: &str, run: &str, more: &[Stretch]) {
        let runs = self.0.entry(host.to_owned()).or_default();
        let stretches = runs.entry(run.to_owned()).or_default();
        stretches.extend(more);
        stretches.sort();
        stretches.dedup_by(|next, stretch| stretch.extend(next));
    }

    fn runs(&self) -> impl Iterator<Item = (&str, &str, &[Stretch])> {
        let hosts = self.0.iter();
        hosts.flat_map(|(host, runs)| runs.iter().map(move |(run, it)| (&**host, &**run, &**it)))
    }

    /// `other` must have nothing in common with these.
    pub fn add(&mut self, other: &Self) {
        (other.runs()).for_each(|(host, run, stretches)| self.add_run(host, run, stretches));
    }

    /// How much of `other` is here.
    pub fn overlap(&self, other: &Self) -> Overlap {
        let (mut has_any, mut has_all) = (false, true);
        for (host, run, theirs) in other.runs() {
            let mut found = vec![0u64; theirs.len()];
            for (our_run, ours) in self.0.get(host).into_iter().flatten() {
                let by_part = run != ANY_RUN && our_run != ANY_RUN;
                if our_run == run || !by_part {
                    let more = found.iter_mut().zip(shared(ours, theirs, by_part));
                    more.for_each(|(found, more)| *found = found.saturating_add(more));
                }
            }
            has_any |= found.iter().any(|&found| found > 0);
            has_all &= found
                .iter()
                .zip(theirs)
                .all(|(&found, it)| found >= it.count);
        }
        match (has_all, has_any) {
            (true, _) => Overlap::All,
            (_, true) => Overlap::Part,
            _ => Overlap::Nothing,
        }
    }

    pub fn contains(&self, other: &Self) -> bool {
        self.overlap(other) == Overlap::All
    }

    /// Without the snapshots of these epochs.
    pub fn without(&self, epochs: Range<u64>) -> Self {
        let mut rest = Self::default();
        let sides = [0..epochs.start, epochs.end.max(epochs.start)..u64::MAX];
        for (host, run, stretches) in self.runs() {
            let parts = |it: &Stretch| sides.clone().map(|side| it.within(side));
            let kept = Vec::from_iter(stretches.iter().flat_map(parts).flatten());
            if !kept.is_empty() {
                rest.add_run(host, run, &kept);
            }
        }
        rest
    }

    /// The hosts of which `other` has snapshots that are not here.
    pub fn lacking_hosts<'a>(&self, other: &'a Self) -> Vec<&'a String> {
        let is_lacking =
            |&host: &&String| !self.contains(&Self([(host.clone(), other.0[host].clone())].into()));
        other.hosts().filter(is_lacking).collect()
    }

    pub fn hosts(&self) -> impl Iterator<Item = &String> {
        self.0.keys()
    }

    /// Whether `host` has a snapshot of every epoch that any host has.
    pub fn has_every_epoch_of(&self, host: &str) -> bool {
        let own = self.0.get(host).into_iter().flat_map(BTreeMap::values);
        let mut own = Vec::from_iter(own.flatten().map(|it| it.epoch..it.end()));
        join_ranges(&mut own);
        let is_own = |it: &Stretch| {
            own.iter()
                .any(|own| own.start <= it.epoch && it.end() <= own.end)
        };
        self.runs().flat_map(|run| run.2).all(is_own)
    }

    /// About the bytes of memory that it takes.
    pub fn memory(&self) -> usize {
        const FOR_A_RUN: usize = 1000;
        self.runs().map(|run| FOR_A_RUN + size_of_val(run.2)).sum()
    }

    /// Gives all snapshots to one host.
    pub(super) fn rename_hosts(&mut self, name: &str) {
        let earlier = std::mem::take(self);
        (earlier.runs()).for_each(|(_, run, stretches)| self.add_run(name, run, stretches));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::RngExt;
    use rand::seq::SliceRandom;

    use super::*;

    fn of(run: &str, identities: impl IntoIterator<Item = (u64, u64)>) -> Contents {
        let mut contents = Contents::default();
        for (epoch, part) in identities {
            let (count, rises) = (1, false);
            contents.add_run(
                "host",
                run,
                &[Stretch {
                    epoch,
                    part,
                    count,
                    rises,
                }],
            );
        }
        contents
    }

    #[test]
    fn a_switch_and_a_vnf_take_one_stretch_in_any_order() {
        for rise in [0, 1] {
            let mut identities = Vec::from_iter((0..200).map(|at| (1000 + at, 7 + rise * at)));
            identities.shuffle(&mut lab::rng(rise));
            assert_eq!(of("run", identities).0["host"]["run"].len(), 1);
        }
    }

    #[test]
    fn overlaps_are_those_of_sets() {
        let (mut rng, mut seen) = (lab::rng(1), Vec::new());
        for _ in 0..20_000 {
            let [ours, theirs] = [30, 4].map(|most| {
                let count = rng.random_range(1..most);
                let identity = |_| (rng.random_range(0..8), rng.random_range(0..4));
                BTreeSet::from_iter((0..count).map(identity))
            });
            let gone = rng.random_range(0..8)..rng.random_range(0..8);
            let rest = BTreeSet::from_iter(ours.iter().copied().filter(|it| !gone.contains(&it.0)));
            let expected = match theirs.intersection(&rest).count() {
                0 => Overlap::Nothing,
                all if all == theirs.len() => Overlap::All,
                _ => Overlap::Part,
            };
            let (ours, other_run) = (of("run", ours).without(gone), of("other", theirs.clone()));
            assert_eq!(ours.overlap(&of("run", theirs)), expected);
            assert_eq!(ours.overlap(&other_run), Overlap::Nothing);
            seen.extend((!seen.contains(&expected)).then_some(expected));
        }
        assert_eq!(seen.len(), 3);
    }

    #[test]
    fn a_released_collectors_epoch_stands_for_any_run() {
        let released = of(ANY_RUN, [(5, 0)]);
        assert!(released.contains(&of("run", [(5, 3)])));
        assert!(of("run", [(4, 3), (5, 3)]).contains(&released));
        assert_eq!(
            released.overlap(&of("run", [(5, 3), (6, 3)])),
            Overlap::Part
        );
    }
}
