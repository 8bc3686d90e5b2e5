//! A fixed list of keys that finds any of them, and the one of least rank, without allocating.

use std::hash::{BuildHasher, RandomState};

use crate::sketch::{Error, Estimate, Key, KeyHasher, Row, prefault};

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Default)]
struct Entry<K> {
    key: K,
    /// The key's weight since it was admitted.
    counted: u64,
    /// Its place in the heap.
    place: u32,
    /// The next entry in its chain.
    next: u32,
}

#[derive(Clone, Copy, Default)]
struct Ranked {
    /// What was counted, and what the key is taken to have weighed before.
    rank: u64,
    entry: u32,
    /// Whether some key had gone unnamed before this one was admitted.
    came_late: bool,
}

pub(super) struct Names<K> {
    entries: Box<[Entry<K>]>,
    /// Least rank first.
    heap: Box<[Ranked]>,
    /// Each chain's first entry.
    chains: Box<[u32]>,
    len: usize,
    /// Whether every key so far is in the list.
    complete: bool,
    /// Secret, so that no sender can make a chain long. No result depends on it.
    hasher: KeyHasher,
}

impl<K: Key> Names<K> {
    pub const BYTES_FOR_EACH: usize = size_of::<Entry<K>>() + size_of::<(Ranked, [u32; 2])>();

    pub fn new(capacity: usize) -> Result<Self, Error> {
        Ok(Self {
            entries: prefault::table(capacity, Entry::default())?,
            heap: prefault::table(capacity, Ranked::default())?,
            chains: prefault::table(2 * capacity, NONE)?,
            len: 0,
            complete: true,
            hasher: KeyHasher::new(RandomState::new().hash_one(0)),
        })
    }

    pub fn capacity(&self) -> usize {
        self.entries.len()
    }

    pub fn is_complete(&self) -> bool {
        self.complete
    }

    /// The least rank in a full list. It never falls.
    #[inline]
    pub fn least_rank(&self) -> u64 {
        match self.heap.first() {
            Some(least) if self.len == self.capacity() => least.rank,
            Some(_) => 0,
            None => u64::MAX,
        }
    }

    /// Adds `weight` to `key` if it is listed, and returns what had been counted for it before.
    #[inline]
    pub fn add(&mut self, key: &K, weight: u64) -> Option<u64> {
        let entry = &mut self.entries[self.find(key)?];
        let (before, place) = (entry.counted, entry.place as usize);
        entry.counted = before.saturating_add(weight);
        let mut ranked = self.heap[place];
        ranked.rank = ranked.rank.saturating_add(weight);
        self.sink(place, ranked);
        Some(before)
    }

    /// Lists a new key if there is room, or if it outranks another. `rank` says what it may weigh
    /// by now, and is not asked while the list is complete and so knows better.
    #[inline]
    pub fn offer(&mut self, key: &K, weight: u64, rank: impl FnOnce() -> u64) {
        let came_late = !self.complete;
        // Had it weighed more than the least, it would have been listed already.
        let most = self.least_rank().saturating_add(weight);
        let rank = if came_late {
            rank().clamp(weight, most)
        } else {
            weight
        };
        let has_room = self.len < self.capacity();
        self.complete &= has_room;
        if has_room || rank > self.least_rank() {
            self.admit(key, weight, rank, came_late);
        }
    }

    /// Lists a new key, in place of the least if there is no room.
    pub fn admit(&mut self, key: &K, weight: u64, rank: u64, came_late: bool) {
        let has_room = self.len < self.capacity();
        let entry = if has_room {
            self.len as u32
        } else {
            self.unlink_least()
        };
        let chain = self.chain(key);
        self.entries[entry as usize] = Entry {
            key: *key,
            counted: weight,
            place: 0,
            next: std::mem::replace(&mut self.chains[chain], entry),
        };
        let ranked = Ranked {
            rank,
            entry,
            came_late,
        };
        if has_room {
            self.len += 1;
            self.rise(self.len - 1, ranked);
        } else {
            self.complete = false;
            self.sink(0, ranked);
        }
    }

    /// The size of `key` if it is listed. A late key's rank may be too low by `noise`.
    pub fn get(&self, key: &K, noise: impl FnOnce() -> u64) -> Option<Estimate> {
        let entry = &self.entries[self.find(key)?];
        Some(self.size(entry, noise))
    }

    /// Every key, as [`Self::get`] gives it, in ascending order.
    pub fn rows(&self, hasher: &KeyHasher, noise: u64) -> Vec<Row<K, u64>> {
        let row = |entry: &Entry<K>| Row {
            key: entry.key,
            hash: entry.key.hash_with(hasher),
            weight: self.size(entry, || noise),
        };
        let mut rows: Vec<_> = self.entries[..self.len].iter().map(row).collect();
        rows.sort_unstable_by_key(|row| row.key);
        rows
    }

    /// The most that a key outside the list weighs, if ranks are upper bounds. 0 if there is none.
    pub fn unnamed_at_most(&self) -> u64 {
        if self.complete {
            0
        } else {
            self.least_rank().max(1)
        }
    }

    pub fn clear(&mut self) {
        self.chains.fill(NONE);
        (self.len, self.complete) = (0, true);
    }

    pub fn memory(&self) -> usize {
        self.capacity() * Self::BYTES_FOR_EACH
    }

    fn size(&self, entry: &Entry<K>, noise: impl FnOnce() -> u64) -> Estimate {
        let Ranked {
            rank, came_late, ..
        } = self.heap[entry.place as usize];
        Estimate {
            estimate: rank,
            lower: entry.counted,
            upper: rank.saturating_add(if came_late { noise() } else { 0 }),
        }
    }

    #[inline]
    fn chain(&self, key: &K) -> usize {
        (((key.hash_with(&self.hasher) >> 32) * self.chains.len() as u64) >> 32) as usize
    }

    #[inline]
    fn find(&self, key: &K) -> Option<usize> {
        let mut at = *self.chains.get(self.chain(key))? as usize;
        while self.entries.get(at)?.key != *key {
            at = self.entries[at].next as usize;
        }
        Some(at)
    }

    fn unlink_least(&mut self) -> u32 {
        let least = self.heap[0].entry;
        let Entry { key, next, .. } = self.entries[least as usize];
        let chain = self.chain(&key);
        let mut at = self.chains[chain];
        if at == least {
            self.chains[chain] = next;
        } else {
            while self.entries[at as usize].next != least {
                at = self.entries[at as usize].next;
            }
            self.entries[at as usize].next = next;
        }
        least
    }

    fn rise(&mut self, mut place: usize, ranked: Ranked) {
        while place > 0 && self.heap[(place - 1) / 2].rank > ranked.rank {
            self.put(place, self.heap[(place - 1) / 2]);
            place = (place - 1) / 2;
        }
        self.put(place, ranked);
    }

    #[inline]
    fn sink(&mut self, mut place: usize, ranked: Ranked) {
        while 2 * place + 1 < self.len {
            let (left, right) = (2 * place + 1, (2 * place + 2).min(self.len - 1));
            let child = left + usize::from(self.heap[right].rank < self.heap[left].rank);
            if self.heap[child].rank >= ranked.rank {
                break;
            }
            self.put(place, self.heap[child]);
            place = child;
        }
        self.put(place, ranked);
    }

    #[inline]
    fn put(&mut self, place: usize, ranked: Ranked) {
        self.heap[place] = ranked;
        self.entries[ranked.entry as usize].place = place as u32;
    }
}
