//! The counting threads themselves: starting them, their loop, and their load.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use serde::Serialize;

use super::ring::LaneRing;
use crate::switch::thread::Thread;
use crate::sys::cores::{self, Cores};
use crate::sys::cycles;

/// The thread rests between passes, so that it reads no cache line that a PMD is writing. Waking
/// costs as much as a thousand packets, so it rests as long as the rings safely allow. They hold
/// this long of 16 million packets a second, in the longest common records.
const MAX_REST: Duration = Duration::from_millis(4);
/// A shorter rest is not taken.
const MIN_REST: Duration = Duration::from_micros(200);
/// The share of a ring that it lets fill between two passes.
const WANTED_FILL: f64 = 0.1;
/// The load is that of the last such stretch.
const WINDOW: Duration = Duration::from_secs(1);
/// A switch that locks its memory pays for all of a stack.
const STACK_BYTES: usize = 512 << 10;

/// A PMD, and the ring that it writes.
#[derive(Clone)]
pub(in crate::switch) struct Assignment {
    pub pmd: Thread,
    pub ring: Arc<LaneRing>,
}

/// One counting thread in `sketch/show`.
#[derive(Serialize)]
pub(in crate::switch) struct ThreadReport {
    pub pmds: Vec<String>,
    pub cores: Cores,
    /// Since the thread started.
    pub packets: u64,
    pub cpu_seconds: f64,
    /// The share of one core that it used in the last second.
    pub load: f64,
    /// All of its cycles in the last second that had packets, for each of them.
    pub cycles_per_packet: Option<f64>,
    /// Whether it has not finished a pass for seconds.
    pub stalled: bool,
}

/// Written by the counting thread, except for `stopping`.
struct Shared {
    stopping: AtomicBool,
    started: Instant,
    /// As of the last window, which ended this long after the start.
    reported_ms: AtomicU64,
    packets: AtomicU64,
    /// The bits of floats.
    cpu_seconds: AtomicU64,
    load: AtomicU64,
    cycles_per_packet: AtomicU64,
}

struct Running {
    handle: JoinHandle<()>,
    shared: Arc<Shared>,
    assignments: Vec<Assignment>,
}

#[derive(Default)]
pub(in crate::switch) struct CountingThreads {
    running: Vec<Running>,
    cores: Cores,
    /// Those that were told to stop. Nobody waits for them until the switch is freed.
    stopping: Vec<JoinHandle<()>>,
}

impl CountingThreads {
    /// Shares the rings among `count` threads on `cores`. A thread keeps its rings for life, so any
    /// change starts new threads.
    pub fn arrange(&mut self, rings: &[Assignment], count: usize, cores: &Cores) -> io::Result<()> {
        let count = count.min(rings.len());
        let share = |first| rings.iter().skip(first).step_by(count);
        let address = |assignment: &Assignment| Arc::as_ptr(&assignment.ring);
        let has_its_share = |(first, thread): (usize, &Running)| {
            share(first)
                .map(address)
                .eq(thread.assignments.iter().map(address))
        };
        if self.running.len() == count
            && self.cores == *cores
            && self.running.iter().enumerate().all(has_its_share)
        {
            return Ok(());
        }
        self.stop();
        self.cores.clone_from(cores);
        for first in 0..count {
            let thread = Running::start(share(first).cloned().collect(), cores.clone());
            let thread = thread.inspect_err(|_| self.stop())?;
            self.running.push(thread);
        }
        Ok(())
    }

    fn stop(&mut self) {
        self.stopping.retain(|handle| !handle.is_finished());
        for thread in self.running.drain(..) {
            thread.shared.stopping.store(true, Relaxed);
            self.stopping.push(thread.handle);
        }
    }

    pub fn count(&self) -> usize {
        self.running.len()
    }

