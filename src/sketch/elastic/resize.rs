//! A heavy part that follows the number of elephants.
//!
//! The paper copies the table and weeds out the copies during later inserts. Here every key moves
//! at once, so inserts never pay for a resize.

use std::cmp::Reverse;

use super::bucket::{self, SLOTS};
use super::insert::votes;
use super::{Counter, Elastic, Entry};
use crate::sketch::{Error, Key, Measures};

/// The heavy part shrinks to no less than this fraction of its room.
const SMALLEST_FRACTION: usize = 16;
/// An elephant has this many votes, and this fraction of all.
const ELEPHANT_VOTES: u64 = 16;
const ELEPHANT_FRACTION: u64 = 100_000;

impl<K: Key, C: Counter> Elastic<K, C> {
    /// How many keys the heavy part can hold.
    pub(crate) fn slots(&self) -> usize {
        self.tables.get().0.len() * SLOTS
    }

    /// Four times the slots if elephants fill half of them, and half if they fill under an eighth.
    pub(crate) fn slots_wanted(&self) -> usize {
        let sizes = || self.named().map(|(entry, _)| entry.weight.importance());
        let total = sizes().fold(self.light_total.importance(), u64::saturating_add);
        let least = ELEPHANT_VOTES.max(total / ELEPHANT_FRACTION);
        match sizes().filter(|&size| size >= least).count() {
            elephants if elephants > self.slots() / 2 => self.slots() * 4,
            elephants if elephants < self.slots() / 8 => self.slots() / 2,
            _ => self.slots(),
        }
    }

    /// Gives the heavy part as near to `slots` as its room allows. Keys that no longer fit go to
    /// the light part and to `unnamed`, smallest first. This allocates, and takes milliseconds.
    pub(crate) fn resize(
        &mut self,
        slots: usize,
        mut unnamed: impl FnMut(&K, u64, C::Weight),
    ) -> Result<(), Error> {
        let fewest = self.most_buckets.div_ceil(SMALLEST_FRACTION);
        let buckets = (slots / SLOTS).clamp(fewest, self.most_buckets);
        if buckets == self.tables.get().0.len() {
            return Ok(());
        }
        let may_shed = self.shedding.is_some();
        let mut resized = Self {
            light_total: self.light_total,
            most_buckets: self.most_buckets,
            path: self.path,
            ..Self::allocate(buckets, self.width_bits, may_shed, self.hasher)?
        };
        (resized.tables.get_mut().2).copy_from_slice(self.tables.get().2);
        let mut all_named = self.light_total.is_zero();
        if let (Some(earlier), Some(shedding)) = (&self.shedding, &mut resized.shedding) {
            all_named &= earlier.shed().total().is_zero();
            shedding.carry_over(earlier.shed());
        }
        if !all_named {
            // A key that takes a free slot from now on may have been turned away before.
            (resized.tables.get_mut().3.iter_mut()).for_each(|ballot| ballot.late = u8::MAX);
        }
        let mut named: Vec<_> = self.named().collect();
        named.sort_by_key(|(entry, _)| Reverse(entry.weight.importance()));
        for (entry, late) in named {
            resized.place(entry, late, &mut unnamed);
        }
        *self = resized;
        Ok(())
    }

    /// Each entry, and whether its key came late.
    fn named(&self) -> impl Iterator<Item = (Entry<K, C::Weight>, bool)> {
        let (buckets, entries, _, ballots) = self.tables.get();
        let each = buckets.iter().zip(ballots).zip(entries.chunks(SLOTS));
        each.flat_map(|((bucket, ballot), entries)| {
            (bucket.used_slots()).map(|slot| (entries[slot], ballot.came_late(slot)))
        })
    }

    fn place(
        &mut self,
        entry: Entry<K, C::Weight>,
        late: bool,
        unnamed: impl FnMut(&K, u64, C::Weight),
    ) {
        let mut parts = self.parts(unnamed);
        let hash = entry.key.hash_with(parts.hasher);
        let index = bucket::index(hash, parts.buckets.len());
        let slot = parts.buckets[index].used_slots().count();
        if slot == SLOTS {
            (parts.unnamed)(&entry.key, hash, entry.weight);
            return parts.add_light(hash, entry.weight);
        }
        parts.buckets[index].0[slot] = bucket::fingerprint(hash);
        parts.entries[index * SLOTS + slot] = entry;
        let ballot = &mut parts.ballots[index];
        ballot.set_votes(slot, votes(entry.weight));
        ballot.late = ballot.late & !(1 << slot) | u8::from(late) << slot;
    }
}
