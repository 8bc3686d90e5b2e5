//! Samples packets once, and asks about ports afterwards.

use ovs_sketch::sketch::{Error, PrioritySample};

fn main() -> Result<(), Error> {
    let packets = || (0..1_000_000u32).map(|at| (at % 1009, u64::from(64 + at % 1437)));
    let mut sampler = PrioritySample::new(4000, 1)?;
    packets().for_each(|(port, length)| sampler.add(port, length));

    let sample = sampler.sample();
    for below in [10, 100, 1000] {
        let exact: u64 = packets().filter(|it| it.0 < below).map(|it| it.1).sum();
        println!(
            "ports below {below}: {exact} bytes; {:?}",
            sample.sum(|&port| port < below)
        );
    }
    Ok(())
}
