//! Finds the median size of flows from two sites' sketches, though the sites share flows.

use ovs_sketch::sketch::{BottomK, Error};

fn main() -> Result<(), Error> {
    let bytes = |flow: u32| u64::from(1000 + flow % 9000);
    let [mut east, mut west] = [BottomK::new(2000, 0)?, BottomK::new(2000, 0)?];
    (0..600_000).for_each(|flow| east.add(flow, bytes(flow)));
    (300_000..900_000).for_each(|flow| west.add(flow, bytes(flow)));
    let mut both = east.sample();
    both.merge(&west.sample())?;

    let mut items: Vec<_> = both.items().collect();
    items.sort_by_key(|&(_, bytes, _)| bytes);
    let flows: f64 = items.iter().map(|&(.., stands_for)| stands_for).sum();
    let mut below = 0.0;
    let median = items.iter().find(|(.., stands_for)| {
        below += stands_for;
        below >= flows / 2.0
    });
    println!(
        "about {flows:.0} of 900000 flows; median {:?} of 5500",
        median.map(|it| it.1)
    );
    Ok(())
}
