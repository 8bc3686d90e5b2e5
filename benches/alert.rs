//! How soon a flood through the real switch raises an alert.

use std::thread::sleep;
use std::time::Duration;

use lab::Workload;
use lab::flood_scenario::FloodScenario;
use lab::paired::Spread;

fn main() {
    let background = tempfile::NamedTempFile::new().unwrap();
    Workload::zipf(100_000, 20_000, 1).write(background.path(), usize::MAX);
    let siege = FloodScenario::start(env!("CARGO_BIN_EXE_ovs-sketch"), background.path());
    let strike = |round: u64| {
        // The floods begin at all points of an epoch.
        sleep(Duration::from_millis(300 + 37 * round % 100));
        siege.strike().as_secs_f64() * 1e3
    };
    let times = Vec::from_iter((0..21).map(strike));
    let slowest = times.iter().copied().fold(0.0, f64::max);
    println!(
        "from a flood's start to its alert: {} ms, and at most {slowest:.0}",
        Spread::of(times)
    );
}
