//! Keeps 100 s of a link in 1,000 spans, and finds its busiest millisecond and second.

use ovs_sketch::sketch::{Bandwidth, Error};

const TICKS_IN_A_MS: u64 = 10;

fn main() -> Result<(), Error> {
    let mut link = Bandwidth::new(1000)?;
    for tick in 0..100_000 * TICKS_IN_A_MS {
        let bytes = match tick / TICKS_IN_A_MS {
            31_415 => 120_000,
            70_000..71_000 => 9000,
            _ => 1000 + tick % 13 * 50,
        };
        link.add(tick, bytes);
    }
    for ms in [1, 1000] {
        let (start, bytes) = link.bursts(ms * TICKS_IN_A_MS, 1)[0];
        println!(
            "the busiest {ms} ms, from {} ms on: {bytes:?}",
            start / TICKS_IN_A_MS
        );
    }
    Ok(())
}
