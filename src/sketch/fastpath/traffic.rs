//! The fast path as a monitor uses it: for packets and bytes, and forgetting nothing entirely.
//!
//! A packet weighs its length plus 256, so one table keeps the flows that are large by either
//! measure. A flow that is kicked out leaves its counts in a shared counter, the *residue*, and its
//! hash in a counter of distinct keys. Hits pay nothing for either.

use super::table::Bounds;
use super::{FastPath, Overflow};
use crate::sketch::Registers;
use crate::sketch::hash::private_seed;
use crate::sketch::vector::Path;
use crate::sketch::{Error, Estimate, Key, KeyHasher, Measures, Row, Traffic, prefault};

/// The residue has about this many counters for each place in the table.
const RESIDUE: usize = 32;

pub(crate) struct TrafficPath<K> {
    flows: FastPath<K>,
    total: Traffic,
    /// Packets and bytes. A full counter bounds nothing.
    residue: Box<[[u32; 2]]>,
    distinct: Registers,
    hasher: KeyHasher,
    path: Path,
}

fn counted(bounds: Bounds) -> Traffic {
    let for_packets = bounds.packets.saturating_mul(Traffic::PACKET_SIZE);
    Traffic {
        packets: bounds.packets,
        bytes: bounds.lower.saturating_sub(for_packets),
    }
}

/// The most of each measure that can weigh this much.
fn within(weight: u64) -> Traffic {
    Traffic {
        packets: weight / Traffic::PACKET_SIZE,
        bytes: weight.saturating_sub(Traffic::PACKET_SIZE),
    }
}

impl<K: Key> TrafficPath<K> {
    pub fn new(capacity: usize, seed: u64) -> Result<Self, Error> {
        Ok(Self {
            // Senders may know `seed`, and must not be able to make the table's probes long.
            flows: FastPath::new(capacity, private_seed())?,
            total: Traffic::default(),
            residue: prefault::table((RESIDUE * capacity).next_power_of_two(), [0; 2])?,
            distinct: Registers::default(),
            hasher: KeyHasher::new(seed),
            path: Path::fastest(),
        })
    }

    pub fn memory(&self) -> usize {
        let table = self.flows.capacity * (size_of::<K>() + 68);
        table + size_of_val(&*self.residue) + self.distinct.0.len()
    }

    /// Each weight is one frame.
    pub fn insert(&mut self, keys: &[K], weights: &[Traffic]) {
        self.total = self.total.plus(Traffic {
            packets: weights.len() as u64,
            bytes: weights.iter().map(|frame| frame.bytes).sum(),
        });
        let kicked_out = |key: &K, bounds| {
            let (Traffic { packets, bytes }, hash) = (counted(bounds), key.hash_with(&self.hasher));
            let counter = &mut self.residue[Overflow::<K>::cell(hash, self.residue.len())];
            for (sum, amount) in counter.iter_mut().zip([packets, bytes]) {
                *sum = sum.saturating_add(amount.try_into().unwrap_or(u32::MAX));
            }
            self.distinct.add(hash);
        };
        self.path.run(
            #[inline(always)]
            || self.flows.update_all(keys, weights, kicked_out),
        );
    }

    /// Takes out the contents.
    pub fn drain(&mut self) -> Overflow<K> {
        let widened = |sum: u32| {
            if sum == u32::MAX {
                u64::MAX
            } else {
                sum.into()
            }
        };
        let residue = (self.residue.iter().filter(|_| self.flows.max_error > 0)).map(|counter| {
            let [packets, bytes] = counter.map(widened);
            Traffic { packets, bytes }
        });
        let mut overflow = Overflow {
            rows: Vec::new(),
            capacity: self.flows.capacity,
            unnamed_at_most: within(self.flows.max_error),
            total: std::mem::take(&mut self.total),
            residue: residue.collect(),
            keys: self.distinct.clone(),
            normal_keys: Some(Registers::default()),
            hasher: Some(self.hasher),
        };
        for (key, bounds) in self.flows.table.iter() {
            let (lower, missed) = (counted(bounds), bounds.upper - bounds.lower);
            let hash = key.hash_with(&self.hasher);
            overflow.keys.add(hash);
            overflow.rows.push(Row {
                key,
                hash,
                weight: Estimate {
                    upper: lower.plus(within(missed).least(overflow.counter(hash))),
                    ..Estimate::exact(lower)
                },
            });
        }
        overflow.rows.sort_unstable_by_key(|row| row.key);
        self.flows.clear();
        self.residue.fill([0; 2]);
        self.distinct.0.fill(0);
        overflow
    }
}
