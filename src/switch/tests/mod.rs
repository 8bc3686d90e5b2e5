//! The registry on a clock that the test sets.

mod adaptivity;
mod allocation;
mod counting_threads;
mod events;
mod kernel;
mod memory_limit;
mod shard_swap;
mod tenants;

use std::collections::BTreeMap;

use lab::{Flow, Workload};

use super::counting::Hook;
use super::epochs::Window;
use super::handoff::SLOTS;
use super::registry::MonitorRegistry;
use super::{Switch, Thread};
use crate::packet::Frame;
use crate::snapshot::kinds::FlowSizes;
use crate::snapshot::{Measure, Snapshot};

const SECOND: u64 = 1_000_000_000;
const START: u64 = 1000 * SECOND;
const ALL: Window = Window::Last(u64::MAX);

fn configure(
    registry: &mut MonitorRegistry,
    monitors: &[(&str, &str)],
    now_ns: u64,
) -> Vec<String> {
    registry.configure(&BTreeMap::from_iter(monitors.iter().copied()), now_ns)
}

fn started(options: &str) -> (MonitorRegistry, Hook) {
    let mut registry = MonitorRegistry::default();
    let (_, lane) = registry.add_lane(Thread::Pmd(1), START);
    assert!(configure(&mut registry, &[("m", options)], START).is_empty());
    (registry, lane)
}

fn send(lane: &mut Hook, packets: usize) {
    let frame = Flow::new("10.0.0.1", "10.0.0.2", 17, 1, 2).frame(60);
    lane.observe(&vec![(&frame[..], 60); packets][..], 0);
}

fn read(registry: &mut MonitorRegistry, window: Window, now_ns: u64) -> Snapshot {
    registry.read("m", window, now_ns).unwrap().merge().unwrap()
}

fn sizes(snapshot: &Snapshot) -> &dyn FlowSizes {
    snapshot.sketches[0].contents.flows().unwrap()
}

fn packets(registry: &mut MonitorRegistry, window: Window, now_ns: u64) -> u64 {
    read(registry, window, now_ns).header.counts.total.packets
}

#[test]
fn epochs_follow_the_wall_clock_and_the_history_is_bounded() {
    let (mut registry, mut lane) = started("--history 3 --memory 64KiB");
    let error = registry
        .read("m", Window::LastEpoch(None), START)
        .err()
        .unwrap();
    assert!(error.contains("--last 1s"), "{error}");
    for second in 1..=5 {
        send(&mut lane, 1 << second);
        registry.tick(START + second * SECOND);
    }
    send(&mut lane, 1);
    let now = START + 5 * SECOND + SECOND / 2;
    let last = |ms: u64| Window::Last(ms * 1_000_000);
    assert_eq!(packets(&mut registry, Window::LastEpoch(None), now), 32);
    assert_eq!(packets(&mut registry, last(400), now), 1);
    assert_eq!(packets(&mut registry, last(2000), now), 1 + 32 + 16);
    assert!(!registry.read("m", last(3500), now).unwrap().cut_short);
    assert!(registry.read("m", last(3600), now).unwrap().cut_short);
    assert_eq!(packets(&mut registry, ALL, now), 1 + 32 + 16 + 8);

    // Asking about the running epoch took nothing out of it.
    send(&mut lane, 2);
    let epoch = read(&mut registry, Window::LastEpoch(None), START + 6 * SECOND).header;
    assert_eq!(
        (epoch.counts.total.packets, epoch.identity.epoch),
        (3, 1005)
    );
    assert_eq!(
        (epoch.start_ns, epoch.end_ns),
        (START + 5 * SECOND, START + 6 * SECOND)
    );
}

#[test]
fn a_stepped_clock_loses_nothing_and_missed_epochs_are_counted() {
    let (mut registry, mut lane) = started("--memory 64KiB");
    for now in [
        START + 4 * SECOND,
        START - 100 * SECOND,
        START - 99 * SECOND,
    ] {
        send(&mut lane, 5);
        assert_eq!(packets(&mut registry, Window::LastEpoch(None), now), 5);
    }
    let status = registry
        .report(START - 99 * SECOND)
        .remove(0)
        .status
        .unwrap();
    assert_eq!((status.totals.packets, status.missed_epochs), (15, 3));
}

#[test]
fn a_flow_seen_by_two_threads_has_one_row_and_a_retired_thread_keeps_its_counts() {
    let (mut registry, mut first) = started("--memory 64KiB");
    let (id, mut second) = registry.add_lane(Thread::Pmd(2), START);
    send(&mut first, 3);
    send(&mut second, 4);
    registry.remove_lane(id, START + 1);
    let now = START + SECOND;
    let epoch = read(&mut registry, Window::LastEpoch(None), now);
    let rows: Vec<_> = sizes(&epoch).named(Measure::Packets).collect();
    assert_eq!((rows.len(), rows[0].1.lower), (1, 7));
    assert_eq!(
        packets(&mut registry, Window::LastEpoch(Some(Thread::Pmd(2))), now),
        4
    );
    assert!(
        registry
            .read("m", Window::LastEpoch(Some(Thread::Pmd(9))), now)
            .is_err()
    );
}

