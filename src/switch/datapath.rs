//! What all monitors of a switch share: the lanes, the counting threads, and the ways out.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::{Arc, Mutex};

use super::counting::{
    Assignment, CountingThreads, Hook, HookControl, LaneRing, Plan, RingControl,
};
use super::forward::Forwarder;
use super::handoff;
use super::kernel::KernelDatapath;
use super::lane::{LaneControl, Slots};
use super::outbox::Outbox;
use super::settings::{Placement, Settings};
use super::thread::Thread;
use crate::monitor::{Directories, Options};
use crate::packet::port_id;
use crate::snapshot::{Header, Pitfalls};
use crate::sys::{lock, numa};

#[derive(Default)]
pub(super) struct Datapath {
    pub lanes: BTreeMap<u64, LaneControl>,
    last_lane: u64,
    pub settings: Settings,
    pub counting: CountingThreads,
    /// Why the PMDs count for themselves, against the settings.
    pub counting_failure: Option<String>,
    /// Whether the switch reports drops and upcalls.
    pub has_events: bool,
    /// A bit for each point at which a monitor runs, by its place in their list.
    pub points: Arc<AtomicU32>,
    /// Set if the monitors run in the daemon.
    pub kernel: Option<Arc<dyn KernelDatapath>>,
    pub port_names: BTreeMap<u32, String>,
    pub directories: Arc<Mutex<Directories>>,
    pub outbox: Arc<Outbox>,
    pub forwarder: Arc<Forwarder>,
}

impl Datapath {
    /// The two ends of a polling thread's lane. The caller adds it to `lanes`.
    pub fn new_lane(&mut self, thread: Thread) -> (LaneControl, Hook) {
        let ((user, owner), hook) = (handoff::new(), Arc::<HookControl>::default());
        self.last_lane += 1;
        let lane = LaneControl {
            id: self.last_lane,
            thread,
            node: thread.core().and_then(numa::node_of),
            slots: Slots::Direct {
                owner,
                hook: Arc::clone(&hook),
                ring_lane: None,
            },
        };
        (lane, Hook::new(user, hook, thread != Thread::Main))
    }

    /// Gives a PMD that has none a ring, and returns the lane behind it, if there is such a PMD.
    pub fn new_ring_lane(&mut self) -> Result<Option<LaneControl>, &'static str> {
        for lane in self.lanes.values_mut().filter(|lane| lane.is_on_a_pmd()) {
            if let Slots::Direct {
                hook,
                ring_lane: ring_lane @ None,
                ..
            } = &mut lane.slots
            {
                let ring = numa::on_node(lane.node, LaneRing::new).ok_or("no memory for a ring")?;
                self.last_lane += 1;
                *ring_lane = Some(self.last_lane);
                return Ok(Some(LaneControl {
                    id: self.last_lane,
                    thread: lane.thread,
                    node: lane.node,
                    slots: Slots::Ring(Box::new(RingControl::new(
                        Arc::clone(hook),
                        Arc::new(ring),
                    ))),
                }));
            }
        }
        Ok(None)
    }

    pub fn pitfalls(&self, options: &Options) -> Pitfalls {
        let directory = lock(&self.directories).newest();
        directory.pitfalls(options, &self.port_names)
    }

    /// Adds what the kernel datapath may not have counted exactly once in that time.
    pub fn add_kernel_pitfalls(&self, header: &mut Header, time_ns: Range<u64>) {
        if let Some(kernel) = &self.kernel {
            kernel.add_pitfalls(&mut header.pitfalls, time_ns);
            header.pitfalls.tunnels_encrypted &= header.scope.inner || header.scope.tenants;
        }
    }

    /// What `sketch/show` says about a monitor's options.
    pub fn warnings_about(&self, options: &Options) -> Vec<String> {
        let filter = &options.scope.filter;
        let is_unknown = |name| !self.port_names.contains_key(&port_id(name));
        let hint = filter
            .hint_on_port()
            .filter(|_| filter.port_name().is_some_and(is_unknown));
        self.pitfalls(options)
            .notes()
            .into_iter()
            .chain(hint)
            .collect()
    }

    /// The threads that poll ports, in order.
    pub fn polling_threads(&self) -> Vec<Thread> {
        let direct = self.lanes.values().filter(|lane| lane.ring().is_none());
        let mut threads = Vec::from_iter(direct.map(|lane| lane.thread));
        threads.sort();
        threads
    }

    pub fn rings(&self) -> impl Iterator<Item = &RingControl> {
        self.lanes.values().filter_map(LaneControl::ring)
    }

    fn rings_mut(&mut self) -> impl Iterator<Item = &mut RingControl> {
        self.lanes
            .values_mut()
            .filter_map(|lane| match &mut lane.slots {
                Slots::Ring(ring) => Some(&mut **ring),
                Slots::Direct { .. } => None,
            })
    }

    pub fn placement(&self) -> Placement {
        let cores = self.polling_threads().into_iter().filter_map(Thread::core);
        self.settings.placement(&Vec::from_iter(cores))
    }

    /// Makes the records long enough for a monitor that is about to start.
    pub fn prepare_for(&mut self, options: &Options, slot: usize) {
        for ring in self.rings_mut().filter(|ring| ring.plan().uses_the_ring()) {
            ring.set_plan(ring.plan().with(options, slot));
        }
    }

    /// Starts or stops counting threads, and tells the PMDs what to write for them.
    pub fn follow(&mut self, plan: Plan) {
        let assignment = |lane: &LaneControl| {
            Some(Assignment {
                pmd: lane.thread,
                ring: Arc::clone(&lane.ring()?.ring),
            })
        };
        let rings = Vec::from_iter(self.lanes.values().filter_map(assignment));
        let Placement { threads, cores, .. } = self.placement();
        let threads = if plan.uses_the_ring() { threads } else { 0 };
        if let Err(error) = self.counting.arrange(&rings, threads, &cores) {
            self.counting_failure = Some(format!("cannot start a thread: {error}"));
        }
        let plan = if self.counting.count() > 0 {
            plan
        } else {
            Plan::default()
        };
        self.rings_mut().for_each(|ring| ring.set_plan(plan));
    }
}
