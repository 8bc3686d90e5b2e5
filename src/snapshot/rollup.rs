//! Merges snapshots of one monitor's consecutive times into a roll-up.

use super::header::Member;
use super::kinds::ELASTIC;
use super::wire::Size;
use super::{AddressSums, Contents, Identity, Mismatch, Overlap, Rollup, Runs, Snapshot};
use crate::sketch::Compression;
use crate::sys::ranges::join_ranges;

/// With this size, a month of the default monitor fits in the default store.
const MIN_SIZE: usize = 256 << 10;
/// Each list of addresses gets one key for this many bytes, which makes all a sixth of the size.
const BYTES_FOR_AN_ADDRESS: usize = 640;

#[derive(Default)]
pub(crate) struct RollupBuilder {
    sum: Option<Snapshot>,
    rollup: Rollup,
    /// Whether any part is a collector's.
    is_merged: bool,
}

impl RollupBuilder {
    /// Adds a part whose encoding took `size` bytes. After an error the sum is spoiled.
    pub fn add(&mut self, mut part: Snapshot, size: usize) -> Result<(), Mismatch> {
        let max_size = match (&part.header.rollup, part.sketch(ELASTIC)) {
            (Some(rollup), _) => rollup.max_size,
            (None, Some(_)) => size / 3 * 2,
            // Counters grow in a sum, and a sketch that decodes its keys must not be folded.
            (None, None) => size.saturating_mul(2),
        };
        self.rollup.max_size = self.rollup.max_size.max(max_size).max(MIN_SIZE);
        let contents = Contents::of(&part.header);
        if self.rollup.contents.overlap(&contents) != Overlap::Nothing {
            return Err(Mismatch("two parts have the same snapshot".to_owned()));
        }
        self.rollup.contents.add(&contents);
        self.rollup.times.extend(part.header.times());
        self.is_merged |= !part.header.fleet.members.is_empty();
        part.keep_seconds();
        part.merge_into(&mut self.sum)
    }

    /// The roll-up for the step of this length that begins at `start_ns`. A host in `missing` is
    /// no longer missed if its cause is `late` and it has caught up.
    pub fn finish(self, start_ns: u64, step_ns: u64, checked: u64, late: &str) -> Option<Snapshot> {
        let (mut sum, mut rollup) = (self.sum?, self.rollup);
        join_ranges(&mut rollup.times);
        (rollup.step_ns, rollup.checked) = (step_ns, checked);
        rollup.runs = Runs::times(&sum.header);
        sum.header.rollup = None;
        sum.shrink_for_a_rollup(rollup.max_size);

        let (header, contents) = (&mut sum.header, &rollup.contents);
        let digest = crc32fast::hash(&serde_json::to_vec(contents).unwrap_or_default());
        header.identity = Identity {
            run: format!("rollup-{step_ns}-{digest:08x}"),
            epoch: start_ns / header.epoch_ns().unwrap_or(step_ns),
            part: 0,
            ..header.identity.clone()
        };
        let has_caught_up =
            |host: &str, cause: &str| cause == late && contents.has_every_epoch_of(host);
        (header.fleet.missing).retain(|host, cause| !has_caught_up(host, cause));
        let hosts = contents.hosts().filter(|_| self.is_merged);
        header.fleet.members = hosts
            .map(|host| (host.clone(), Member::default()))
            .collect();
        header.rollup = Some(Box::new(rollup));
        Some(sum)
    }
}

impl Snapshot {
    /// Lists of hosts and ports come on top of `max_size`, so that they never crowd the sketches out.
    fn shrink_for_a_rollup(&mut self, max_size: usize) {
        let lists = (&self.header.hosts, &self.header.fleet, &self.header.ports);
        let budget = max_size.saturating_add(serde_json::to_vec(&lists).map_or(0, |it| it.len()));
        if self.addresses.is_none() && self.sketch_sizes() <= max_size {
            return;
        }
        self.addresses = self.addresses.take().or_else(|| AddressSums::of(self));
        let salt = self.header.salt();
        let addresses = self.addresses.as_mut().map_or(0, |addresses| {
            addresses.thin(max_size / BYTES_FOR_AN_ADDRESS, salt);
            Size::of(|size| addresses.encode(size))
        });
        self.compress(budget.saturating_sub(addresses), Compression::Sum);
    }
}
