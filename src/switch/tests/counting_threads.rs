//! Counting behind a ring. Holding the ring's lock stands for a counting thread that has stopped.

use std::sync::Arc;

use super::*;
use crate::packet::port_id;
use crate::switch::counting::LaneRing;
use crate::switch::epochs::Status;

/// No machine has this core, so the counting thread may run anywhere.
const PMD: Thread = Thread::Pmd(5000);
/// More plain IPv4 packets than a ring holds.
const FLOOD: usize = 300_000;

pub(super) fn with_threads(threads: usize, monitors: &[(&str, &str)]) -> (MonitorRegistry, Hook) {
    let mut registry = MonitorRegistry::default();
    registry.datapath.settings.threads = Some(threads);
    registry.datapath.has_events = true;
    let (_, hook) = registry.add_lane(PMD, START);
    assert_eq!(configure(&mut registry, monitors, START), [""; 0]);
    assert_eq!(registry.datapath.counting.count(), threads);
    (registry, hook)
}

pub(super) fn ring(registry: &MonitorRegistry) -> Arc<LaneRing> {
    Arc::clone(&registry.datapath.rings().next().unwrap().ring)
}

pub(super) fn stall(ring: &LaneRing) -> impl Sized {
    std::iter::repeat_with(|| ring.try_lock()).flatten().next()
}

pub(super) fn status(registry: &mut MonitorRegistry, now_ns: u64) -> Status {
    registry.report(now_ns).remove(0).status.unwrap()
}

/// The total, the packets of the one flow that were counted by name, and those without detail.
fn accounts(snapshot: &Snapshot) -> [u64; 3] {
    let counts = snapshot.header.counts;
    let named = sizes(snapshot)
        .named(Measure::Packets)
        .map(|row| row.1.lower);
    assert_eq!(counts.total.bytes, 60 * counts.total.packets);
    [
        counts.total.packets,
        named.sum(),
        counts.lost_at_most(Measure::Packets),
    ]
}

#[test]
fn every_kind_of_monitor_gives_the_snapshot_that_a_pmd_would() {
    let mut frames = Vec::new();
    for workload in [
        Workload::zipf(600, 40, 1),
        Workload::zipf(300, 20, 2).in_ipv6(),
    ] {
        for (number, (flow, length)) in (0..).zip(workload.iter()) {
            let mut frame = flow.frame(length as usize);
            frame[63] = number as u8;
            let mut vxlan = Flow::new("192.0.2.1", "192.0.2.2", 17, 1, 4789).frame(50);
            vxlan[16..18].fill(0);
            vxlan[42..].copy_from_slice(&[8, 0, 0, 0, 0, 0, 9, 0]);
            frames.push(match number % 7 {
                0 => [&frame[..12], &[0x81, 0, 0, 7], &frame[12..]].concat(),
                1 => [vxlan, frame].concat(),
                2 => vec![0; 60],
                _ => frame,
            });
        }
    }
    let frames = Vec::from_iter(frames.iter().map(|frame| (&frame[..], frame.len() as u32)));
    let monitors = [
        ("a", "--memory 1MiB"),
        (
            "b",
            "--memory 1MiB --inner --filter tcp --key src/8,vni,port",
        ),
        ("c", "--memory 1MiB --key vlan,proto --transit 1"),
        ("d", "--memory 1MiB --key dst --distinct src"),
        ("e", "--memory 1MiB --inner --sketch aroma,nwhh,bottomk"),
        (
            "f",
            "--memory 4MiB --key dst --distinct src --sketch twolevel",
        ),
        ("g", "--memory 1MiB --mode sampled --filter udp"),
        ("h", "--mode daemon"),
        (
            "i",
            "--memory 1MiB --key eth_src,dst,tcp_flags,dscp --filter !vlan=7",
        ),
        ("j", "--memory 1MiB --inner --key eth_dst,eth_type,vni"),
    ];
    // Alone, a monitor gets the shortest records that will do. Together they share longer ones.
    for monitors in monitors.chunks(1).chain([&monitors[..]]) {
        let [direct, behind_the_ring] = [0, 1].map(|threads| {
            let (mut registry, mut hook) = with_threads(threads, monitors);
            for (batch, port) in frames.chunks(100).zip(["0", "1", "2"].iter().cycle()) {
                hook.observe(batch, port_id(port));
            }
            let by_the_pmd = status(&mut registry, START).counted_by_pmds.packets;
            assert_eq!(by_the_pmd == 0, threads == 1);
            Vec::from_iter(monitors.iter().map(|(name, _)| {
                let mut snapshot = registry
                    .read(name, ALL, START + 1)
                    .unwrap()
                    .merge()
                    .unwrap();
                snapshot.header.identity.run.clear();
                snapshot.encode()
            }))
        });
        for (at, monitor) in monitors.iter().enumerate() {
            assert!(
                direct[at] == behind_the_ring[at],
                "{monitor:?} of {}",
                monitors.len()
            );
        }
    }
}

#[test]
fn a_pmd_counts_what_its_ring_has_no_room_for() {
    let (mut registry, mut hook) = with_threads(1, &[("m", "--memory 64KiB")]);
    let ring = ring(&registry);
    let stalled = stall(&ring);
    send(&mut hook, FLOOD);
    drop(stalled);
    let all = FLOOD as u64;
    let epoch = read(&mut registry, Window::LastEpoch(Some(PMD)), START + SECOND);
    assert_eq!(accounts(&epoch), [all, all, 0]);
    let by_the_pmd = status(&mut registry, START + SECOND).counted_by_pmds;
    assert!((30_000..50_000).contains(&by_the_pmd.packets));
    assert_eq!(
        by_the_pmd.share,
        Some(by_the_pmd.packets as f64 / all as f64)
    );
}

