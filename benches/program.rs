//! `ovs-sketch top` against tshark, and on ten times the traffic.

use std::path::Path;
use std::process::{Command, Stdio};

use lab::Workload;
use lab::paired::{Spread, race, seconds};
use lab::truth::outside_data;

const PROGRAM: &str = env!("CARGO_BIN_EXE_ovs-sketch");

/// Runs a command on a file. Returns its seconds, and the most kilobytes that it had resident.
fn run(words: &[&str], file: &Path) -> [f64; 2] {
    let (mut command, mut output) = (Command::new("time"), None);
    command
        .arg("--format=%M")
        .args(words)
        .arg(file)
        .stdout(Stdio::null());
    let seconds = seconds(|| output = command.output().ok().filter(|it| it.status.success()));
    let said = String::from_utf8(output.unwrap().stderr).unwrap();
    [seconds, said.lines().last().unwrap().parse().unwrap()]
}

fn main() {
    let folder = tempfile::tempdir().unwrap();
    let [small, large, plain] = ["small", "large", "plain"].map(|it| folder.path().join(it));
    if let Some(trace) = outside_data("traces/datacenter.pcap.zst") {
        run(&["zstd", "-qd", "-o", plain.to_str().unwrap()], &trace);
        let (ours, tshark) = ([PROGRAM, "top"], ["tshark", "-q", "-z", "conv,ip", "-r"]);
        race(
            "top on datacenter, against tshark",
            989_507,
            3,
            || run(&ours, &plain)[0],
            || run(&tshark, &plain)[0],
        );
    }
    Workload::backbone().write(&small, 54);
    Workload::zipf(25_000_000, 1_200_000, 1).write(&large, 54);
    let pairs = [(); 7].map(|()| [&small, &large].map(|it| run(&[PROGRAM, "top"], it)));
    let [time, memory] =
        [0, 1].map(|at| Spread::of(pairs.map(|[small, large]| large[at] / small[at])));
    println!("Ten times backbone takes {time} times as long, in {memory} times the memory");
}
