//! Swapping the shards behind a ring, also while its counting thread does not run.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::hook::{HookControl, Plan};
use super::ring::{Intake, LaneRing, RingReader};
use crate::sketch::Traffic;
use crate::switch::handoff::SLOTS;
use crate::switch::live_shard::LiveShard;

/// A counting thread that keeps the lock for this long is stalled. One that was only preempted,
/// often by the very thread that cuts, lets go within milliseconds.
const STALLED_AFTER: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_micros(50);

/// A swap that could not be made.
pub(in crate::switch) struct Stalled {
    /// The shard that was to go in.
    pub unused: Option<Box<LiveShard>>,
    /// All that the shard which was to come out holds, with its share of the ring.
    pub held: Traffic,
}

pub(in crate::switch) struct RingControl {
    pub ring: Arc<LaneRing>,
    hook: Arc<HookControl>,
    plan: Plan,
    /// That of the shard in each slot, if that shard's monitor still runs.
    intakes: [Option<Intake>; SLOTS],
    /// A bit for each slot whose last swap could not be made. While there is any, the PMD counts
    /// for itself.
    unsettled: u32,
    /// How far the counting thread had got when it was found stalled.
    stalled_at: Option<u64>,
}

/// Where in the ring, and when, a cut began.
#[derive(Clone, Copy)]
pub(in crate::switch) struct CutPoint {
    position: u64,
    time: Instant,
}

impl RingControl {
    /// The PMD uses the ring once a plan says so.
    pub fn new(hook: Arc<HookControl>, ring: Arc<LaneRing>) -> Self {
        hook.attach(Arc::clone(&ring));
        Self {
            ring,
            hook,
            plan: Plan::default(),
            intakes: Default::default(),
            unsettled: 0,
            stalled_at: None,
        }
    }

    pub fn plan(&self) -> Plan {
        self.plan
    }

    pub fn set_plan(&mut self, plan: Plan) {
        self.plan = plan;
        self.hook.set_plan(if self.unsettled == 0 {
            plan
        } else {
            Plan::default()
        });
    }

    pub fn is_unsettled(&self, slot: usize) -> bool {
        self.unsettled >> slot & 1 != 0
    }

    pub fn is_stalled(&self) -> bool {
        self.unsettled != 0
    }

    /// Marks the last record of an epoch, and asks the counting thread to stop there.
    pub fn begin_cut(&self) -> CutPoint {
        self.ring.is_wanted.store(true, Relaxed);
        CutPoint {
            position: self.ring.head(),
            time: Instant::now(),
        }
    }

    /// Counts the ring up to `cut`, puts `new` in `slot`, and returns what was there.
    ///
    /// A stalled counting thread keeps its shards, but their totals are still known. The caller
    /// then books those without detail, and tries again later. If the monitor in the slot `ends`,
    /// its shard is dropped whenever the thread lets go of it.
    pub fn swap(
        &mut self,
        cut: CutPoint,
        slot: usize,
        new: Option<Box<LiveShard>>,
        ends: bool,
    ) -> Result<Option<Box<LiveShard>>, Stalled> {
        let ring = Arc::clone(&self.ring);
        self.unsettled &= !(1 << slot);
        let outcome = loop {
            if new.is_none() && self.intakes[slot].is_none() {
                break Ok(None);
            } else if let Some(mut reader) = ring.try_lock() {
                break Ok(self.swap_locked(&mut reader, cut, slot, new));
            }
            let is_still_stalled = self.stalled_at.is_some() && self.stalled_at == ring.progress();
            if is_still_stalled || cut.time.elapsed() > STALLED_AFTER {
                self.hook.set_plan(Plan::default());
                self.stalled_at = ring.progress();
                let held = match &self.intakes[slot] {
                    Some(intake) => ring.total_without_lock(slot, intake),
                    None => Some(Traffic::default()),
                };
                if let Some(held) = held {
                    self.unsettled |= u32::from(new.is_some()) << slot;
                    self.intakes[slot].take_if(|_| ends);
                    break Err(Stalled { unused: new, held });
                }
            }
            sleep(RETRY);
        };
        ring.is_wanted.store(false, Relaxed);
        self.set_plan(self.plan);
        outcome
    }

    fn swap_locked(
        &mut self,
        reader: &mut RingReader,
        cut: CutPoint,
        slot: usize,
        new: Option<Box<LiveShard>>,
    ) -> Option<Box<LiveShard>> {
        self.stalled_at = None;
        for (shard, intake) in reader.shards.iter_mut().zip(&self.intakes) {
            shard.take_if(|_| intake.is_none());
        }
        self.ring.count_up_to(reader, cut.position);
        self.intakes[slot] = new.as_ref().map(|live| Intake {
            point: live.shard.point(),
            transit: live.shard.transit().into(),
        });
        let old = std::mem::replace(&mut reader.shards[slot], new);
        self.ring.renew_checkpoints(reader);
        old
    }
}
