//! What differs when the monitors run in `ovs-sketch daemon --kernel`, and not in the switch.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::Serialize;

use crate::monitor::{HeavyOnly, Options};
use crate::packet::Point;
use crate::sketch::Traffic;
use crate::snapshot::Pitfalls;

/// The daemon's side of the kernel datapath.
pub(crate) trait KernelDatapath: Send + Sync {
    /// Counts all that the kernel has received so far. Epochs may then end at `now_ns`.
    fn catch_up(&self, now_ns: u64);

    fn status(&self) -> KernelStatus;

    /// Says what may not have counted exactly once in an epoch that has just ended.
    fn add_pitfalls(&self, pitfalls: &mut Pitfalls, epoch_ns: Range<u64>);
}

/// Its part of `sketch/show`.
#[derive(Clone, Default, Serialize)]
pub(crate) struct KernelStatus {
    /// How the programs are attached.
    pub method: &'static str,
    pub ports: BTreeSet<String>,
    /// The ports that should have a program, and why they have none.
    pub uncounted_ports: BTreeMap<String, String>,
    /// What each CPU has received since the daemon started.
    pub cpus: Vec<Traffic>,
    /// The packets among those that found a ring full.
    pub overflowed_packets: u64,
    pub memory_bytes: usize,
    #[serde(skip)]
    pub warnings: Vec<String>,
}

fn refusal(option: &str, cause: &str) -> String {
    format!("{option} cannot work with the kernel datapath: {cause}; it needs a patched OVS-DPDK")
}

/// Refuses a monitor of drops or upcalls, or a query about those.
pub(super) fn check_point(at: Point) -> Result<(), String> {
    match at {
        Point::Receive => Ok(()),
        _ => Err(refusal(
            &format!("--at {}", at.name()),
            "the kernel's program sees only what ports receive",
        )),
    }
}

/// Refuses the options that need a patched switch. All counting is the daemon's, so daemon mode
/// is inline mode.
pub(super) fn adapt(options: &mut Options) -> Result<(), String> {
    check_point(options.scope.at)?;
    let refusals = [
        (
            options.forward.is_some(),
            "--mode forward",
            "the daemon sends no packets",
        ),
        (
            options.budget.is_some(),
            "--budget",
            "there is no PMD whose cycles it could limit",
        ),
        (
            options.heavy_only == HeavyOnly::Overload,
            "--heavy-only overload",
            "there is no PMD whose load it could follow",
        ),
    ];
    options.fast_path = None;
    match refusals.into_iter().find(|it| it.0) {
        Some((_, option, cause)) => Err(refusal(option, cause)),
        None => Ok(()),
    }
}
