//! A fixed map from keys to bounds, from which flows leave only in bulk.
//!
//! A flow keeps its place until it leaves. Flows of one hash are chained, so that removing one
//! touches no other. Upper bounds lie side by side, since a kick-out scans them all.

use std::hint::select_unpredictable;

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

/// With a flow key, this fills one cache line.
#[derive(Clone, Copy, Default)]
struct Flow<K> {
    key: K,
    lower: u64,
    packets: u64,
}

#[derive(Clone, Copy, Default)]
struct Link {
    hash: u32,
    /// The place of the next flow in the chain.
    next: u32,
}

/// The place that ends every chain. It never holds a flow, and links to itself.
pub(super) const NOWHERE: u32 = 0;

#[derive(Clone)]
pub(super) struct FlowTable<K> {
    hasher: KeyHasher,
    /// The first place of each chain. The low bits of a hash choose one of this power of two.
    chains: Box<[u32]>,
    links: Box<[Link]>,
    flows: Box<[Flow<K>]>,
    /// Each place's upper bound, which is 0 only while the place is free.
    uppers: Box<[u64]>,
    /// The first `room` of these are the free places.
    free: Box<[u32]>,
    room: usize,
}

impl<K: Key> FlowTable<K> {
    /// A table for `places` flows: at least two, and well under 2³⁰.
    pub(super) fn new(places: usize, seed: u64) -> Result<Self, Error> {
        let mut table = Self {
            hasher: KeyHasher::new(seed),
            // With four chains for each flow, few chains have more than two.
            chains: prefault::table((4 * (places - 1)).next_power_of_two(), NOWHERE)?,
            links: prefault::table(places + 1, Link::default())?,
            flows: prefault::table(places + 1, Flow::default())?,
            uppers: prefault::table(places + 1, 0)?,
            free: prefault::table(places + 1, NOWHERE)?,
            room: 0,
        };
        table.clear();
        Ok(table)
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.flows.len() - 1 - self.room
    }

    /// How many more flows fit.
    #[inline(always)]
    pub(super) fn room(&self) -> usize {
        self.room
    }

    #[inline(always)]
    pub(super) fn hash(&self, key: &K) -> u32 {
        key.hash_with(&self.hasher) as u32
    }

    /// The place of the first flow with this hash, or [`NOWHERE`].
    #[inline(always)]
    pub(super) fn candidate(&self, hash: u32) -> u32 {
        let step = |place: u32| {
            let link = self.links[place as usize];
            select_unpredictable(link.hash == hash, place, link.next)
        };
        // Two steps without a branch settle nearly every search.
        let mut place = step(self.chains[self.chain(hash)]);
        loop {
            let next = step(place);
            // One comparison, so that the compiler does not branch on which of the two holds.
            if next.min(next ^ place) == 0 {
                return next;
            }
            place = next;
        }
    }

    #[inline(always)]
    pub(super) fn holds(&self, place: u32, key: &K) -> bool {
        self.flows[place as usize].key == *key
    }

    #[inline(always)]
    pub(super) fn find(&self, key: &K, hash: u32) -> Option<u32> {
        let mut place = self.candidate(hash);
        while place != NOWHERE {
            if self.holds(place, key) {
                return Some(place);
            }
            place = self.links[place as usize].next;
        }
        None
    }

    pub(super) fn get(&self, key: &K) -> Option<Bounds> {
        let place = self.find(key, self.hash(key))?;
        Some(self.flow(place as usize).1)
    }

    #[inline(always)]
    pub(super) fn add(&mut self, place: u32, more: Bounds) {
        let place = place as usize;
        let sum = self.flow(place).1.plus(more);
        let flow = &mut self.flows[place];
        (flow.lower, flow.packets) = (sum.lower, sum.packets);
        self.uppers[place] = sum.upper;
    }

    /// Adds a key that is not in the table. It needs room, and an upper bound above 0.
    #[inline(always)]
    pub(super) fn insert(&mut self, key: &K, hash: u32, bounds: Bounds) {
        self.room -= 1;
        let (place, chain) = (self.free[self.room], self.chain(hash));
        let next = std::mem::replace(&mut self.chains[chain], place);
        self.links[place as usize] = Link { hash, next };
        self.uppers[place as usize] = bounds.upper;
        self.flows[place as usize] = Flow {
            key: *key,
            lower: bounds.lower,
            packets: bounds.packets,
        };
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (K, Bounds)> {
        let all = (0..self.flows.len()).map(|place| self.flow(place));
        all.filter(|(_, bounds)| bounds.upper > 0)
    }

    /// Adds to each flow what `more` gives for its key.
    pub(super) fn add_to_each(&mut self, more: impl Fn(&K) -> Bounds) {
        for place in 0..self.flows.len() {
            if self.uppers[place] > 0 {
                self.add(place as u32, more(&self.flows[place].key));
            }
        }
    }

    /// The upper bound in each place, or 0 for a free one.
    pub(super) fn uppers(&self) -> &[u64] {
        &self.uppers[1..]
    }

    /// Removes the flows whose upper bound is at most `limit`, and gives each to `removed`.
    #[inline(always)]
    pub(super) fn remove_up_to(&mut self, limit: u64, mut removed: impl FnMut(&K, Bounds)) {
        let mut room = self.room;
        for (place, upper) in (0..).zip(&self.uppers) {
            // Writing every place costs less than a branch that cannot be predicted.
            self.free[room] = place;
            room += usize::from(upper.wrapping_sub(1) < limit);
        }
        for at in std::mem::replace(&mut self.room, room)..room {
            let place = self.free[at];
            let (key, bounds) = self.flow(place as usize);
            removed(&key, bounds);
            self.uppers[place as usize] = 0;
            self.unlink(place);
        }
    }

    pub(super) fn clear(&mut self) {
        self.chains.fill(NOWHERE);
        self.uppers.fill(0);
        self.room = self.flows.len() - 1;
        for (free, place) in self.free.iter_mut().zip((0..=self.room as u32).rev()) {
            *free = place;
        }
    }

    #[inline(always)]
    fn flow(&self, place: usize) -> (K, Bounds) {
        let flow = &self.flows[place];
        let bounds = Bounds {
            lower: flow.lower,
            upper: self.uppers[place],
            packets: flow.packets,
        };
        (flow.key, bounds)
    }

    #[inline(always)]
    fn chain(&self, hash: u32) -> usize {
        hash as usize & (self.chains.len() - 1)
    }

    #[inline(always)]
    fn unlink(&mut self, place: u32) {
        let Link { hash, next } = self.links[place as usize];
        let mut pointer = &mut self.chains[self.chain(hash)];
        while *pointer != place {
            let before = *pointer as usize;
            pointer = &mut self.links[before].next;
        }
        *pointer = next;
    }
}
