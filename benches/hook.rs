//! The switch's call for each batch, from memory: how it scales, and how slow its slowest calls are.
//!
//! `scripts/bench hook OTHER/libovs_sketch.a` names a build to compare with. Without one, this
//! build is compared with itself.
#![allow(unsafe_code, reason = "it calls the C ABI, as the switch does")]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::null_mut;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use lab::Workload;
use lab::library::Library;
use lab::paired::{Spread, seconds};
use rustix::thread::{CpuSet, sched_setaffinity};

const BATCH: usize = 32;
const ROUNDS: usize = 21;
/// A batch this often is the rate at which a real switch forwards the workload.
const PACE: Duration = Duration::from_micros(6);
/// About two epochs at that pace.
const PACED_BATCHES: usize = 350_000;

#[repr(C)]
struct Frame<'a>(&'a u8, u32, u32);

type Batch<'a> = [Frame<'a>; BATCH];

#[derive(Clone, Copy)]
#[repr(transparent)]
struct Handle(*mut c_void);

// SAFETY: the header lets threads share a switch, and each lane here has one thread at a time.
unsafe impl Send for Handle {}
// SAFETY: as above.
unsafe impl Sync for Handle {}

type Text = *const c_char;

/// One build's functions, as in the header. All of this file's handles come from them.
struct Functions {
    switch_new: extern "C" fn(&mut Handle) -> c_int,
    switch_free: extern "C" fn(Handle),
    lane_new: extern "C" fn(Handle, c_int, &mut Handle) -> c_int,
    lane_free: extern "C" fn(Handle),
    configure: extern "C" fn(Handle, &[Text; 2], &[Text; 2], usize, &mut bool, &mut Text) -> c_int,
    observe: extern "C" fn(Handle, &Batch<'_>, usize, u32) -> c_int,
    command: extern "C" fn(Handle, usize, &[Text; 2], &mut Text) -> c_int,
}

impl Functions {
    fn of(library: &Library) -> Self {
        // SAFETY: the fields have the header's types.
        unsafe {
            Self {
                switch_new: library.function(c"ovs_sketch_switch_new"),
                switch_free: library.function(c"ovs_sketch_switch_free"),
                lane_new: library.function(c"ovs_sketch_lane_new"),
                lane_free: library.function(c"ovs_sketch_lane_free"),
                configure: library.function(c"ovs_sketch_configure"),
                observe: library.function(c"ovs_sketch_observe"),
                command: library.function(c"ovs_sketch_command"),
            }
        }
    }
}

/// A switch with the default monitor.
struct Switch<'a> {
    functions: &'a Functions,
    handle: Handle,
    lanes: Vec<Handle>,
}

impl<'a> Switch<'a> {
    fn new(functions: &'a Functions, cores: &[c_int], counting_threads: &CStr) -> Self {
        let mut handle = Handle(null_mut());
        assert_eq!((functions.switch_new)(&mut handle), 0);
        let mut lanes = vec![Handle(null_mut()); cores.len()];
        for (&core, lane) in cores.iter().zip(&mut lanes) {
            assert_eq!((functions.lane_new)(handle, core, lane), 0);
        }
        let keys = [c"sketch-all", c"ovs-sketch-threads"].map(CStr::as_ptr);
        let values = [c"--mode inline", counting_threads].map(CStr::as_ptr);
        let mut counting = false;
        (functions.configure)(handle, &keys, &values, 2, &mut counting, &mut c"".as_ptr());
        assert!(counting);
        Self {
            functions,
            handle,
            lanes,
        }
    }

    fn observe(&self, lane: Handle, batch: &Batch<'_>) {
        assert_eq!((self.functions.observe)(lane, batch, BATCH, 0), 0);
    }

    /// The seconds that this many lanes take, each on a thread that does nothing else.
    fn at_full_speed(&self, lanes: usize, batches: &[Batch<'_>]) -> f64 {
        let work = |lane| {
            let all = batches.iter().cycle().take(100 * batches.len());
            all.for_each(|batch| self.observe(lane, batch));
        };
        seconds(|| {
            std::thread::scope(|scope| {
                for &lane in &self.lanes[..lanes] {
                    scope.spawn(move || work(lane));
                }
            })
        })
    }

    /// The median and the 99.9th percentile of a batch's nanoseconds, with ten queries a second.
    fn at_a_switchs_pace(&self, batches: &[Batch<'_>]) -> [f64; 2] {
        let timed = |batch| {
            let start = Instant::now();
            self.observe(self.lanes[0], batch);
            let took = start.elapsed();
            while start.elapsed() < PACE {}
            took.as_secs_f64() * 1e9
        };
        let done = AtomicBool::new(false);
        let mut times = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    let words = [c"sketch/top".as_ptr(), c"--last=1s".as_ptr()];
                    let status =
                        (self.functions.command)(self.handle, 2, &words, &mut c"".as_ptr());
                    assert_eq!(status, 0);
                    std::thread::sleep(Duration::from_millis(100));
                }
            });
            let pmd = scope.spawn(|| {
                run_on(1);
                Vec::from_iter(batches.iter().cycle().take(PACED_BATCHES).map(timed))
            });
            let times = pmd.join();
            done.store(true, Relaxed);
            times.unwrap()
        });
        times.sort_by(f64::total_cmp);
        [times[times.len() / 2], times[times.len() * 999 / 1000]]
    }
}

impl Drop for Switch<'_> {
    fn drop(&mut self) {
        self.lanes
            .iter()
            .for_each(|&lane| (self.functions.lane_free)(lane));
        (self.functions.switch_free)(self.handle);
    }
}

/// Confines this thread, and those that it starts.
fn run_on(core: usize) {
    let mut cores = CpuSet::new();
    cores.set(core);
    sched_setaffinity(None, &cores).unwrap();
}

fn main() {
    let builds = Library::ours_and_other().map(|library| Functions::of(&library));
    let bytes = Vec::from_iter(Workload::switch().iter().flat_map(|it| it.0.frame(64)));
    let frames = Vec::from_iter(bytes.chunks(64).map(|it| Frame(&it[0], 64, 64)));
    let batches = frames.as_chunks::<BATCH>().0;

    let [ours, other] = builds.each_ref().map(|it| Switch::new(it, &[0, 1], c"0"));
    let rounds = [(); ROUNDS].map(|()| {
        [(&ours, 1), (&ours, 2), (&other, 1)].map(|(it, lanes)| it.at_full_speed(lanes, batches))
    });
    println!(
        "With no counting thread, it is {} times as fast as the other build.\n\
         Two threads count {} times as much as one.",
        Spread::of(rounds.map(|[one, _, other]| other / one)),
        Spread::of(rounds.map(|[one, two, _]| 2.0 * one / two)),
    );
    drop((ours, other));

    run_on(0);
    let paced = |build| Switch::new(build, &[1], c"1").at_a_switchs_pace(batches);
    let rounds = [(); ROUNDS].map(|()| builds.each_ref().map(paced));
    for (at, name) in ["median", "99.9th percentile"].into_iter().enumerate() {
        let [ours, other] = [0, 1].map(|build| Spread::of(rounds.map(|it| it[build][at])).median);
        println!(
            "With one, a batch's {name} is {} of the other build's: {ours:.0} ns against {other:.0}",
            Spread::of(rounds.map(|[ours, other]| ours[at] / other[at]))
        );
    }
}
