//! The switch's call for each batch, from memory: how it scales, and how slow its slowest calls are.
#![allow(unsafe_code, reason = "it calls the C ABI, as the switch does")]

use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use lab::Workload;
use lab::paired::{Spread, seconds};
use ovs_sketch as _;

const BATCH: usize = 32;

#[repr(C)]
struct Frame<'a>(&'a u8, u32, u32);

#[derive(Clone, Copy)]
#[repr(transparent)]
struct Handle(*mut c_void);

// SAFETY: the header lets threads share a switch, and each lane here has one thread at a time.
unsafe impl Send for Handle {}
// SAFETY: as above.
unsafe impl Sync for Handle {}

type Text = *const c_char;

// These are as in the header. All of this file's handles come from them, and are never freed.
unsafe extern "C" {
    safe fn ovs_sketch_switch_new(switch: &mut Handle) -> c_int;
    safe fn ovs_sketch_lane_new(switch: Handle, core: c_int, lane: &mut Handle) -> c_int;
    safe fn ovs_sketch_configure(
        switch: Handle,
        keys: &Text,
        values: &Text,
        n: usize,
        counting: &mut bool,
        warnings: &mut Text,
    ) -> c_int;
    safe fn ovs_sketch_observe(
        lane: Handle,
        frames: &[Frame<'_>; BATCH],
        n: usize,
        port: u32,
    ) -> c_int;
    safe fn ovs_sketch_command(
        switch: Handle,
        argc: usize,
        argv: &[Text; 2],
        reply: &mut Text,
    ) -> c_int;
}

fn main() {
    let workload = Workload::switch();
    let bytes = Vec::from_iter(workload.iter().flat_map(|it| it.0.frame(64)));
    let frames = Vec::from_iter(bytes.chunks(64).map(|it| Frame(&it[0], 64, 64)));
    let batches = frames.as_chunks::<BATCH>().0;
    let (mut switch, mut lanes, mut text) =
        (Handle(null_mut()), [Handle(null_mut()); 2], c"".as_ptr());
    assert_eq!(ovs_sketch_switch_new(&mut switch), 0);
    for (core, lane) in (0..).zip(&mut lanes) {
        assert_eq!(ovs_sketch_lane_new(switch, core, lane), 0);
    }
    let mut counting = false;
    ovs_sketch_configure(
        switch,
        &c"sketch-all".as_ptr(),
        &c"--mode inline".as_ptr(),
        1,
        &mut counting,
        &mut text,
    );
    assert!(counting);
    let observe = |lane, batch| assert_eq!(ovs_sketch_observe(lane, batch, BATCH, 0), 0);

    let run = |lanes: &[Handle]| {
        let work = |lane| {
            batches
                .iter()
                .cycle()
                .take(100 * batches.len())
                .for_each(|it| observe(lane, it))
        };
        seconds(|| {
            std::thread::scope(|scope| {
                lanes
                    .iter()
                    .for_each(|&lane| drop(scope.spawn(move || work(lane))))
            })
        })
    };
    let ratios = (0..15).map(|_| 2.0 * run(&lanes[..1]) / run(&lanes));
    println!(
        "Two threads count {} times as much as one",
        Spread::of(ratios)
    );

    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                let words = [c"sketch/top".as_ptr(), c"--last=1s".as_ptr()];
                assert_eq!(ovs_sketch_command(switch, 2, &words, &mut c"".as_ptr()), 0);
                std::thread::sleep(Duration::from_millis(100));
            }
        });
        let round = || {
            // A batch every 6 us is the rate at which the real switch forwards this workload.
            let timed = |batch| {
                let start = Instant::now();
                observe(lanes[0], batch);
                let took = start.elapsed();
                while start.elapsed() < Duration::from_micros(6) {}
                took.as_secs_f64() * 1e9
            };
            let mut times = Vec::from_iter(batches.iter().cycle().take(350_000).map(timed));
            times.sort_by(f64::total_cmp);
            [times[times.len() / 2], times[times.len() * 999 / 1000]]
        };
        let rounds = [(); 7].map(|()| round());
        done.store(true, Relaxed);
        let [median, tail] = [0, 1].map(|at| Spread::of(rounds.map(|it| it[at])).median);
        println!(
            "A batch's 99.9th percentile is {} times its median: {tail:.0} ns against {median:.0}",
            Spread::of(rounds.map(|it| it[1] / it[0]))
        );
    });
}
