//! What the kernel's program and a packet socket cost forwarding between veth pairs.
//!
//! Three hosts with a Linux bridge are alike, but one has nothing on its port, one has `--attach`,
//! and one has `--interface`. One core sends through each in turn, and the readers have another.

mod tunnel;

use std::path::Path;

use lab::Workload;
use lab::daemon::Daemon;
use lab::namespace::{Namespace, on_core, outer_cores};
use lab::paired::{Spread, seconds};
use lab::switch::number_after;
use lab::workload::{in_geneve, in_vxlan};
use serde_json::Value;
use tempfile::TempDir;

const PROGRAM: &str = env!("CARGO_BIN_EXE_ovs-sketch");
const ROUNDS: usize = 45;
/// The frames of one turn. They fill the ring once and a half.
const TURN: usize = 50_000;
const PATHS: [&str; 3] = ["plain", "attach", "interface"];

#[derive(Clone, Copy)]
enum Readers {
    Absent,
    Running(&'static str),
    Stopped(&'static str),
    /// Running, on hosts that take the frames out of VXLAN.
    BeforeTunnels(&'static str),
}

fn frames(workload: &Workload) -> Vec<Vec<u8>> {
    (workload
        .iter()
        .map(|(flow, length)| flow.frame(length as usize)))
    .collect()
}

/// A namespace that forwards from `in` to `out`.
fn host() -> Namespace {
    let namespace = Namespace::new().expect("this needs root");
    // Netfilter would make forwarding slower, and so any cost look smaller.
    namespace.run("for file in /proc/sys/net/bridge/bridge-nf-call-*; do [ ! -e $file ] || echo 0 >$file; done");
    namespace.add_cable("in");
    namespace.add_cable("out");
    namespace.run(
        "ip link add br0 up type bridge mcast_snooping 0
         ip link set in master br0; ip link set out master br0",
    );
    namespace
}

fn start_reader(namespace: &Namespace, path: &str, options: &str, scratch: &Path) -> Daemon {
    let words = format!(
        "taskset -c {} {PROGRAM} top --{path} in --json {options}",
        outer_cores()[0]
    );
    let reader = namespace.start(
        &Vec::from_iter(words.split_whitespace()),
        &scratch.join(path),
    );
    reader.wait_for("listening on");
    reader
}

/// Its processor time for each packet in nanoseconds, and the share that it counted with no flow.
fn finish(mut reader: Daemon) -> [f64; 2] {
    let (seconds, sent) = (reader.cpu_seconds(), (ROUNDS * TURN) as f64);
    reader.signal("INT");
    reader.signal("CONT");
    assert!(reader.wait().success(), "{}", reader.log());
    let answer: Value = serde_json::from_str(reader.log().lines().last().unwrap()).unwrap();
    assert_eq!(answer["packets"], ROUNDS * TURN);
    let lost = answer["reception"]["lost"]["packets"]
        .as_f64()
        .unwrap_or(0.0);
    [1e9 * seconds / sent, lost / sent]
}

fn measure(label: &str, frames: &[Vec<u8>], readers: Readers) {
    let (hosts, scratch) = (PATHS.map(|_| host()), TempDir::new().unwrap());
    let tunnels = matches!(readers, Readers::BeforeTunnels(_)).then(|| {
        hosts.iter().for_each(tunnel::add_tunnel);
        tunnel::Programs::attach(&hosts[1])
    });
    let options = match readers {
        Readers::Absent => None,
        Readers::Running(it) | Readers::Stopped(it) | Readers::BeforeTunnels(it) => Some(it),
    };
    let start =
        |options| [1, 2].map(|at| start_reader(&hosts[at], PATHS[at], options, scratch.path()));
    let programs = options.map(start);
    if let Readers::Stopped(_) = readers {
        programs.iter().flatten().for_each(|it| it.signal("STOP"));
    }
    let senders = hosts.each_ref().map(|host| host.sender("in"));
    let round = |(number, frames): (usize, &[Vec<u8>])| {
        let mut times = [0.0; 3];
        for at in (number..number + 3).map(|at| at % 3) {
            times[at] = seconds(|| senders[at].send(frames));
        }
        times
    };
    let turns = frames.chunks_exact(TURN).cycle().take(ROUNDS).enumerate();
    let rounds: Vec<_> = on_core(outer_cores()[1], || turns.map(round).collect());
    for host in &hosts {
        let link = host.run("ip -j -s link show out-far");
        assert_eq!(number_after(&link, "\"packets\":") as usize, ROUNDS * TURN);
    }
    tunnels.inspect(tunnel::Programs::assert_that_they_ran);

    let kept = |at: usize| Spread::of(rounds.iter().map(|times| times[0] / times[at]));
    let each = Spread::of(rounds.iter().map(|times| 1e9 * times[0] / TURN as f64)).median;
    println!("{label}, {each:.0} ns a packet unmeasured");
    let costs = programs.map(|programs| programs.map(finish));
    for at in [1, 2] {
        let cost = costs.map(|costs| costs[at - 1]).map(|[ns, lost]| {
            format!(
                "; the reader took {ns:.0} ns a packet, and lost the flows of {:.1}%",
                100.0 * lost
            )
        });
        println!(
            "  --{:<10} kept {}{}",
            PATHS[at],
            kept(at),
            cost.unwrap_or_default()
        );
    }
}

fn main() {
    let plain = frames(&Workload::switch());
    let ipv6 = frames(&Workload::switch().in_ipv6());
    let geneve = Vec::from_iter(plain.iter().map(|frame| in_geneve(frame)));
    let vxlan = Vec::from_iter(plain.iter().map(|frame| in_vxlan(frame)));
    let rows = [
        ("nothing attached, as a control", &plain, Readers::Absent),
        ("default", &plain, Readers::Running("")),
        ("IPv6", &ipv6, Readers::Running("")),
        ("--inner on Geneve", &geneve, Readers::Running("--inner")),
        (
            "--key dst --distinct src",
            &plain,
            Readers::Running("--key dst --distinct src"),
        ),
        (
            "--sketch dbm",
            &plain,
            Readers::Running("--sketch elastic,dbm"),
        ),
        (
            "VXLAN that ends here",
            &vxlan,
            Readers::BeforeTunnels("--inner"),
        ),
        ("the readers stopped", &plain, Readers::Stopped("")),
        ("stopped, IPv6", &ipv6, Readers::Stopped("")),
        ("stopped, Geneve", &geneve, Readers::Stopped("--inner")),
    ];
    let wanted = std::env::args().nth(1).filter(|word| word != "--bench");
    for (label, frames, readers) in rows {
        if wanted.as_ref().is_none_or(|word| label.contains(word)) {
            measure(label, frames, readers);
        }
    }
}
