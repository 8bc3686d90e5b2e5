//! What a real switch pays beside forwarding, which has a benchmark of its own.
//!
//! Arguments choose what runs: `patch`, `stall`, `idle` or `memory`.

use std::thread::sleep;
use std::time::Duration;

use lab::forwarding::{SETTLE, forwarding, rate_over};
use lab::paired::{Spread, seconds};
use lab::{Switch, Workload};

const ROUNDS: usize = 21;

/// The patched switch with no monitor, and the unpatched one, take turns on one core. Where a
/// process's memory happens to lie changes its speed, so both are started several times, in either order.
fn cost_of_the_patch() {
    let (workload, mut ratios) = (Workload::switch(), Vec::new());
    for patched_at in [0, 1].repeat(4) {
        let mut trees = ["ovs-unpatched"; 2];
        trees[patched_at] = "ovs";
        let pair = trees.map(|tree| {
            let switch = forwarding(tree, &workload);
            switch.signal("STOP");
            switch
        });
        for _ in 0..ROUNDS {
            let rates = pair.each_ref().map(|switch| {
                switch.signal("CONT");
                sleep(SETTLE / 6);
                let rate = rate_over(switch, SETTLE / 2);
                switch.signal("STOP");
                rate
            });
            ratios.push(rates[patched_at] / rates[1 - patched_at]);
        }
    }
    println!(
        "Forwarding kept by the patch with no monitor: {}",
        Spread::of(ratios)
    );
}

/// Under a flood every table is full, so the history is as large as it gets.
fn memory_added() {
    let switch = forwarding("ovs", &Workload::flood());
    sleep(Duration::from_secs(2));
    let before = switch.resident_memory();
    switch.set_monitor("bench", "--mode inline");
    for wait in [62, 5, 5] {
        sleep(Duration::from_secs(wait));
        let seconds = switch.json("sketch/top --last 60s")["seconds"]
            .as_f64()
            .unwrap();
        let added = (switch.resident_memory() - before) as f64 / 1e6;
        println!("Memory added under flood, after a query of {seconds:.0} s: {added:.0} MB");
    }
}

/// The longest that OVS's main loop takes over a trivial command, with and without a slow query.
fn main_loop_stall() {
    let switch = forwarding("ovs", &Workload::flood());
    switch.set_monitor("bench", "--mode inline");
    sleep(Duration::from_secs(21));
    for query in [
        "",
        "sizes --last 20s",
        "changers --last 10s",
        "prefixes --last 20s",
        "top --last 20s -n 99999",
    ] {
        let (seconds, longest) = std::thread::scope(|scope| {
            let slow = scope.spawn(|| {
                seconds(|| match query {
                    "" => sleep(Duration::from_secs(3)),
                    _ => drop(switch.appctl(&format!("sketch/{query} --json")).unwrap()),
                })
            });
            let quick = std::iter::repeat_with(|| seconds(|| switch.appctl("version").unwrap()));
            let quick: Vec<f64> = quick.take_while(|_| !slow.is_finished()).collect();
            (slow.join().unwrap(), quick.into_iter().fold(0.0, f64::max))
        });
        println!(
            "Slowest other command during {seconds:.1} s of {query:?}: {:.0} ms",
            longest * 1e3
        );
    }
}

/// The share of a core that a counting thread takes with no traffic.
fn idle_load() {
    const WINDOW: Duration = Duration::from_secs(10);
    let switch = Switch::start_locked("ovs");
    switch.set_monitor("bench", "--mode inline");
    sleep(SETTLE);
    assert_eq!(switch.threads("sketch_count").len(), 1);
    let before = switch.cpu_seconds("sketch_count");
    sleep(WINDOW);
    let load = (switch.cpu_seconds("sketch_count") - before) / WINDOW.as_secs_f64();
    println!(
        "An idle counting thread takes {:.2}% of a core",
        100.0 * load
    );
}

fn main() {
    let words = Vec::from_iter(std::env::args().skip(1).filter(|word| word != "--bench"));
    let parts: [(&str, fn()); 4] = [
        ("patch", cost_of_the_patch),
        ("stall", main_loop_stall),
        ("idle", idle_load),
        ("memory", memory_added),
    ];
    for (name, run) in parts {
        if words.is_empty() || words.iter().any(|word| word == name) {
            run();
        }
    }
}
