//! A shard as a polling or counting thread holds it: timed, and with its panics caught.

use std::any::Any;
use std::hash::{BuildHasher, RandomState};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::budget::Governor;
use crate::monitor::{Options, Shard};
use crate::packet::record::RecordBatch;
use crate::packet::{Event, Frames, Link};
use crate::snapshot::kinds::Input;
use crate::sys::clock::Clock;
use crate::sys::cycles::Meter;

pub(super) struct LiveShard {
    pub shard: Shard,
    pub cost: Meter,
    /// That of the thread that has the shard, if the monitor has a budget.
    governor: Option<Arc<Governor>>,
    /// Present if a sketch needs the time. It is set anew whenever the shard is swapped in.
    clock: Option<Clock>,
    /// Set when counting panicked. The shard is then left alone until it is swapped out.
    pub panic: Option<Box<dyn Any + Send>>,
}

impl LiveShard {
    pub fn new(options: &Options) -> Result<Box<Self>, String> {
        let shard = Shard::for_switch(options, RandomState::new().hash_one(0));
        let shard = shard.map_err(|error| error.to_string())?;
        Ok(Box::new(Self {
            shard,
            cost: Meter::default(),
            governor: None,
            clock: options.has_input(Input::Times).then(Clock::set).flatten(),
            panic: None,
        }))
    }

    /// Readies the shard for the thread that it is about to be swapped into.
    pub fn prepare(&mut self, governor: Option<Arc<Governor>>) {
        self.governor = governor;
        self.clock = self.clock.and_then(|_| Clock::set());
    }

    #[inline(always)]
    pub fn observe(&mut self, frames: impl Frames, port: u32) {
        self.guard(|live| live.count(frames, port));
    }

    #[inline(always)]
    pub fn observe_event(&mut self, frames: impl Frames, event: &Event, is_on_a_pmd: bool) {
        self.guard(|live| {
            super::faults::inject(live.shard.options(), "hook");
            let start = live.cost.start(false);
            if let Some(clock) = &live.clock {
                live.shard.set_time(clock.now_ns());
            }
            live.shard.observe_event(frames, event, is_on_a_pmd);
            live.shard.ease_in();
            if let Some(start) = start {
                live.cost.stop(start, frames.count());
            }
        });
    }

    /// Counts batches from a ring.
    pub fn observe_records<'a>(&mut self, batches: impl Iterator<Item = RecordBatch<'a>>) {
        let clock = self.clock;
        self.count_with(|shard| {
            for batch in batches {
                if let Some((clock, cycles)) = clock.zip(batch.cycles) {
                    shard.set_time(clock.ns_at(cycles));
                }
                shard.observe_records(&batch);
            }
            shard.end_visit();
        });
    }

    /// For a thread that does not forward, and so can afford to time every call.
    #[inline(always)]
    pub fn count_with(&mut self, count: impl FnOnce(&mut Shard)) {
        self.guard(|live| {
            super::faults::inject(live.shard.options(), "hook");
            let (start, before) = (live.cost.start(true), live.shard.packets());
            count(&mut live.shard);
            if let Some(start) = start {
                live.cost
                    .stop(start, (live.shard.packets() - before) as usize);
            }
        });
    }

    #[inline(always)]
    fn guard(&mut self, work: impl FnOnce(&mut Self)) {
        if self.panic.is_none()
            && let Err(panic) = catch_unwind(AssertUnwindSafe(|| work(self)))
        {
            self.panic = Some(panic);
        }
    }

    #[inline(always)]
    fn count(&mut self, frames: impl Frames, port: u32) {
        super::faults::inject(self.shard.options(), "hook");
        let start = self.cost.start(self.governor.is_some());
        if let (Some(governor), Some(start)) = (&self.governor, start) {
            self.shard.throttle(governor.rate_at(start));
        }
        if let Some(clock) = &self.clock {
            self.shard.set_time(clock.now_ns());
        }
        self.shard.observe(frames, Link::Ethernet, port);
        self.shard.ease_in();
        if let Some(start) = start {
            let cycles = self.cost.stop(start, frames.count());
            (self.governor.iter()).for_each(|governor| governor.charge(cycles, frames.count()));
        }
    }
}
