//! What measurement costs a real switch: the share of forwarding kept, and the memory added.
//!
//! One switch forwards a looped workload throughout. Each contender's window lies between two with
//! no measurement, and is compared with their mean. Arguments choose what runs: a word of a
//! contender's name, `forward`, `patch`, `stall` or `memory`. With `flood`, that is the workload.
//! `shapes` tries IPv6, tagged and colliding frames. A number
//! sets the contenders' rounds.

use std::thread::sleep;
use std::time::Duration;

use lab::forwarding::{SETTLE, forwarding, rate, rate_over};
use lab::paired::{Spread, seconds};
use lab::{Switch, Workload};

const ROUNDS: usize = 21;

const FORWARD: &str = "--mode forward --output-port vnf";

enum Contender {
    Monitor(&'static str),
    /// With this ε.
    Forward(f64),
    Sflow(u64),
    Mirror,
}

const CONTENDERS: [(&str, Contender); 6] = [
    ("default monitor", Contender::Monitor("--mode inline")),
    ("3% budget", Contender::Monitor("--budget 3%")),
    ("heavy-only", Contender::Monitor("--heavy-only overload")),
    ("sampled monitor", Contender::Monitor("--mode sampled")),
    ("sFlow, 1 in 64", Contender::Sflow(64)),
    ("sFlow, 1 in 1,000", Contender::Sflow(1000)),
];

impl Contender {
    /// Returns the packets a second forwarded, and the cycles per packet that a monitor reports.
    fn measure(&self, switch: &Switch) -> (f64, Option<f64>) {
        match self {
            Self::Monitor(options) => monitored(switch, options),
            Self::Forward(epsilon) => monitored(switch, &format!("{FORWARD} --epsilon {epsilon}")),
            Self::Mirror => {
                switch.vsctl(
                    "-- --id=@p get Port vnf -- --id=@m create Mirror name=all select_all=true output_port=@p \
                     -- set Bridge br0 mirrors=@m",
                );
                // OVS 3.1 leaves its cached flows as they are when a mirror changes.
                switch.appctl("revalidator/purge").unwrap();
                let (before, result) = (switch.sent("vnf"), (rate(switch), None));
                assert!((switch.sent("vnf") - before) as f64 > result.0);
                switch.vsctl("clear Bridge br0 mirrors");
                switch.appctl("revalidator/purge").unwrap();
                result
            }
            Self::Sflow(one_in) => {
                switch.start_sflow(*one_in);
                let result = (rate(switch), None);
                assert!(switch.appctl("dpctl/dump-flows").unwrap().contains("sFlow"));
                switch.vsctl("clear Bridge br0 sflow");
                result
            }
        }
    }
}

fn monitored(switch: &Switch, options: &str) -> (f64, Option<f64>) {
    switch.set_monitor("bench", options);
    let (rate, status) = (rate(switch), switch.status("bench"));
    switch.remove_monitor("bench");
    assert!(status["forward"]["problem"].is_null());
    (rate, status["cycles_per_packet"].as_f64())
}

/// The packets for each sample that forward mode takes, over whole epochs.
fn mean_rate(switch: &Switch, epsilon: f64) -> f64 {
    switch.set_monitor("bench", &format!("{FORWARD} --epsilon {epsilon}"));
    let [before, after] = [2, 10].map(|seconds| {
        sleep(Duration::from_secs(seconds));
        switch.status("bench")
    });
    switch.remove_monitor("bench");
    let rise = |name| {
        after.pointer(name).unwrap().as_f64().unwrap()
            - before.pointer(name).unwrap().as_f64().unwrap()
    };
    let samples = rise("/packets") - rise("/skipped_packets");
    let (one_in, dropped) = (
        rise("/packets") / samples,
        100.0 * rise("/forward/queue_drops") / samples,
    );
    println!(
        "With ε = {epsilon}, forward mode samples 1 in {one_in:.1}, and drops {dropped:.1}% of those"
    );
    one_in
}

fn forward_mode(rounds: usize) {
    let switch = forwarding("ovs", &Workload::switch());
    switch.add_sink("vnf");
    let [one_in, _] = [0.05, 0.01].map(|epsilon| mean_rate(&switch, epsilon));
    let contenders = [
        ("forward, ε = 0.05", Contender::Forward(0.05)),
        (
            "sFlow at that rate",
            Contender::Sflow(one_in.round() as u64),
        ),
        ("forward, default ε", Contender::Forward(0.01)),
        ("mirroring", Contender::Mirror),
    ];
    share_kept("switch", &switch, &contenders.each_ref(), rounds);
}

fn other_shapes(rounds: usize) {
    let fast_path = ("fast path alone", Contender::Monitor("--mode daemon"));
    let secret = ("secret seed", Contender::Monitor("--seed hush"));
    let all = [&CONTENDERS[0], &fast_path, &secret];
    for (label, workload, tag, contenders) in [
        (
            "switch in IPv6",
            Workload::switch().in_ipv6(),
            &[][..],
            &all[..1],
        ),
        (
            "switch with a VLAN tag",
            Workload::switch(),
            &[0x81, 0, 0, 7],
            &all[..1],
        ),
        (
            "a flood of colliding keys",
            Workload::flood().colliding(),
            &[],
            &all,
        ),
    ] {
        let switch = Switch::start_locked("ovs");
        switch.add_flow("ipv6,ipv6_dst=::/1,actions=output:sink");
        switch.add_flow("ipv6,ipv6_dst=8000::/1,actions=dec_ttl,output:sink");
        let capture = switch.run_directory().join("source.pcap");
        workload.write_tagged(&capture, usize::MAX, tag);
        switch.replay("source", &capture, true);
        share_kept(label, &switch, contenders, rounds);
        assert!(switch.sent("sink") > switch.received("source").0 / 10 * 9);
    }
}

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

fn share_kept(label: &str, switch: &Switch, contenders: &[&(&str, Contender)], rounds: usize) {
    let mut results = vec![(Vec::new(), Vec::new()); contenders.len()];
    let mut baselines = vec![rate(switch)];
    for _ in 0..rounds {
        for ((_, contender), (ratios, cycles)) in contenders.iter().zip(&mut results) {
            let (measured, cost) = contender.measure(switch);
            let (before, after) = (baselines[baselines.len() - 1], rate(switch));
            ratios.push(2.0 * measured / (before + after));
            cycles.extend(cost);
            baselines.push(after);
        }
    }
    let baseline = Spread::of(baselines).median / 1e6;
    println!("Forwarding kept on {label}, of {baseline:.2} million packets a second:");
    for ((name, _), (ratios, cycles)) in contenders.iter().zip(results) {
        print!("  {name:<22} {}", Spread::of(ratios));
        if !cycles.is_empty() {
            print!("; {:.0} cycles per packet", Spread::of(cycles).median);
        }
        println!();
    }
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

fn main() {
    let (numbers, words): (Vec<String>, Vec<String>) = (std::env::args().skip(1))
        .filter(|word| word != "--bench")
        .partition(|word| word.parse::<usize>().is_ok());
    let rounds = numbers.first().map_or(ROUNDS, |it| it.parse().unwrap());
    let named = |name: &str| words.iter().any(|word| name.contains(word));
    let chosen = CONTENDERS
        .iter()
        .filter(|(name, _)| words.is_empty() || named(name));
    let chosen: Vec<_> = chosen.collect();
    if !chosen.is_empty() && !named("flood") {
        share_kept(
            "switch",
            &forwarding("ovs", &Workload::switch()),
            &chosen,
            rounds,
        );
    }
    if words.is_empty() || words.iter().any(|word| word == "forward") {
        forward_mode(rounds);
    }
    if words.is_empty() || named("patch") {
        cost_of_the_patch();
    }
    if words.is_empty() || named("flood") {
        let monitors: Vec<_> = CONTENDERS[..3].iter().collect();
        let by_name = !words.is_empty() && !chosen.is_empty();
        share_kept(
            "flood",
            &forwarding("ovs", &Workload::flood()),
            if by_name { &chosen } else { &monitors },
            rounds,
        );
    }
    if words.is_empty() || named("shapes") {
        other_shapes(rounds);
    }
    if words.is_empty() || named("stall") {
        main_loop_stall();
    }
    if words.is_empty() || named("memory") {
        memory_added();
    }
}
