//! Sums bytes by flow in room for 500 of 100,000 flows.

use ovs_sketch::sketch::{Error, PriorityAggregation};

fn main() -> Result<(), Error> {
    let mut flows = PriorityAggregation::new(500, 1)?;
    for packet in 0..1_000_000u32 {
        flows.add(
            &(100_000 / (1 + packet % 100_000) + packet % 2 * (packet % 100_000)),
            800,
        );
    }
    for (flow, bytes) in flows.top(3) {
        println!("flow {flow}: {bytes:?}");
    }
    println!(
        "all flows above 1,000: {:?}",
        flows.sum(|&flow| flow > 1000)
    );
    Ok(())
}
