//! Writes the demo's generated traffic to the capture that it is given, and prints its number of
//! packets.

use std::path::PathBuf;
use std::process::ExitCode;

fn main() -> ExitCode {
    let Some(output) = std::env::args_os().nth(1).map(PathBuf::from) else {
        eprintln!("usage: demo-traffic OUTPUT");
        return ExitCode::FAILURE;
    };
    let workload = lab::Workload::zipf(400_000, 20_000, 1);
    workload.write(&output, usize::MAX);
    println!("{}", workload.packets.len());
    ExitCode::SUCCESS
}
