//! Writes a capture that DPDK's pcap driver can replay, and prints its number of packets.
//!
//! Usage: `replayable OUTPUT CAPTURE`.

#[path = "../tests/switch/replayable.rs"]
mod replayable;

use std::path::PathBuf;
use std::process::ExitCode;

fn main() -> ExitCode {
    let paths: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let packets = match &paths[..] {
        [output, capture] => replayable::write(capture, output)
            .map_err(|error| format!("{}: {error}", capture.display())),
        _ => Err("usage: replayable OUTPUT CAPTURE".to_owned()),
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
