//! What heavy-only insertion loses.
//!
//! It discards the weight that a bucket turns away, and an evicted key's count passes to the
//! newcomer. Both are summed for each bucket, and no key can have lost more than its bucket did.

use super::bucket::SLOTS;
use crate::sketch::{Error, Estimate, Weight, prefault};

/// The weight that is in neither part of a sketch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Shed<W> {
    pub discarded: W,
    pub inherited: W,
    pub most_of_one_key: W,
}

impl<W: Weight> Shed<W> {
    pub fn total(&self) -> W {
        self.discarded.plus(self.inherited)
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.discarded = self.discarded.plus(other.discarded);
        self.inherited = self.inherited.plus(other.inherited);
        self.most_of_one_key = self.most_of_one_key.plus(other.most_of_one_key);
    }

    /// Raises the upper bounds of the keys that `share` answers for.
    pub(super) fn widen(self, share: impl Fn(u64) -> Estimate<W>) -> impl Fn(u64) -> Estimate<W> {
        move |hash| {
            let mut share = share(hash);
            share.upper = share.upper.plus(self.most_of_one_key);
            share
        }
    }
}

pub(super) struct Shedding<W> {
    /// For each bucket, the most that one of its keys may have lost.
    lost: Box<[W]>,
    /// For each slot, the count that its key took over.
    pub inherited: Box<[W]>,
    all_discarded: W,
    all_inherited: W,
}

impl<W: Weight> Shedding<W> {
    pub const BUCKET_SIZE: usize = (1 + SLOTS) * size_of::<W>();

    pub fn new(buckets: usize) -> Result<Self, Error> {
        Ok(Self {
            lost: prefault::table(buckets, W::default())?,
            inherited: prefault::table(buckets * SLOTS, W::default())?,
            all_discarded: W::default(),
            all_inherited: W::default(),
        })
    }

    #[inline(always)]
    pub fn discard(&mut self, bucket: usize, weight: W) {
        self.lost[bucket] = self.lost[bucket].plus(weight);
        self.all_discarded = self.all_discarded.plus(weight);
    }

    /// Passes an evicted key's weight to the next in its slot. Returns all that this one inherits.
    #[inline(always)]
    pub fn bequeath(&mut self, slot: usize, weight: W) -> W {
        self.lost[slot / SLOTS] = self.lost[slot / SLOTS].plus(weight);
        self.all_inherited = self.all_inherited.plus(weight);
        self.inherited[slot] = self.inherited[slot].plus(weight);
        self.inherited[slot]
    }

    /// What a key may have lost. As in the paper, the guess for a named key is what it inherited.
    pub fn share(&self, bucket: usize, slot: Option<usize>) -> Estimate<W> {
        let inherited = slot.map(|slot| self.inherited[bucket * SLOTS + slot]);
        Estimate {
            estimate: inherited.unwrap_or_default(),
            lower: W::default(),
            upper: self.lost[bucket],
        }
    }

    pub fn shed(&self) -> Shed<W> {
        Shed {
            discarded: self.all_discarded,
            inherited: self.all_inherited,
            most_of_one_key: self.lost.iter().copied().fold(W::default(), W::most),
        }
    }

    /// Takes on the losses of a heavy part that had other buckets.
    pub fn carry_over(&mut self, shed: Shed<W>) {
        self.lost.fill(shed.most_of_one_key);
        (self.all_discarded, self.all_inherited) = (shed.discarded, shed.inherited);
    }

    pub fn clear(&mut self) {
        self.carry_over(Shed::default());
        self.inherited.fill(W::default());
    }

    pub fn memory(&self) -> usize {
        self.lost.len() * Self::BUCKET_SIZE
    }
}
