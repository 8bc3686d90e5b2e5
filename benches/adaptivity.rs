//! Skipper in front of each classic sketch, and the speed of compression.

use std::hint::black_box;

use lab::Workload;
use lab::paired::{Spread, race, seconds};
use ovs_sketch::sketch::{
    Compression, CountMin, CountSketch, Elastic, Sampled, Skipper, SpaceSaving, Traffic, UnivMon,
    WeightedSketch,
};

const PACKETS: usize = 100_000_000;
const MEMORY: usize = 600_000;
/// As a switch receives them.
const BATCH: usize = 32;
const ROUNDS: usize = 5;

fn skipper() -> Skipper {
    Skipper::new(0.01, 0.01, 1).unwrap()
}

/// Backbone's packets over and over, under 4-byte keys.
fn batches(keys: &[u32]) -> impl Iterator<Item = &[u32]> {
    keys.chunks_exact(BATCH).cycle().take(PACKETS / BATCH)
}

fn one_by_one(mut sketch: impl WeightedSketch<u32>, keys: &[u32]) -> f64 {
    seconds(|| {
        batches(keys).for_each(|batch| batch.iter().for_each(|key| sketch.update(key, 1)));
        sketch
    })
}

fn accelerate<S: WeightedSketch<u32>>(name: &str, keys: &[u32], new: impl Fn() -> S) {
    let batched = || {
        let mut sketch = Sampled::new(skipper(), new());
        seconds(|| {
            batches(keys).for_each(|batch| sketch.add_batch(black_box(batch)));
            sketch
        })
    };
    let plain = || one_by_one(new(), keys);
    race(
        &format!("{name} with Skipper, in batches"),
        PACKETS,
        ROUNDS,
        batched,
        plain,
    );
    let singly = || one_by_one(Sampled::new(skipper(), new()), keys);
    race(
        &format!("{name} with Skipper, one by one"),
        PACKETS,
        ROUNDS,
        singly,
        plain,
    );
}

fn main() {
    let keys = &Workload::backbone().packets;
    accelerate("Count-Min", keys, || CountMin::new(MEMORY, 0, 1).unwrap());
    accelerate("Count Sketch", keys, || {
        CountSketch::new(MEMORY, 0, 1).unwrap()
    });
    accelerate("Space Saving", keys, || SpaceSaving::new(MEMORY).unwrap());

    let count_sketch = || CountSketch::new(MEMORY, 1000, 1).unwrap();
    let by_l2 = || one_by_one(count_sketch().sampled_by_l2(skipper()), keys);
    race("Count Sketch, L2 variant", PACKETS, 3, by_l2, || {
        one_by_one(count_sketch(), keys)
    });
    let univmon = || UnivMon::new(MEMORY, 1).unwrap();
    let accelerated = || one_by_one(univmon().accelerated(skipper()), keys);
    race("Accelerated UnivMon", PACKETS, 3, accelerated, || {
        one_by_one(univmon(), keys)
    });

    let mut sketch: Elastic<u32> = Elastic::new(4 << 20, 1).unwrap();
    (keys.iter()).for_each(|key| sketch.insert(key, Traffic::frame(64)));
    for how in [Compression::Sum, Compression::Max] {
        let times = (0..21).map(|_| {
            let mut summary = sketch.summary();
            1e3 * seconds(|| summary.compress(3, how))
        });
        println!(
            "{how:?} compression of a 4 MiB sketch to an eighth: {} ms",
            Spread::of(times)
        );
    }
}
