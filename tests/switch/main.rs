//! Tests against a real, patched OVS-DPDK. Run `scripts/build-ovs` first, as `scripts/test` does.

mod adapting;
mod alerts;
mod cloud;
mod cloud_drops;
mod commands;
mod counting;
mod counting_threads;
mod daemon;
mod drops;
mod fleet;
mod forward;
mod kernel;
mod limits;
mod live;
mod outages;
mod replayable;
mod samples_and_time;
mod soak_and_panics;
mod vm;
mod watch;

use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use lab::{Switch, Workload};
use tempfile::NamedTempFile;

static TURN: RwLock<()> = RwLock::new(());

/// A PMD spins on a whole core, so only one switch runs at a time.
fn turn() -> RwLockWriteGuard<'static, ()> {
    TURN.write().unwrap_or_else(PoisonError::into_inner)
}

/// For the tests that have no PMD, and may run beside each other.
fn shared_turn() -> RwLockReadGuard<'static, ()> {
    TURN.read().unwrap_or_else(PoisonError::into_inner)
}

fn capture(workload: &Workload) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    workload.write(file.path(), usize::MAX);
    file
}

/// Replays a workload once, and waits for its end.
fn replay(switch: &Switch, port: &str, workload: &Workload) {
    let file = capture(workload);
    switch.replay(port, file.path(), false);
    lab::switch::wait_until(|| switch.received(port).0 == workload.packets.len() as u64);
}
