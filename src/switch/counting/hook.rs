//! All that a polling thread does with a batch: write it to the ring, or else count it.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};

use super::ring::LaneRing;
use crate::monitor::Options;
use crate::packet::Frames;
use crate::packet::record::Form;
use crate::switch::handoff::User;
use crate::switch::live_shard::LiveShard;
use crate::transport::WriteCursor;

/// What the running monitors need of a PMD that has a ring. By default it counts for itself.
#[derive(Clone, Copy, Default, PartialEq)]
pub(in crate::switch) struct Plan {
    form: Form,
    /// A bit for the slot of each monitor in forward mode. A record does not hold the header that
    /// such a monitor sends, so the PMD picks the samples itself.
    forwarding: u16,
}

impl Plan {
    /// This plan, for one more monitor too.
    pub fn with(self, options: &Options, slot: usize) -> Self {
        Self {
            form: self.form.with(options.record_form()),
            forwarding: self.forwarding | u16::from(options.forward.is_some()) << slot,
        }
    }

    pub fn uses_the_ring(self) -> bool {
        self.form != Form::default()
    }
}

/// What the registry tells a hook. A polling thread only reads it.
#[derive(Default)]
#[repr(align(128))]
pub(in crate::switch) struct HookControl {
    plan: AtomicU32,
    /// A thread may be held up for any time between reading a plan and writing its batch. So a ring
    /// stays for the life of its lane, and is counted at every cut, even when it is no longer used.
    ring: OnceLock<Arc<LaneRing>>,
}

impl HookControl {
    pub(super) fn attach(&self, ring: Arc<LaneRing>) {
        self.ring.get_or_init(|| ring);
    }

    pub(super) fn set_plan(&self, plan: Plan) {
        (self.plan).store(
            u32::from(plan.forwarding) << 16 | u32::from(plan.form.0),
            Release,
        );
    }

    #[inline(always)]
    fn plan(&self) -> Plan {
        let word = self.plan.load(Acquire);
        Plan {
            form: Form(word as u8),
            forwarding: (word >> 16) as u16,
        }
    }
}

/// Aligned so that two threads' cursors never share a cache line.
#[repr(align(128))]
pub(in crate::switch) struct Hook {
    pub slots: User<LiveShard>,
    control: Arc<HookControl>,
    cursor: WriteCursor,
}

impl Hook {
    pub fn new(slots: User<LiveShard>, control: Arc<HookControl>) -> Self {
        Self {
            slots,
            control,
            cursor: WriteCursor::default(),
        }
    }

    /// It never locks, allocates or makes a system call.
    #[inline(always)]
    pub fn observe(&mut self, frames: impl Frames, port: u32) {
        let plan = self.control.plan();
        let written = match self.control.ring.get() {
            Some(ring) if plan.uses_the_ring() => {
                ring.write(&mut self.cursor, frames, port, plan.form)
            }
            _ => 0,
        };
        if written < frames.count() {
            self.count(u32::MAX, frames, written, port);
        } else if plan.forwarding != 0 {
            self.count(plan.forwarding.into(), frames, written, port);
        }
    }

    /// Gives the shards in `slots` the frames that they will not get from the ring.
    #[inline(never)]
    fn count(&mut self, slots: u32, frames: impl Frames, written: usize, port: u32) {
        self.slots.visit_only(slots, |live| {
            let first = if live.shard.takes_records() {
                written
            } else {
                0
            };
            if first < frames.count() {
                live.observe(frames.part(first..frames.count()), port);
            }
        });
    }
}
