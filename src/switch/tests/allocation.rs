//! Nothing allocates or frees on the forwarding thread.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::hint::black_box;

use lab::{Flow, Workload};

use crate::sketch::{FastPath, QMax};
use crate::snapshot::kinds::KINDS;
use crate::switch::Switch;
use crate::switch::outbox::Daemon;
use crate::switch::thread::Thread;

thread_local! {
    static CALLS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: it passes every call to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        CALLS.set(CALLS.get() + 1);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        CALLS.set(CALLS.get() + 1);
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

pub(super) fn allocator_calls(work: impl FnOnce()) -> u64 {
    let before = CALLS.get();
    work();
    CALLS.get() - before
}

#[test]
fn the_allocator_counts() {
    assert_eq!(allocator_calls(|| drop(black_box(Box::new(1)))), 2);
}

#[test]
fn observing_never_allocates_across_epochs_and_queries() {
    [0, 1]
        .into_iter()
        .for_each(assert_observing_never_allocates);
}

fn assert_observing_never_allocates(threads: usize) {
    let mut frames: Vec<_> = Workload::zipf(20_000, 20_000, 1)
        .iter()
        .map(|it| it.0.frame(64))
        .collect();
    frames.extend([vec![0; 60], Flow::new("::1", "::2", 58, 0, 0).frame(80)]);
    let frames: Vec<_> = frames.iter().map(|frame| (&frame[..], 64)).collect();
    let kinds: Vec<_> = KINDS.iter().map(|kind| kind.name).collect();
    let every_sketch = format!(
        "--memory 24MiB --key dst --distinct src --half-life 1s --sketch {}",
        kinds.join(",")
    );
    let monitors = [
        ("sketch-a", "--memory 64KiB --epoch 10ms"),
        ("sketch-b", "--memory 64KiB --mode sampled --epsilon 0.1"),
        (
            "sketch-c",
            "--memory 64KiB --inner --filter tcp --key src/8,port",
        ),
        (
            "sketch-d",
            "--memory 64KiB --heavy-only overload --heavy-part adaptive",
        ),
        ("sketch-e", &every_sketch),
        (
            "sketch-f",
            &format!("{every_sketch} --mode sampled --epsilon 0.1"),
        ),
        ("sketch-i", "--mode forward --output-port out --epoch 10ms"),
        ("sketch-h", "--mode daemon --fast-path 64"),
        (
            "sketch-g",
            if cfg!(target_arch = "x86_64") {
                "--budget 0.1%"
            } else {
                ""
            },
        ),
    ];
    let switch = Switch::default();
    let mut lane = switch.add_lane(Thread::Pmd(0));
    let mut config = BTreeMap::from(monitors.map(|(key, text)| (key.into(), text.into())));
    config.insert("ovs-sketch-threads".into(), threads.to_string());
    assert_eq!(switch.configure(&config), [""; 0]);
    // Nothing reads the ring, so it fills and then overflows.
    switch
        .outbox
        .set_daemon(Daemon::Attached(Default::default()));
    let mut sent = 0;
    loop {
        let observe = || frames.chunks(32).for_each(|batch| lane.observe(batch, 1));
        assert_eq!(allocator_calls(observe), 0);
        sent += frames.len() as u64;
        let statuses: Vec<_> = switch
            .report()
            .into_iter()
            .map(|it| it.status.unwrap())
            .collect();
        assert_eq!(
            statuses
                .iter()
                .map(|status| status.totals.packets)
                .collect::<Vec<_>>(),
            [sent; 9]
        );
        let paths = statuses[7].totals.paths.unwrap();
        if statuses[0].epochs >= 10 && paths.normal.packets > 0 && paths.fast.packets > 0 {
            break;
        }
    }
}

#[test]
fn qmax_and_the_fast_path_never_allocate_on_update() {
    let (mut qmax, mut fastpath) = (QMax::new(100, 1.0).unwrap(), FastPath::new(100, 0).unwrap());
    let updates = || {
        for key in 0..10_000u32 {
            qmax.add(key, key.into()).unwrap();
            fastpath.update(&key, 1);
        }
    };
    assert_eq!(allocator_calls(updates), 0);
}