#[test]
fn the_history_outlives_the_last_thread() {
    let (mut registry, mut lane) = started("--memory 64KiB");
    send(&mut lane, 3);
    registry.remove_lane(1, START + 1);
    registry.tick(START + SECOND);
    assert_eq!(packets(&mut registry, ALL, START + 2 * SECOND), 3);
}

#[test]
fn sampling_restarts_with_each_epoch() {
    const PERIOD: usize = 117_361;
    let (mut registry, mut lane) = started("--mode sampled --memory 64KiB");
    for (second, packets) in (1..).zip([PERIOD, 3 * PERIOD, PERIOD]) {
        send(&mut lane, packets);
        let now = START + second * SECOND;
        let counts = read(&mut registry, Window::LastEpoch(None), now)
            .header
            .counts;
        assert_eq!(counts.total.packets, packets as u64);
        assert_eq!(counts.is_sampled(), packets > PERIOD);
    }
}

#[test]
fn a_change_keeps_the_history_only_if_it_would_merge() {
    let (mut registry, mut lane) = started("--memory 64KiB");
    send(&mut lane, 3);
    configure(
        &mut registry,
        &[("m", "--memory 1MiB --epoch 5s")],
        START + 1,
    );
    send(&mut lane, 4);
    assert_eq!(packets(&mut registry, ALL, START + 2), 7);
    configure(
        &mut registry,
        &[("m", "--memory 64KiB --key src")],
        START + 3,
    );
    assert_eq!(packets(&mut registry, ALL, START + 4), 0);
}

#[test]
fn a_monitor_past_the_limit_waits_for_a_slot() {
    let names: Vec<String> = (0..=SLOTS).map(|number| format!("{number:02}")).collect();
    let monitors: Vec<_> = names
        .iter()
        .map(|name| (name.as_str(), "--memory 4KiB"))
        .collect();
    let (mut registry, _lane) = started("--memory 4KiB");
    let refusals = configure(&mut registry, &monitors, START);
    assert_eq!(refusals, ["monitor \"16\": at most 16 monitors can run"]);
    assert!(configure(&mut registry, &monitors[1..], START).is_empty());
    assert_eq!(registry.monitors().count(), SLOTS);
}

#[test]
fn a_panic_while_counting_disables_that_monitor_alone() {
    /// Panics in the first monitor that reads it.
    struct Faulty(std::cell::Cell<bool>);

    impl Frame for Faulty {
        fn bytes(&self) -> &[u8] {
            assert!(self.0.replace(true), "on purpose");
            &[]
        }

        fn length(&self) -> u32 {
            60
        }
    }

    let (mut registry, mut lane) = started("--memory 4KiB");
    configure(
        &mut registry,
        &[("m", "--memory 4KiB"), ("n", "--memory 4KiB")],
        START,
    );
    let frames = [Faulty(false.into())];
    lane.observe(&frames[..], 0);
    send(&mut lane, 2);
    let reports = registry.report(START + 1);
    assert!(!reports[0].running && reports[0].error.as_ref().unwrap().contains("on purpose"));
    assert_eq!(reports[1].status.as_ref().unwrap().totals.packets, 3);
    assert!(registry.read("m", ALL, START + 2).is_err());
}

#[test]
fn a_panic_in_a_query_disables_that_monitor_alone() {
    let switch = Switch::default();
    let _lane = switch.add_lane(Thread::Main);
    switch.configure(
        &["sketch-m", "sketch-n"]
            .map(|it| (it.into(), "--memory 4KiB".into()))
            .into(),
    );
    let outcome: Result<(), _> = switch.query(Some("m"), None, ALL, |_| panic!("on purpose"));
    assert!(outcome.unwrap_err().contains("on purpose"));
    assert_eq!(
        Vec::from_iter(switch.report().iter().map(|it| it.running)),
        [false, true]
    );
}

#[test]
fn memory_does_not_grow_with_the_number_of_flows() {
    let (mut registry, mut lane) = started("--memory 256KiB --history 4");
    let frames: Vec<_> = Workload::flood()
        .iter()
        .map(|(flow, _)| flow.frame(60))
        .collect();
    let frames: Vec<_> = frames.iter().map(|frame| (&frame[..], 60)).collect();
    for second in 1..=6 {
        lane.observe(&frames[..], 0);
        registry.tick(START + second * SECOND);
    }
    let status = registry
        .report(START + 6 * SECOND)
        .remove(0)
        .status
        .unwrap();
    assert!(status.table_bytes <= 2 * (256 << 10));
    // Four compacted epochs, and the newest again in full.
    assert!(status.history_bytes <= 4 * (256 << 10) / 10 + (256 << 10));
    assert_eq!(status.compacted_epochs, 6);
    let all = read(&mut registry, ALL, START + 6 * SECOND);
    let outline = sizes(&all).outline(Measure::Packets, &all.header.counts);
    assert_eq!(outline.total, 4 * 200_000);
}
