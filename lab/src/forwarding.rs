//! How fast a switch forwards a looped workload.

use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use crate::{Switch, Workload};

/// Lets the switch revalidate its flows after a change.
pub const SETTLE: Duration = Duration::from_millis(300);

/// Packets a second over one whole epoch, so that sampling goes through all its rates and the
/// work of closing an epoch is included.
pub fn rate(switch: &Switch) -> f64 {
    sleep(SETTLE);
    // A monitor's first epoch is short, and would sample more than later ones do.
    let into_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap().subsec_nanos();
    let first_epoch_age = Duration::from_nanos(into_epoch.into());
    if first_epoch_age > SETTLE {
        sleep(Duration::from_secs(1) - first_epoch_age);
    }
    rate_over(switch, Duration::from_secs(1))
}

/// Sleeps until the next one-second epoch begins.
pub fn wait_for_an_epoch_edge() {
    let into_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap().subsec_nanos();
    sleep(Duration::from_secs(1) - Duration::from_nanos(into_epoch.into()));
}

/// Packets a second, from now on.
pub fn rate_over(switch: &Switch, window: Duration) -> f64 {
    let read = || (switch.received("source").0, Instant::now());
    let (before, start) = read();
    sleep(window);
    let (after, end) = read();
    (after - before) as f64 / (end - start).as_secs_f64()
}

/// Starts a tree under `target/`, with the workload looping on the port `source`.
pub fn forwarding(tree: &str, workload: &Workload) -> Switch {
    let switch = Switch::start_locked(tree);
    switch.replay_for_ever(workload);
    switch
}
