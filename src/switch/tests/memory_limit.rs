//! `ovs-sketch-max-memory`.

use super::*;

const MIB: usize = 1 << 20;

fn running(registry: &mut MonitorRegistry) -> Vec<bool> {
    Vec::from_iter(registry.report(START).iter().map(|it| it.running))
}

#[test]
fn a_monitor_whose_tables_would_pass_the_limit_is_refused_with_the_sum() {
    let mut registry = MonitorRegistry::default();
    let _hooks = Vec::from_iter((0..16).map(|core| registry.add_lane(Thread::Pmd(core), START)));
    let refusals = configure(&mut registry, &[("m", "--memory 256MiB")], START);
    assert!(
        refusals[0].contains("8.59 GB for 16 polling threads") && refusals[0].contains("2.15 GB"),
        "{refusals:?}"
    );

    assert_eq!(
        configure(&mut registry, &[("m", "--memory 4KiB")], START),
        [""; 0]
    );
    let refusals = configure(&mut registry, &[("m", "--memory 256MiB")], START);
    assert!(refusals[0].ends_with("(the earlier options stay in force)"));
    assert_eq!(running(&mut registry), [true]);
}

#[test]
fn the_largest_monitor_makes_room_for_more_pmds_and_comes_back() {
    let mut registry = MonitorRegistry::default();
    registry.datapath.settings.max_memory = 5 * MIB;
    let monitors = [("large", "--memory 1MiB"), ("small", "--memory 64KiB")];
    assert_eq!(configure(&mut registry, &monitors, START), [""; 0]);
    let lanes = [1, 2, 3].map(|core| registry.add_lane(Thread::Pmd(core), START));
    assert_eq!(running(&mut registry), [false, true]);
    registry.remove_lane(lanes[2].0, START);
    assert_eq!(running(&mut registry), [true, true]);

    // Rings, and the tables behind them, count too.
    registry.datapath.settings.threads = Some(1);
    registry.datapath.settings.max_memory = 16 * MIB;
    assert_eq!(configure(&mut registry, &monitors, START).len(), 1);
    registry.datapath.settings.max_memory = 17 * MIB;
    assert_eq!(configure(&mut registry, &monitors, START), [""; 0]);
    assert_eq!(running(&mut registry), [true, true]);
    assert_eq!(registry.switch_report().reserved_bytes, 16 * MIB + MIB / 2);
}

#[test]
fn a_history_keeps_to_what_the_tables_leave() {
    let mut registry = MonitorRegistry::default();
    registry.datapath.settings.max_memory = (2 * 64 + 8) << 10;
    let (_, mut hook) = registry.add_lane(Thread::Pmd(1), START);
    configure(&mut registry, &[("m", "--memory 64KiB")], START);
    for second in 1..=40 {
        send(&mut hook, 1);
        registry.tick(START + second * SECOND);
    }
    let now = START + 40 * SECOND;
    let status = registry.report(now).remove(0).status.unwrap();
    assert!((7 << 10..=8 << 10).contains(&status.history_bytes) && status.history_shortened);
    assert!(registry.read("m", ALL, now).unwrap().cut_short);
}
