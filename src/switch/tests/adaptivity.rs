//! Monitors that follow their traffic.

use super::*;

fn frames(workload: &Workload) -> Vec<Vec<u8>> {
    workload.iter().map(|(flow, _)| flow.frame(60)).collect()
}

fn send_in_batches(lane: &mut Hook, frames: &[Vec<u8>], batch: usize) {
    let frames: Vec<_> = frames.iter().map(|frame| (&frame[..], 60)).collect();
    for batch in frames.chunks(batch) {
        lane.observe(batch, 0);
    }
}

#[test]
fn the_heavy_part_grows_with_the_elephants_and_shrinks_after_them() {
    let (mut registry, mut lane) =
        started("--heavy-part adaptive --memory 256KiB --sketch elastic");
    let _idle = registry.add_lane(Thread::Main, START);
    let mut elephants = Workload::zipf(0, 1000, 1);
    elephants.packets = (0..30_000).map(|packet| packet % 1000).collect();
    let (elephants, mut slots) = (frames(&elephants), Vec::new());
    for second in 1..=16 {
        send_in_batches(
            &mut lane,
            &elephants[..if second <= 6 { 30_000 } else { 10 }],
            32,
        );
        let status = registry
            .report(START + second * SECOND)
            .remove(0)
            .status
            .unwrap();
        assert!(status.table_bytes <= 4 * (256 << 10));
        slots.push(status.heavy_slots.unwrap());
    }
    assert!(
        slots[..6].is_sorted() && slots[6..].iter().rev().is_sorted(),
        "{slots:?}"
    );
    assert!(slots[5] > 1500 && slots[15] < slots[5] / 15, "{slots:?}");
    assert_eq!(packets(&mut registry, ALL, START + 16 * SECOND), 180_100);
}

#[test]
fn only_a_run_of_full_batches_is_an_overload() {
    let (mut registry, mut lane) = started("--heavy-only overload --memory 16KiB");
    let frames = frames(&Workload::zipf(20_000, 5000, 1));
    for (second, batch) in (1..).zip([31, 32, 8]) {
        send_in_batches(&mut lane, &frames, batch);
        let epoch = read(
            &mut registry,
            Window::LastEpoch(None),
            START + second * SECOND,
        );
        assert_eq!(epoch.header.counts.shed_packets > 0, batch == 32);
    }
}

#[test]
fn the_stretch_before_a_window_is_about_as_long() {
    let (mut registry, mut lane) = started("--memory 64KiB --history 5");
    let earlier = |registry: &mut MonitorRegistry, window, now_ns| {
        let reading = registry.read("m", window, now_ns)?.earlier()?;
        Ok::<_, String>(reading.merge()?.header.counts.total.packets)
    };
    for second in 1..=5 {
        send(&mut lane, 1 << second);
        let before_the_last = earlier(
            &mut registry,
            Window::LastEpoch(None),
            START + second * SECOND,
        );
        assert_eq!(
            before_the_last.ok(),
            (second > 1).then_some(1 << (second - 1))
        );
    }
    let now = START + 5 * SECOND + SECOND / 10;
    assert_eq!(
        earlier(&mut registry, Window::Last(2 * SECOND), now),
        Ok(8 + 4)
    );
    assert!(
        earlier(&mut registry, ALL, now)
            .unwrap_err()
            .contains("--history")
    );
}
