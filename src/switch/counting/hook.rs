//! All that a polling thread does with a batch: write it to the ring, or else count it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};

use super::ring::LaneRing;
use crate::monitor::Options;
use crate::packet::record::Form;
use crate::packet::{Event, Frames, Point};
use crate::switch::handoff::User;
use crate::switch::live_shard::LiveShard;
use crate::transport::WriteCursor;

/// What the running monitors need of a PMD that has a ring. By default it counts for itself.
#[derive(Clone, Copy, Default, PartialEq)]
pub(in crate::switch) struct Plan {
    /// One for each [`Point`].
    forms: [Form; 3],
    /// A bit for the slot of each monitor in forward mode. A record does not hold the header that
    /// such a monitor sends, so the PMD picks the samples itself.
    forwarding: u16,
}

impl Plan {
    /// This plan, for one more monitor too.
    pub fn with(mut self, options: &Options, slot: usize) -> Self {
        let form = &mut self.forms[options.scope.at as usize];
        *form = form.with(options.record_form());
        self.forwarding |= u16::from(options.forward.is_some()) << slot;
        self
    }

    pub fn uses_the_ring(self) -> bool {
        self.forms != [Form::default(); 3]
    }
}

/// What the registry tells a hook. A polling thread only reads it.
#[derive(Default)]
#[repr(align(128))]
pub(in crate::switch) struct HookControl {
    plan: AtomicU64,
    /// A thread may be held up for any time between reading a plan and writing its batch. So a ring
    /// stays for the life of its lane, and is counted at every cut, even when it is no longer used.
    ring: OnceLock<Arc<LaneRing>>,
}

impl HookControl {
    pub(super) fn attach(&self, ring: Arc<LaneRing>) {
        self.ring.get_or_init(|| ring);
    }

    pub(super) fn set_plan(&self, plan: Plan) {
        let [receive, drop, upcall] = plan.forms.map(|form| form.0);
        let forms = u32::from_le_bytes([receive, drop, upcall, 0]);
        (self.plan).store(u64::from(plan.forwarding) << 32 | u64::from(forms), Release);
    }

    /// The form of the records at this point, and the plan's slots in forward mode.
    #[inline(always)]
    fn plan_at(&self, point: Point) -> (Form, u16) {
        let word = self.plan.load(Acquire);
        (
            Form((word >> (8 * point as u32)) as u8),
            (word >> 32) as u16,
        )
    }
}

/// Aligned so that two threads' cursors never share a cache line.
#[repr(align(128))]
pub(in crate::switch) struct Hook {
    pub slots: User<LiveShard>,
    control: Arc<HookControl>,
    cursor: WriteCursor,
    is_a_pmds: bool,
}

impl Hook {
    pub fn new(slots: User<LiveShard>, control: Arc<HookControl>, is_a_pmds: bool) -> Self {
        Self {
            slots,
            control,
            cursor: WriteCursor::default(),
            is_a_pmds,
        }
    }

    /// It never locks, allocates or makes a system call.
    #[inline(always)]
    pub fn observe(&mut self, frames: impl Frames, port: u32) {
        let (form, forwarding) = self.control.plan_at(Point::Receive);
        let written = self.write(frames, port, None, form);
        if written < frames.count() {
            self.count(u32::MAX, frames, written, port);
        } else if forwarding != 0 {
            self.count(forwarding.into(), frames, written, port);
        }
    }

    /// The same for frames that were dropped, or that missed the flow table.
    #[inline(always)]
    pub fn observe_event(&mut self, frames: impl Frames, event: &Event) {
        let (form, _) = self.control.plan_at(event.at);
        let written = self.write(frames, event.site.port, Some(event), form);
        if written < frames.count() {
            self.count_event(frames.part(written..frames.count()), event);
        }
    }

    /// Returns how many of the frames went into the ring.
    #[inline(always)]
    fn write(
        &mut self,
        frames: impl Frames,
        port: u32,
        event: Option<&Event>,
        form: Form,
    ) -> usize {
        match self.control.ring.get() {
            Some(ring) if form != Form::default() => {
                ring.write(&mut self.cursor, frames, port, event, form)
            }
            _ => 0,
        }
    }

    #[inline(never)]
    fn count_event(&mut self, frames: impl Frames, event: &Event) {
        self.slots.visit_only(u32::MAX, |live| {
            if live.shard.point() == event.at {
                live.observe_event(frames, event, self.is_a_pmds);
            }
        });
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
            if first < frames.count() && live.shard.point().is_receive() {
                live.observe(frames.part(first..frames.count()), port);
            }
        });
    }
}
