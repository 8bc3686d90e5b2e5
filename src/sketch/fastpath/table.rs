//! A fixed map from keys to bounds, from which flows leave only in bulk.
//!
//! Flows lie side by side in order of arrival, so scans are short and lasting flows settle at the
//! front. An open-addressed index finds them. Removal rebuilds it, so it needs no tombstones.

use crate::sketch::{Error, Estimate, Key, KeyHasher, prefault};

/// The range that holds a flow's weight.
#[derive(Clone, Copy, Default)]
pub(super) struct Bounds {
    pub(super) lower: u64,
    pub(super) upper: u64,
    /// The packets that make up `lower`, where a weight stands for traffic.
    pub(super) packets: u64,
}

impl Bounds {
    #[inline]
    pub(super) fn exact(weight: u64) -> Self {
        Self {
            lower: weight,
            upper: weight,
            packets: 0,
        }
    }

    #[inline]
    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            lower: self.lower.saturating_add(other.lower),
            upper: self.upper.saturating_add(other.upper),
            packets: self.packets.wrapping_add(other.packets),
        }
    }

    pub(super) fn estimate(self) -> Estimate {
        Estimate {
            estimate: self.lower,
            lower: self.lower,
            upper: self.upper,
        }
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Flow<K> {
    pub(super) key: K,
    pub(super) bounds: Bounds,
    pub(super) hash: u64,
}

const EMPTY: u32 = 0;

#[derive(Clone)]
pub(super) struct FlowTable<K> {
    hasher: KeyHasher,
    /// A power of two of slots, probed linearly. The low bits of a hash choose the first slot. A
    /// used slot holds the other bits, and in the low ones its flow's position plus one.
    slots: Box<[u32]>,
    flows: Box<[Flow<K>]>,
    len: usize,
}

impl<K: Key> FlowTable<K> {
    /// A table for `places` flows: at least two, and well under 2³⁰.
    pub(super) fn new(places: usize, seed: u64) -> Result<Self, Error> {
        Ok(Self {
            hasher: KeyHasher::new(seed),
            // About a quarter full at most, so most probes end at the first slot.
            slots: prefault::table((4 * (places - 1)).next_power_of_two(), EMPTY)?,
            flows: prefault::table(places, Flow::default())?,
            len: 0,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn get(&self, key: &K) -> Option<Bounds> {
        let position = self.find(key, self.hash(key)).ok()?;
        Some(self.flows[position].bounds)
    }

    /// The bounds of `key`, which start as `initial` if it is new. A new key needs a free place.
    #[inline(always)]
    pub(super) fn get_or_insert(&mut self, key: &K, hash: u64, initial: Bounds) -> &mut Bounds {
        let position = self.find(key, hash).unwrap_or_else(|empty_slot| {
            let position = self.len;
            self.flows[position] = Flow {
                key: *key,
                bounds: initial,
                hash,
            };
            self.link(empty_slot, hash, position);
            self.len += 1;
            position
        });
        &mut self.flows[position].bounds
    }

    pub(super) fn flows(&self) -> &[Flow<K>] {
        &self.flows[..self.len]
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (K, Bounds)> {
        let flows = self.flows[..self.len].iter();
        flows.map(|flow| (flow.key, flow.bounds))
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = (&K, &mut Bounds)> {
        let flows = self.flows[..self.len].iter_mut();
        flows.map(|flow| (&flow.key, &mut flow.bounds))
    }

    pub(super) fn retain(&mut self, keep: impl Fn(Bounds) -> bool) {
        let flows = &mut self.flows[..self.len];
        let settled = flows.iter().take_while(|flow| keep(flow.bounds)).count();
        let mut kept = settled;
        for position in settled..flows.len() {
            // Copying every flow costs less than a branch that cannot be predicted.
            let stays = keep(flows[position].bounds);
            flows[kept] = flows[position];
            kept += usize::from(stays);
        }
        self.len = kept;

        self.slots.fill(EMPTY);
        let mask = self.mask() as usize;
        for position in 0..kept {
            let hash = self.flows[position].hash;
            let mut slot = hash as usize & mask;
            while self.slots[slot] != EMPTY {
                slot = (slot + 1) & mask;
            }
            self.link(slot, hash, position);
        }
    }

    pub(super) fn clear(&mut self) {
        self.slots.fill(EMPTY);
        self.len = 0;
    }

    #[inline(always)]
    pub(super) fn hash(&self, key: &K) -> u64 {
        key.hash_with(&self.hasher)
    }

    fn mask(&self) -> u32 {
        self.slots.len() as u32 - 1
    }

    fn link(&mut self, slot: usize, hash: u64, position: usize) {
        self.slots[slot] = (hash as u32 & !self.mask()) | (position as u32 + 1);
    }

    /// The position of the flow, or else the empty slot that would lead to it.
    #[inline(always)]
    fn find(&self, key: &K, hash: u64) -> Result<usize, usize> {
        let (hash, mask) = (hash as u32, self.mask());
        let mut slot = hash & mask;
        loop {
            let link = self.slots[slot as usize];
            if link == EMPTY {
                return Err(slot as usize);
            }
            let position = (link & mask) as usize - 1;
            if link ^ hash <= mask && self.flows[position].key == *key {
                return Ok(position);
            }
            slot = (slot + 1) & mask;
        }
    }
}
