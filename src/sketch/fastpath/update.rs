//! The one way into a fast path, for Rust, for C and for the switch.

use super::FastPath;
use super::table::{Bounds, NOWHERE};
use crate::sketch::batch::{BATCH, Bits};
use crate::sketch::{Key, Traffic};

/// What an update adds to a flow.
pub(super) trait Amount: Copy {
    fn bounds(self) -> Bounds;
}

impl Amount for u64 {
    #[inline(always)]
    fn bounds(self) -> Bounds {
        Bounds {
            lower: self,
            upper: self,
            packets: 0,
        }
    }
}

/// One frame.
impl Amount for Traffic {
    #[inline(always)]
    fn bounds(self) -> Bounds {
        Bounds {
            packets: 1,
            ..(Self::PACKET_SIZE + self.bytes).bounds()
        }
    }
}

// `kicked_out` is given each flow that leaves the table. The caller keeps the total.
impl<K: Key> FastPath<K> {
    /// Has the same result as updating one key after another.
    #[inline(always)]
    pub(super) fn update_all(
        &mut self,
        keys: &[K],
        amounts: &[impl Amount],
        mut kicked_out: impl FnMut(&K, Bounds),
    ) {
        let mut hashes = [0; BATCH];
        let mut places = [NOWHERE; BATCH];
        for (keys, amounts) in keys.chunks(BATCH).zip(amounts.chunks(BATCH)) {
            let amounts = &amounts[..keys.len()];
            for (hash, key) in hashes.iter_mut().zip(keys) {
                *hash = self.table.hash(key);
            }
            let mut start = 0;
            while start < keys.len() {
                let mut hits = 0u64;
                for at in (start..keys.len()).rev() {
                    places[at] = self.table.candidate(hashes[at]);
                    hits = hits * 2 + u64::from(places[at] != NOWHERE);
                }
                hits <<= start;
                let misses = !hits & Bits::below(keys.len()).0 & !Bits::below(start).0;

                // The order of updates does not matter until the one that may fill the table.
                let mut end = keys.len();
                if misses.count_ones() as usize >= self.table.room() {
                    end = Bits(misses).nth(self.table.room() - 1).unwrap_or(end);
                }
                for at in Bits(hits & Bits::below(end).0) {
                    if !self.table.holds(places[at], &keys[at]) {
                        end = at;
                        break;
                    }
                    self.table.add(places[at], amounts[at].bounds());
                }
                for at in Bits(misses & Bits::below(end).0) {
                    self.add(&keys[at], hashes[at], amounts[at]);
                }
                if end < keys.len() {
                    self.update_hashed(&keys[end], hashes[end], amounts[end], &mut kicked_out);
                }
                start = end + 1;
            }
        }
    }

    #[inline(always)]
    pub(super) fn update_hashed(
        &mut self,
        key: &K,
        hash: u32,
        amount: impl Amount,
        kicked_out: impl FnMut(&K, Bounds),
    ) {
        self.add(key, hash, amount);
        if self.table.room() == 0 {
            self.kick_out(kicked_out);
        }
    }

    /// Needs room for a new key.
    #[inline(always)]
    fn add(&mut self, key: &K, hash: u32, amount: impl Amount) {
        let more = amount.bounds();
        match self.table.find(key, hash) {
            Some(place) => self.table.add(place, more),
            None if more.upper == 0 => {}
            None => self.table.insert(key, hash, self.untracked().plus(more)),
        }
    }

    /// Raises the error to the lower quartile of a full table's upper bounds.
    #[inline(never)]
    fn kick_out(&mut self, kicked_out: impl FnMut(&K, Bounds)) {
        let uppers = &mut self.scratch[..=self.capacity];
        uppers.copy_from_slice(self.table.uppers());
        self.max_error = *uppers.select_nth_unstable(self.capacity / 4).1;
        self.table.remove_up_to(self.max_error, kicked_out);
    }
}
