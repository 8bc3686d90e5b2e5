//! The registry's end of a lane: a place where every monitor has a shard.
//!
//! Each polling thread has a lane of shards that it counts into itself. A PMD with a ring has a
//! second, whose shards a counting thread fills. Both go under the PMD's name in answers.

use std::sync::Arc;

use super::counting::{CutPoint, HookControl, RingControl, Stalled};
use super::handoff::Owner;
use super::live_shard::LiveShard;
use super::thread::Thread;
use crate::monitor::Options;

pub(super) struct LaneControl {
    pub id: u64,
    pub thread: Thread,
    /// The NUMA node of the thread's core.
    pub node: Option<usize>,
    pub slots: Slots,
}

pub(super) enum Slots {
    /// The polling thread counts into these itself.
    Direct {
        owner: Owner<LiveShard>,
        hook: Arc<HookControl>,
        /// The id of the lane behind its ring, once there is one.
        ring_lane: Option<u64>,
    },
    Ring(Box<RingControl>),
}

impl LaneControl {
    pub fn ring(&self) -> Option<&RingControl> {
        match &self.slots {
            Slots::Ring(ring) => Some(ring),
            Slots::Direct { .. } => None,
        }
    }

    /// The id of the lane behind this one's ring.
    pub fn ring_lane(&self) -> Option<u64> {
        match self.slots {
            Slots::Direct { ring_lane, .. } => ring_lane,
            Slots::Ring(_) => None,
        }
    }

    /// Whether a PMD counts here for itself.
    pub fn is_on_a_pmd(&self) -> bool {
        self.ring().is_none() && self.thread != Thread::Main
    }

    /// Whether a monitor with these options has a shard here.
    pub fn serves(&self, options: &Options) -> bool {
        self.ring().is_none() || options.forward.is_none()
    }

    pub fn begin_cut(&self) -> Option<CutPoint> {
        self.ring().map(RingControl::begin_cut)
    }

    /// Puts `new` in `slot`, and returns what was there. See [`RingControl::swap`] for the rest.
    pub fn swap(
        &mut self,
        cut: Option<CutPoint>,
        slot: usize,
        new: Option<Box<LiveShard>>,
        ends: bool,
    ) -> Result<Option<Box<LiveShard>>, Stalled> {
        match &mut self.slots {
            Slots::Direct { owner, .. } => Ok(owner.swap(slot, new)),
            Slots::Ring(ring) => {
                ring.swap(cut.unwrap_or_else(|| ring.begin_cut()), slot, new, ends)
            }
        }
    }
}