#[test]
fn a_stall_that_ends_within_the_epoch_loses_nothing() {
    let (mut registry, mut hook) = with_threads(1, &[("m", "--memory 64KiB")]);
    let ring = ring(&registry);
    send(&mut hook, 3);
    let stalled = stall(&ring);
    send(&mut hook, 4);
    assert_eq!(accounts(&read(&mut registry, ALL, START + 1)), [7, 0, 7]);
    send(&mut hook, 5);
    assert_eq!(accounts(&read(&mut registry, ALL, START + 2)), [12, 5, 7]);
    assert!(registry.switch_report().is_stalled);

    drop(stalled);
    registry.tick(START + 3);
    send(&mut hook, 6);
    let snapshot = read(&mut registry, ALL, START + 4);
    assert_eq!(
        (accounts(&snapshot), snapshot.header.counts.reception),
        ([18, 18, 0], None)
    );
    assert_eq!(status(&mut registry, START + 5).counted_by_pmds.packets, 5);
}

#[test]
fn epochs_end_with_exact_totals_while_the_counting_thread_is_stopped() {
    let monitors = [
        ("m", "--memory 64KiB --transit up"),
        ("slow", "--memory 64KiB --epoch 1h"),
    ];
    let (mut registry, mut hook) = with_threads(1, &monitors);
    let ring = ring(&registry);
    send(&mut hook, 3);
    let stalled = stall(&ring);
    send(&mut hook, 4);
    hook.observe(&[(&[0; 60][..], 60)][..], port_id("up"));
    let epoch = |registry: &mut _, second| {
        accounts(&read(
            registry,
            Window::LastEpoch(None),
            START + second * SECOND,
        ))
    };
    assert_eq!(epoch(&mut registry, 1), [7, 0, 7]);
    send(&mut hook, 5);
    assert_eq!(epoch(&mut registry, 2), [5, 5, 0]);

    drop(stalled);
    assert_eq!(epoch(&mut registry, 3), [0, 0, 0]);
    send(&mut hook, 6);
    assert_eq!(epoch(&mut registry, 4), [6, 6, 0]);
    let now = START + 4 * SECOND;
    let status = status(&mut registry, now);
    assert_eq!(
        (status.totals.packets, status.counted_by_pmds.packets),
        (18, 5)
    );
    let slow = registry.read("slow", ALL, now).unwrap().merge().unwrap();
    assert_eq!(accounts(&slow), [19, 18, 0]);
}

#[test]
fn monitors_settings_and_pmds_change_while_the_counting_thread_is_stopped() {
    let (mut registry, mut hook) = with_threads(1, &[("gone", ""), ("m", "--memory 64KiB")]);
    let ring = ring(&registry);
    let stalled = stall(&ring);
    send(&mut hook, 3);
    configure(&mut registry, &[("m", "--memory 32KiB")], START + 1);
    send(&mut hook, 4);
    let monitors = [("m", "--memory 32KiB"), ("new", "--memory 64KiB")];
    registry.datapath.settings.threads = Some(0);
    configure(&mut registry, &monitors, START + 2);
    drop(stalled);

    registry.datapath.settings.threads = Some(1);
    configure(&mut registry, &monitors, START + 3);
    send(&mut hook, 5);
    assert_eq!(accounts(&read(&mut registry, ALL, START + 4)), [12, 9, 3]);
    let new = registry
        .read("new", ALL, START + 4)
        .unwrap()
        .merge()
        .unwrap();
    assert_eq!(accounts(&new), [5, 5, 0]);
    assert_eq!(status(&mut registry, START + 4).counted_by_pmds.packets, 4);

    let _stalled = stall(&ring);
    send(&mut hook, 6);
    registry.remove_lane(1, START + 5);
    assert_eq!(accounts(&read(&mut registry, ALL, START + 6)), [18, 9, 9]);
}

#[test]
fn a_batch_that_a_held_up_pmd_writes_late_is_still_in_the_totals() {
    use crate::packet::record::Form;

    let (mut registry, _hook) = with_threads(1, &[("m", "--memory 64KiB --inner")]);
    let (ring, mut cursor) = (ring(&registry), Default::default());
    registry.datapath.settings.threads = Some(0);
    configure(&mut registry, &[("m", "--memory 64KiB --inner")], START);
    let frame = Flow::new("10.0.0.1", "10.0.0.2", 17, 1, 2).frame(60);
    for (form, packets) in [(Form::INNER, 3), (Form::OUTER, 4)] {
        ring.write(
            &mut cursor,
            &vec![(&frame[..], 60); packets][..],
            0,
            None,
            form,
        );
    }
    assert_eq!(accounts(&read(&mut registry, ALL, START + 1)), [7, 3, 4]);
}

#[test]
fn forward_mode_sees_each_packet_once_beside_a_monitor_behind_the_ring() {
    let monitors = [
        ("f", "--mode forward --output-port out"),
        ("m", "--memory 64KiB"),
    ];
    let (mut registry, mut hook) = with_threads(1, &monitors);
    send(&mut hook, 5);
    let ring = ring(&registry);
    let stalled = stall(&ring);
    send(&mut hook, FLOOD);
    drop(stalled);
    for report in registry.report(START + 1) {
        assert_eq!(report.status.unwrap().totals.packets, FLOOD as u64 + 5);
    }
}
