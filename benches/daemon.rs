//! Daemon mode in a real switch: how much a reader of the ring takes, and what outages cost.
//!
//! Windows with a monitor alternate with windows without. The daemon has the core that the PMD does
//! not. Arguments choose what runs: `priority` or `outages`. A number sets the rounds.

#[allow(dead_code, reason = "only the heap is needed")]
#[path = "applications/rivals.rs"]
mod rivals;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lab::daemon::Store;
use lab::forwarding::{forwarding, rate, rate_over};
use lab::paired::{Spread, seconds};
use lab::switch::wait_until;
use lab::{Switch, Workload};
use ovs_sketch::cli::tap::tap;
use ovs_sketch::packet::FlowKey;
use ovs_sketch::sketch::{PrioritySample, Reservoir};

const PROGRAM: &str = env!("CARGO_BIN_EXE_ovs-sketch");
const DELTOID: &str = "--mode daemon --sketch deltoid";
const ON_ITS_CORE: [&str; 3] = ["taskset", "--cpu-list", "0"];

fn compare(label: &str, switch: &Switch, options: &str, rounds: usize) {
    let (mut before, mut kept, mut normal, mut cycles) =
        (rate(switch), Vec::new(), Vec::new(), Vec::new());
    for _ in 0..rounds {
        switch.set_monitor("bench", options);
        let (measured, status) = (rate(switch), switch.status("bench"));
        switch.remove_monitor("bench");
        let after = rate(switch);
        kept.push(2.0 * measured / (std::mem::replace(&mut before, after) + after));
        let sent = status["paths"]["normal"]["packets"].as_f64().unwrap_or(0.0);
        normal.push(100.0 * sent / status["packets"].as_f64().unwrap());
        cycles.extend(status["cycles_per_packet"].as_f64());
    }
    let [normal, cycles] = [normal, cycles].map(|it| Spread::of(it).median);
    println!(
        "{label:<34} keeps {} of {:.1} Mpps; {cycles:.0} cycles per packet; {normal:.0}% to the daemon",
        Spread::of(kept),
        before / 1e6
    );
}

/// One sample lasts through all rounds, so that even the largest fills up.
fn priority<R: Reservoir<(FlowKey, u64)> + Send>(
    label: &str,
    switch: &Switch,
    mut sample: PrioritySample<FlowKey, u64, R>,
    rounds: usize,
) {
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let add = |key, length: u32| sample.add(key, length.into());
            tap(switch.run_directory(), || done.load(Relaxed), add).unwrap();
        });
        compare(label, switch, "--mode daemon", rounds);
        done.store(true, Relaxed);
    });
}

fn priorities(rounds: usize) {
    let switch = forwarding("ovs", &Workload::switch());
    // The first monitor makes the socket.
    switch.set_monitor("bench", "--mode inline");
    switch.remove_monitor("bench");
    for q in [10_000, 100_000, 1_000_000, 10_000_000] {
        priority(
            &format!("priority, q-MAX, q = {q}"),
            &switch,
            PrioritySample::new(q, 1).unwrap(),
            rounds,
        );
        let on_heap = PrioritySample::with(rivals::OnHeap::new(q + 1), 1);
        priority(
            &format!("priority, heap, q = {q}"),
            &switch,
            on_heap,
            rounds,
        );
    }
}

fn outages() {
    let switch = forwarding("ovs", &Workload::switch());
    let store = Store::beside(&switch, PROGRAM);
    let start = || store.start(&switch, &ON_ITS_CORE, "--keep-size 100MB");
    let attached = || seconds(|| wait_until(|| switch.json("sketch/show")["store"].is_string()));
    // The slowest 50 ms of a second, as a share of the mean with no monitor.
    let usual = rate(&switch);
    let slowest = || {
        (0..20)
            .map(|_| rate_over(&switch, Duration::from_millis(50)) / usual)
            .fold(f64::MAX, f64::min)
    };
    switch.set_monitor("bench", DELTOID);
    let daemon = start();
    println!(
        "A daemon attaches in {:.2} s; slowest 50 ms {:.2}",
        attached(),
        slowest()
    );
    daemon.signal("STOP");
    println!("After SIGSTOP: slowest 50 ms {:.2}", slowest());
    drop(daemon);
    println!("After SIGKILL: slowest 50 ms {:.2}", slowest());
    let _daemon = start();
    println!(
        "The next attaches in {:.2} s; slowest 50 ms {:.2}",
        attached(),
        slowest()
    );
    switch.crash();
    switch.restart();
    println!(
        "It attaches {:.2} s after a restarted switch first answers",
        attached()
    );
}

fn main() {
    let words: Vec<String> = std::env::args()
        .skip(1)
        .filter(|word| word != "--bench")
        .collect();
    let rounds = words
        .iter()
        .find_map(|word| word.parse().ok())
        .unwrap_or(21);
    let all = words.iter().all(|word| word.parse::<usize>().is_ok());
    let named = |name| all || words.iter().any(|word| word == name);
    if named("priority") {
        priorities(rounds / 3);
    }
    if named("outages") {
        outages();
    }
}
