//! Writes a capture that DPDK's pcap driver can replay, and prints its number of packets.
//!
//! Usage: `replayable OUTPUT [CAPTURE]`. Without a capture, the traffic is generated.

#[path = "../tests/switch/replayable.rs"]
mod replayable;

use std::path::PathBuf;
use std::process::ExitCode;

fn main() -> ExitCode {
    let paths: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let packets = match &paths[..] {
        [output] => {
            let workload = lab::Workload::zipf(400_000, 20_000, 1);
            workload.write(output, usize::MAX);
            Ok(workload.packets.len())
        }
        [output, capture] => replayable::write(capture, output)
            .map_err(|error| format!("{}: {error}", capture.display())),
        _ => Err("usage: replayable OUTPUT [CAPTURE]".to_owned()),
    };
    match packets {
        Ok(packets) => println!("{packets}"),
        Err(error) => {
            eprintln!("{error}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
