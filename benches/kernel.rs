//! What the kernel's program and a packet socket cost forwarding between veth pairs.
//!
//! Three Linux bridges are alike, but one has nothing on its port, one has `--attach`, and one has
//! `--interface`. One core sends through each in turn, and the readers have another.

use std::path::Path;

use aya::maps::{HashMap, MapData};
use aya::programs::{SchedClassifier, TcAttachType};
use aya::{Ebpf, EbpfLoader, include_bytes_aligned};
use lab::Workload;
use lab::daemon::Daemon;
use lab::namespace::{Namespace, on_core, outer_cores};
use lab::paired::{Spread, seconds};
use lab::switch::number_after;
use lab::workload::in_geneve;
use serde_json::Value;
use tempfile::TempDir;

const PROGRAM: &str = env!("CARGO_BIN_EXE_ovs-sketch");
const ROUNDS: usize = 45;
/// The frames of one turn. They fill the ring once and a half.
const TURN: usize = 50_000;
const PATHS: [&str; 3] = ["plain", "attach", "interface"];
// Keys of the map of facts, as bpf/layout.h has them.
const GENEVE: [u32; 5] = [2, 17, 6081, 0, 0];
const OWN_ADDRESS: [u32; 5] = [4, u32::from_ne_bytes([192, 0, 2, 100]), 0, 0, 0];
const OTHER_REMOTES: [u32; 5] = [7, 0, 0, 0, 0];

#[derive(Clone, Copy)]
enum Readers {
    Absent,
    Running(&'static str),
    Stopped(&'static str),
    /// In place of `--attach`, the programs that see to it that a tunnel's packet counts once.
    Tunnels,
}

fn frames(workload: &Workload) -> Vec<Vec<u8>> {
    (workload
        .iter()
        .map(|(flow, length)| flow.frame(length as usize)))
    .collect()
}

fn add_bridge(namespace: &Namespace, path: &str) {
    namespace.add_cable(path);
    namespace.add_cable(&format!("to{}", &path[..2]));
    namespace.run(&format!(
        "ip link add br{0} up type bridge mcast_snooping 0
         ip link set {path} master br{0}; ip link set to{0} master br{0}",
        &path[..2]
    ));
}

fn start_reader(namespace: &Namespace, path: &str, options: &str, scratch: &Path) -> Daemon {
    let words = format!(
        "taskset -c {} {PROGRAM} top --{path} {path} --json {options}",
        outer_cores()[0]
    );
    let reader = namespace.start(
        &Vec::from_iter(words.split_whitespace()),
        &scratch.join(path),
    );
    reader.wait_for("listening on");
    reader
}

/// Puts on the port what a counted packet meets as it reaches the host and leaves its tunnel.
fn attach_tunnel_programs(namespace: &Namespace) -> (Ebpf, HashMap<MapData, [u32; 5], u64>) {
    let object = include_bytes_aligned!("../src/capture/kernel/count.o");
    let mut loaded = (EbpfLoader::new().btf(None))
        .map_max_entries("sketch_cpus", aya::util::nr_cpus().unwrap() as u32)
        .load(object)
        .unwrap();
    for name in ["sketch_delivery", "sketch_tunnel"] {
        let program: &mut SchedClassifier = loaded.program_mut(name).unwrap().try_into().unwrap();
        program.load().unwrap();
        namespace.inside(|| program.attach("attach", TcAttachType::Ingress).unwrap());
    }
    let mut facts = HashMap::try_from(loaded.take_map("sketch_facts").unwrap()).unwrap();
    for fact in [GENEVE, OWN_ADDRESS, OTHER_REMOTES] {
        facts.insert(fact, 0, 0).unwrap();
    }
    (loaded, facts)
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
    let (namespace, scratch) = (
        Namespace::new().expect("this needs root"),
        TempDir::new().unwrap(),
    );
    // Netfilter would make forwarding slower, and so any cost look smaller.
    namespace.run("for file in /proc/sys/net/bridge/bridge-nf-call-*; do [ ! -e $file ] || echo 0 >$file; done");
    PATHS.iter().for_each(|path| add_bridge(&namespace, path));
    let options = match readers {
        Readers::Absent | Readers::Tunnels => None,
        Readers::Running(options) | Readers::Stopped(options) => Some(options),
    };
    let start =
        |options| [1, 2].map(|at| start_reader(&namespace, PATHS[at], options, scratch.path()));
    let programs = options.map(start);
    if let Readers::Stopped(_) = readers {
        programs.iter().flatten().for_each(|it| it.signal("STOP"));
    }
    let tunnels = matches!(readers, Readers::Tunnels).then(|| attach_tunnel_programs(&namespace));
    let senders = PATHS.map(|path| namespace.sender(path));
    let round = |(number, frames): (usize, &[Vec<u8>])| {
        let mut times = [0.0; 3];
        for at in (number..number + 3).map(|at| at % 3) {
            times[at] = seconds(|| senders[at].send(frames));
        }
        times
    };
    let turns = frames.chunks_exact(TURN).cycle().take(ROUNDS).enumerate();
    let rounds: Vec<_> = on_core(outer_cores()[1], || turns.map(round).collect());
    for path in PATHS {
        let link = namespace.run(&format!("ip -j -s link show to{}-far", &path[..2]));
        assert_eq!(number_after(&link, "\"packets\":") as usize, ROUNDS * TURN);
    }
    if let Some((_, facts)) = tunnels {
        let last_delivery = facts.get(&OTHER_REMOTES, 0).unwrap();
        assert!(last_delivery > 0, "no packet was taken for a tunnel's");
    }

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
        ("the tunnels' programs alone", &geneve, Readers::Tunnels),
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
