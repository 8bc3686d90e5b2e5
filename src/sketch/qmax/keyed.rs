//! A fixed table that finds any of its keys, and keeps those that a ranking keeps.

use std::hash::{BuildHasher, RandomState};

use super::Ranking;
use crate::sketch::{Error, Key, KeyHasher, prefault};

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Default)]
struct Entry<K, V> {
    key: K,
    state: V,
    /// The next entry in its chain, or the next free one.
    next: u32,
}

/// Each key has a state, and a value in the ranking. Only [`Self::new`] allocates.
pub(crate) struct Keyed<K, V, R> {
    entries: Box<[Entry<K, V>]>,
    /// Each chain's first entry.
    chains: Box<[u32]>,
    first_free: u32,
    pub ranking: R,
    /// Secret, so that no sender can make a chain long. No result depends on it.
    hasher: KeyHasher,
}

impl<K: Key, V: Copy + Default, R: Ranking> Keyed<K, V, R> {
    /// For each slot, besides the ranking's own.
    pub const BYTES_FOR_EACH: usize = size_of::<Entry<K, V>>() + size_of::<[u32; 2]>();

    pub fn new(ranking: R) -> Result<Self, Error> {
        let mut table = Self {
            entries: prefault::table(ranking.slots(), Entry::default())?,
            chains: prefault::table(2 * ranking.slots(), NONE)?,
            first_free: 0,
            ranking,
            hasher: KeyHasher::new(RandomState::new().hash_one(0)),
        };
        table.clear();
        Ok(table)
    }

    #[inline]
    pub fn find(&self, key: &K) -> Option<usize> {
        let mut slot = self.chains[chain(key, &self.hasher, self.chains.len())] as usize;
        while self.entries.get(slot)?.key != *key {
            slot = self.entries[slot].next as usize;
        }
        Some(slot)
    }

    /// Gives a new key a slot. [`Self::rank`] must follow.
    #[inline]
    pub fn claim(&mut self, key: &K, state: V) -> usize {
        let (slot, chain) = (self.first_free, chain(key, &self.hasher, self.chains.len()));
        let next = std::mem::replace(&mut self.chains[chain], slot);
        let entry = Entry {
            key: *key,
            state,
            next,
        };
        self.first_free = std::mem::replace(&mut self.entries[slot as usize], entry).next;
        slot as usize
    }

    /// Raises a slot's value, and passes the slots whose keys are forgotten to `freed`.
    #[inline]
    pub fn rank(&mut self, slot: usize, value: f64, mut freed: impl FnMut(usize)) {
        self.ranking.set(slot, value, |slot| {
            let Entry { key, next, .. } = self.entries[slot];
            let mut link = &mut self.chains[chain(&key, &self.hasher, self.entries.len() * 2)];
            while *link as usize != slot {
                let previous = *link as usize;
                link = &mut self.entries[previous].next;
            }
            *link = next;
            self.entries[slot].next = std::mem::replace(&mut self.first_free, slot as u32);
            freed(slot);
        });
    }

    #[inline]
    pub fn state(&self, slot: usize) -> &V {
        &self.entries[slot].state
    }

    #[inline]
    pub fn state_mut(&mut self, slot: usize) -> &mut V {
        &mut self.entries[slot].state
    }

    /// Each key, with its slot.
    pub fn keys(&self) -> impl Iterator<Item = (K, usize)> {
        let used = (0..self.entries.len()).filter(|&slot| !self.ranking.value(slot).is_nan());
        used.map(|slot| (self.entries[slot].key, slot))
    }

    pub fn clear(&mut self) {
        self.ranking.clear();
        self.chains.fill(NONE);
        self.first_free = 0;
        (self.entries.iter_mut().zip(1..)).for_each(|(entry, next)| entry.next = next);
    }
}

#[inline]
fn chain(key: &impl Key, hasher: &KeyHasher, chains: usize) -> usize {
    (((key.hash_with(hasher) >> 32) * chains as u64) >> 32) as usize
}