    pub fn reports(&self) -> Vec<ThreadReport> {
        let float = |bits: &AtomicU64| f64::from_bits(bits.load(Relaxed));
        let report = |Running {
                          shared,
                          assignments,
                          ..
                      }: &Running| {
            let reported = Duration::from_millis(shared.reported_ms.load(Relaxed));
            let stalled = shared.started.elapsed() > reported + 2 * WINDOW;
            ThreadReport {
                pmds: assignments.iter().map(|it| it.pmd.to_string()).collect(),
                cores: self.cores.clone(),
                packets: shared.packets.load(Relaxed),
                cpu_seconds: float(&shared.cpu_seconds),
                load: if stalled { 0.0 } else { float(&shared.load) },
                cycles_per_packet: Some(float(&shared.cycles_per_packet))
                    .filter(|&cycles| cycles > 0.0),
                stalled,
            }
        };
        self.running.iter().map(report).collect()
    }
}

impl Drop for CountingThreads {
    fn drop(&mut self) {
        self.stop();
        for handle in self.stopping.drain(..) {
            // A panic there has been printed, and there is nobody else to tell.
            let _ = handle.join();
        }
    }
}

impl Running {
    fn start(assignments: Vec<Assignment>, cores: Cores) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            stopping: AtomicBool::new(false),
            started: Instant::now(),
            reported_ms: AtomicU64::new(0),
            packets: AtomicU64::new(0),
            cpu_seconds: AtomicU64::new(0),
            load: AtomicU64::new(0),
            cycles_per_packet: AtomicU64::new(0),
        });
        let (own, rings) = (Arc::clone(&shared), assignments.clone());
        let builder = thread::Builder::new()
            .name("sketch_count".to_owned())
            .stack_size(STACK_BYTES);
        let handle = builder.spawn(move || {
            // If the cores have gone meanwhile, it shows as stalled, and takes no PMD's core.
            if cores::run_on(&cores).is_ok() {
                own.count(&rings);
            }
        })?;
        Ok(Self {
            handle,
            shared,
            assignments,
        })
    }
}

/// What a thread had done by some moment.
#[derive(Clone, Copy)]
struct Usage {
    time: Instant,
    cycles: u64,
    cpu: Duration,
    packets: u64,
}

impl Usage {
    fn now(packets: u64) -> Self {
        Self {
            time: Instant::now(),
            cycles: cycles::now().unwrap_or(0),
            cpu: cores::time_used(),
            packets,
        }
    }
}

impl Shared {
    fn count(&self, rings: &[Assignment]) {
        let (mut packets, mut window, mut last_pass) = (0, Usage::now(0), Instant::now());
        while !self.stopping.load(Relaxed) {
            let fullest = rings.iter().map(|it| it.ring.fill()).fold(0.0, f64::max);
            let (start, since_last_pass) = (Instant::now(), last_pass.elapsed());
            last_pass = start;
            let counted: u64 = rings.iter().map(|it| it.ring.count_waiting()).sum();
            packets += counted;
            if window.time.elapsed() >= WINDOW {
                let now = Usage::now(packets);
                self.report(std::mem::replace(&mut window, now), now);
            }
            let between_passes = since_last_pass.mul_f64((WANTED_FILL / fullest).min(1000.0));
            match between_passes.saturating_sub(start.elapsed()).min(MAX_REST) {
                rest if rest >= MIN_REST => thread::sleep(rest),
                // The thread that cuts has the lock.
                _ if counted == 0 => thread::sleep(MIN_REST),
                _ => {}
            }
        }
    }

    fn report(&self, before: Usage, now: Usage) {
        let load = (now.cpu - before.cpu).div_duration_f64(now.time - before.time);
        self.load.store(load.to_bits(), Relaxed);
        if let packets @ 1.. = now.packets - before.packets {
            let cycles = load * now.cycles.wrapping_sub(before.cycles) as f64 / packets as f64;
            self.cycles_per_packet.store(cycles.to_bits(), Relaxed);
        }
        self.packets.store(now.packets, Relaxed);
        self.cpu_seconds
            .store(now.cpu.as_secs_f64().to_bits(), Relaxed);
        (self.reported_ms).store((now.time - self.started).as_millis() as u64, Relaxed);
    }
}
