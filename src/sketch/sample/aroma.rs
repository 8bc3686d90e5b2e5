//! AROMA: a uniform sample of distinct items, however often and wherever each was seen.
//!
//! An item's hash picks a slot and a rank, and a slot keeps the item of least rank. So a merge of
//! samples is the very sample that one point would have taken of all their items.
//!
//! **Guarantee.** Each item is kept with a chance equal to the mean rank, as a share of its range,
//! where an empty slot counts as 1. The paper's formula holds only once all slots are full. With m
//! slots, the number of items has a standard error of at most 1/√m.
//!
//! **Cost.** One hash and one rank, and rarely a write.
//!
//! From "Routing Oblivious Measurement Analytics".

use std::cmp::Ordering;

use super::{SampledSum, Sums};
use crate::sketch::batch::{BATCH, Bits, in_eights};
use crate::sketch::hash::scatter_all;
use crate::sketch::tables::{Table, prefetch_all};
use crate::sketch::{Error, Estimate, Key, KeyHasher, check_memory, prefault};

const EMPTY: u32 = u32::MAX;

/// The items of a batch that may change a sample.
pub(crate) struct Contenders {
    /// Those with the same rank as their slot's item.
    ties: Bits,
    /// Those with a lesser rank.
    winners: Bits,
    hashes: [u64; BATCH],
    slots: [u32; BATCH],
    ranks: [u32; BATCH],
    held_ranks: [u32; BATCH],
}

impl Default for Contenders {
    fn default() -> Self {
        Self {
            ties: Bits(0),
            winners: Bits(0),
            hashes: [0; BATCH],
            slots: [0; BATCH],
            ranks: [0; BATCH],
            held_ranks: [0; BATCH],
        }
    }
}

/// The top half of a hash picks the slot. The bottom half is the rank.
#[inline(always)]
fn slot_of(hash: u64, slots: u32) -> u32 {
    (((hash >> 32) * u64::from(slots)) >> 32) as u32
}

/// An AROMA sample. With packets' identities it samples packets, and with flows' keys flows.
///
/// ```
/// use ovs_sketch::sketch::Aroma;
///
/// let [mut east, mut west] = [Aroma::new(1 << 16, 0)?, Aroma::new(1 << 16, 0)?];
/// for (point, hosts) in [(&mut east, 0..60_000u64), (&mut west, 40_000..100_000)] {
///     for destination in hosts {
///         let pair = [destination % 4 / 3 * destination, destination];
///         point.add(&pair, pair[0]);
///     }
/// }
/// east.merge(&west)?;
/// assert!(east.distinct().contains(100_000));
/// let (widest, destinations) = east.top(1)[0];
/// assert!(widest == 0 && destinations.contains(75_000));
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
#[derive(Clone, PartialEq)]
pub struct Aroma<T> {
    ranks: Box<[u32]>,
    items: Table<T>,
    hasher: KeyHasher,
}

impl<T: Key> Aroma<T> {
    /// A sample of at most `memory` bytes, from 4 KiB to 256 MiB. A slot takes a `T` and 4 bytes.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`]; [`Error::OutOfMemory`].
    pub fn new(memory: usize, seed: u64) -> Result<Self, Error> {
        check_memory(memory)?;
        Self::with_slots((memory / Self::SLOT_SIZE).max(1), seed)
    }

    /// Sees the item with this `identity`, and keeps `label` for it: a packet's flow, say, or the
    /// source of a pair of addresses.
    #[inline]
    pub fn add(&mut self, identity: &impl Key, label: T) {
        let hash = self.hasher.scatter(identity);
        let slot = slot_of(hash, self.slots() as u32) as usize;
        self.put(
            slot,
            hash as u32,
            || label,
            |held, new| *held = new.min(*held),
        );
    }

    /// Adds another sample. The larger folds to the smaller.
    ///
    /// # Errors
    ///
    /// [`Error::Mismatch`] if the seeds differ, or if neither number of slots divides the other.
    pub fn merge(&mut self, other: &Self) -> Result<(), Error> {
        if self.hasher != other.hasher {
            return Err(Error::Mismatch("seeds"));
        }
        self.join(other, |held, new| *held = new.min(*held))
    }

    /// The number of distinct items whose labels `matches` picks, with a 99% interval.
    pub fn count(&self, matches: impl Fn(&T) -> bool) -> Estimate {
        self.sums(|&label| (label, 1), 1).estimate(matches)
    }

    /// The `n` labels with most distinct items, largest first.
    pub fn top(&self, n: usize) -> Vec<(T, Estimate)> {
        self.sums(|&label| (label, 1), 1).top(n)
    }
}

impl<T: Copy + Default> Aroma<T> {
    pub(crate) const SLOT_SIZE: usize = size_of::<u32>() + size_of::<T>();

    pub(crate) fn with_slots(slots: usize, seed: u64) -> Result<Self, Error> {
        Ok(Self {
            ranks: prefault::table(slots, EMPTY)?,
            items: Table::new(slots, T::default())?,
            hasher: KeyHasher::new(seed),
        })
    }

    /// The number of distinct items, with a 99% interval.
    pub fn distinct(&self) -> Estimate {
        self.sums(|_| ((), 1), 1).estimate(|()| true)
    }

    pub(crate) fn slots(&self) -> usize {
        self.ranks.len()
    }

    pub(crate) fn memory(&self) -> usize {
        self.slots() * Self::SLOT_SIZE
    }

