//! Asks one UnivMon, whose levels keep their top lists by q-MAX, three questions.

use ovs_sketch::sketch::{Error, UnivMon, WeightedSketch};

fn main() -> Result<(), Error> {
    let mut sketch = UnivMon::new(1 << 20, 0)?;
    for packet in 0..500_000u32 {
        sketch.update(&(packet % 50_000 / (1 + packet % 7).pow(5)), 1);
    }
    println!("largest: {:?}", sketch.top(2));
    println!("flows: {:?}", sketch.distinct());
    println!("entropy: {:.2?}", sketch.entropy_bits());
    Ok(())
}
