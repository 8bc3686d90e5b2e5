//! One thread's queue of samples for one monitor, as the switch holds it.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::samples::Queue;
use super::sflow::SOURCE_PORT;
use crate::packet::FlowKey;

pub(crate) struct SampleQueue {
    pub queue: Queue,
    /// How much of a frame a sample holds.
    pub header_bytes: usize,
    pub own_flows: Arc<OwnFlows>,
}

impl SampleQueue {
    pub const BYTES: usize = Queue::BYTES;
}

/// The flows of all monitors' datagrams, by a secret hash. A loop may bring them back.
pub(crate) struct OwnFlows {
    hasher: RandomState,
    hashes: Box<[AtomicU64]>,
}

impl OwnFlows {
    /// With a slot for each of this many monitors.
    pub fn new(slots: usize) -> Self {
        Self {
            hasher: RandomState::new(),
            hashes: (0..slots).map(|_| AtomicU64::default()).collect(),
        }
    }

    pub fn set(&self, slot: usize, flow: FlowKey) {
        self.hashes[slot].store(self.hash(flow), Relaxed);
    }

    fn hash(&self, key: FlowKey) -> u64 {
        self.hasher
            .hash_one((key.src(), key.dst(), key.proto(), key.dport()))
    }

    #[inline]
    pub fn contains(&self, key: FlowKey) -> bool {
        key.sport() == SOURCE_PORT && {
            let hash = self.hash(key);
            self.hashes.iter().any(|it| it.load(Relaxed) == hash)
        }
    }
}