    /// Compares the rank of each item with that in its slot. There are at most [`BATCH`] identities.
    #[inline(always)]
    pub(crate) fn find_contenders(
        &self,
        identities: impl ExactSizeIterator<Item = impl Key>,
        found: &mut Contenders,
    ) {
        let count = identities.len().min(BATCH);
        for (hash, identity) in found.hashes.iter_mut().zip(identities) {
            *hash = identity.hash_with(&self.hasher);
        }
        // The loops are apart because a processor overlaps more turns of a short one, and so that
        // most can use vector instructions.
        scatter_all(&mut found.hashes);
        let (ranks, slots) = (&*self.ranks, self.slots() as u32);
        for at in 0..BATCH {
            found.slots[at] = slot_of(found.hashes[at], slots);
            found.ranks[at] = (found.hashes[at] as u32).min(EMPTY - 1);
        }
        let held = &mut found.held_ranks;
        in_eights(count, |at| held[at] = ranks[found.slots[at] as usize]);
        found.ties = Bits::passing(count, |at| found.ranks[at] == held[at]);
        found.winners = Bits::passing(count, |at| found.ranks[at] < held[at]);
        let items = self.items.as_ptr();
        for at in found.winners {
            prefetch_all(items.wrapping_add(found.slots[at] as usize));
        }
    }

    /// Starts to load a part of each held item that one of the batch ties with.
    #[inline(always)]
    pub(crate) fn prefetch_ties<P>(&self, found: &Contenders, part: impl Fn(&T) -> &P) {
        let items = &*self.items;
        for at in found.ties {
            prefetch_all(part(&items[found.slots[at] as usize]));
        }
    }

    /// Calls `tie` with each held item that one of the batch ties with, and that one's position.
    /// This must come before [`Self::admit_winners`].
    #[inline(always)]
    pub(crate) fn join_ties(&mut self, found: &Contenders, tie: impl Fn(&mut T, usize)) {
        let items = &mut *self.items;
        for at in found.ties {
            tie(&mut items[found.slots[at] as usize], at);
        }
    }

    /// Offers the items that outrank their slots, as [`Self::put`] does. `item` makes the one at
    /// a position of the batch.
    #[inline(always)]
    pub(crate) fn admit_winners(
        &mut self,
        found: &Contenders,
        item: impl Fn(usize) -> T,
        tie: impl Fn(&mut T, T),
    ) {
        for at in found.winners {
            self.put(found.slots[at] as usize, found.ranks[at], || item(at), &tie);
        }
    }

    /// Offers an item to a slot. `tie` joins two items of one rank, which are nearly always the
    /// same item. Its result must not depend on their order.
    #[inline(always)]
    pub(crate) fn put(
        &mut self,
        slot: usize,
        rank: u32,
        item: impl FnOnce() -> T,
        tie: impl FnOnce(&mut T, T),
    ) {
        let rank = rank.min(EMPTY - 1);
        match rank.cmp(&self.ranks[slot]) {
            Ordering::Greater => {}
            Ordering::Equal => tie(&mut self.items[slot], item()),
            Ordering::Less => (self.ranks[slot], self.items[slot]) = (rank, item()),
        }
    }

    /// [`Self::merge`], whatever the seeds.
    pub(crate) fn join(&mut self, other: &Self, tie: impl Fn(&mut T, T)) -> Result<(), Error> {
        let fewer = self.slots().min(other.slots());
        if !self.slots().is_multiple_of(fewer) || !other.slots().is_multiple_of(fewer) {
            return Err(Error::Mismatch("sizes"));
        }
        self.fold_to(fewer, &tie);
        for (slot, rank, item) in other.held() {
            self.put(slot / (other.slots() / fewer), rank, || *item, &tie);
        }
        Ok(())
    }

    /// Joins neighbouring slots, as if there had been `slots` from the start. That must divide
    /// their number.
    pub(crate) fn fold_to(&mut self, slots: usize, tie: impl Fn(&mut T, T)) {
        if slots < self.slots() {
            let mut folded = Self {
                ranks: vec![EMPTY; slots].into(),
                items: vec![T::default(); slots].into(),
                hasher: self.hasher,
            };
            for (slot, rank, item) in self.held() {
                folded.put(slot / (self.slots() / slots), rank, || *item, &tie);
            }
            *self = folded;
        }
    }

    /// Each used slot, with its rank and item.
    pub(crate) fn held(&self) -> impl Iterator<Item = (usize, u32, &T)> + Clone {
        let all = (0..).zip(self.ranks.iter().zip(&*self.items));
        all.filter_map(|(slot, (&rank, item))| (rank != EMPTY).then_some((slot, rank, item)))
    }

    /// The chance that an item is in the sample.
    pub(crate) fn chance(&self) -> f64 {
        let ranks: u64 = self.ranks.iter().map(|&rank| u64::from(rank) + 1).sum();
        ranks as f64 / ((self.slots() as u64) << 32) as f64
    }

    /// Sums the weights that `describe` gives, of which none that was missed is above `heaviest`.
    pub(crate) fn sums<K: Key>(&self, describe: impl Fn(&T) -> (K, u64), heaviest: u64) -> Sums<K> {
        let chance = self.chance();
        let sum = |weight| SampledSum::exact(weight).kept_with(chance);
        let rows = self.held().map(|(.., item)| describe(item));
        Sums::new(
            rows.map(|(key, weight)| (key, sum(weight))),
            SampledSum {
                seen: 0.0,
                ..sum(heaviest)
            },
        )
    }

    pub(crate) fn clear(&mut self) {
        self.ranks.fill(EMPTY);
    }
}
