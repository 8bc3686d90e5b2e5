//! What differs when the monitors count for the kernel datapath.

use std::ops::Range;
use std::sync::Arc;

use super::{SECOND, START, read, send, started};
use crate::packet::Point;
use crate::snapshot::Pitfalls;
use crate::switch::epochs::Window;
use crate::switch::{KernelDatapath, KernelStatus};

/// A daemon that does not count one port at this moment.
struct Gap(u64);

impl KernelDatapath for Gap {
    fn catch_up(&self, _: u64) {}

    fn status(&self) -> KernelStatus {
        KernelStatus::default()
    }

    fn add_pitfalls(&self, pitfalls: &mut Pitfalls, epoch_ns: Range<u64>) {
        (pitfalls.uncounted_ports).extend(epoch_ns.contains(&self.0).then(|| "in".to_owned()));
    }
}

#[test]
fn a_gap_is_noted_also_if_no_packet_follows_the_last_query_of_its_epoch() {
    let (mut registry, mut lane) = started("--memory 64KiB");
    registry.datapath.kernel = Some(Arc::new(Gap(START + SECOND / 2)));
    send(&mut lane, 1);
    let mut has_gap = |window, now_ns| {
        let pitfalls = read(&mut registry, window, now_ns).header.pitfalls;
        pitfalls.uncounted_ports.contains("in")
    };
    assert!(!has_gap(Window::Last(1), START + SECOND / 4));
    assert!(has_gap(Window::LastEpoch(None), START + SECOND));
    assert!(!has_gap(Window::LastEpoch(None), START + 2 * SECOND));
}

#[test]
fn a_query_about_drops_does_not_suggest_a_monitor_that_cannot_run() {
    let (mut registry, _lane) = started("--memory 64KiB");
    registry.datapath.kernel = Some(Arc::new(Gap(0)));
    let error = registry.resolve(None, Some(Point::Drop)).unwrap_err();
    assert!(error.starts_with("--at drop cannot work"), "{error}");
    assert_eq!(registry.resolve(None, Some(Point::Receive)).unwrap(), "m");
}
