//! What a summary says of all its keys together.

use super::*;
use crate::sketch::Distribution;

fn summary(keys: &[u32], memory: usize, seed: u64) -> ElasticSummary<u32, Traffic> {
    let mut sketch: Elastic<u32> = Elastic::new(memory, seed).unwrap();
    sketch.insert_all(keys, &vec![Traffic::frame(100); keys.len()], |_, _, _| {});
    sketch.summary()
}

fn sizes(keys: &[u32]) -> BTreeMap<u32, u64> {
    exact(&keys.iter().map(|&key| (key, 1)).collect::<Vec<_>>())
}

#[test]
fn intervals_cover_from_a_nearly_empty_light_part_to_a_saturated_one() {
    let even: Vec<u32> = (0..120_000).map(|packet| packet % 300).collect();
    let zipf = |flows| Workload::zipf(60_000, flows, 1).packets;
    for (keys, saturated) in [
        (zipf(400), false),
        (zipf(5000), false),
        (even, false),
        ((0..60_000).collect(), true),
    ] {
        let truth = Distribution::exact(sizes(&keys).into_values()).diversity;
        let mut covered = 0;
        for seed in 0..25 {
            let found = summary(&keys, 1 << 15, seed)
                .distribution()
                .unwrap()
                .diversity;
            assert!(found.saturated || !saturated);
            let bits = found.entropy_bits.lower - 1e-9..=found.entropy_bits.upper + 1e-9;
            covered += i32::from(found.distinct.contains(truth.distinct.estimate));
            covered += i32::from(bits.contains(&truth.entropy_bits.estimate));
        }
        assert!(covered >= 49, "{covered} of 50 for {truth:?}");
    }
}

#[test]
fn expectation_maximisation_takes_crowded_counters_apart() {
    // Two keys to a counter, of sizes 1, 5 and 400 as 6 : 3 : 1.
    let (hasher, mut counters) = (KeyHasher::new(1), vec![0; 1 << 14]);
    for key in 0..1u32 << 15 {
        counters[(key.hash_with(&hasher) >> 50) as usize] +=
            [1, 1, 1, 1, 1, 1, 5, 5, 5, 400][key as usize % 10];
    }
    let sizes = crate::sketch::em::sizes(&counters);
    let rate = |range: std::ops::Range<u64>| -> f64 {
        let within = sizes.iter().filter(|size| range.contains(&size.0));
        within.map(|size| size.1).sum()
    };
    for (range, truth) in [
        (1..2, 1.2),
        (2..5, 0.0),
        (5..6, 0.6),
        (6..300, 0.0),
        (300..2000, 0.2),
    ] {
        assert!(
            (rate(range.clone()) - truth).abs() < 0.04,
            "{range:?}: {}",
            rate(range.clone())
        );
    }
}

#[test]
fn the_total_change_allows_for_changes_that_cancel_in_a_counter() {
    let [before, after] = [1, 2].map(|seed| Workload::zipf(100_000, 20_000, seed).packets);
    let [a, b] = [&before, &after].map(|keys| sizes(keys));
    let change = |key| {
        a.get(&key)
            .unwrap_or(&0)
            .abs_diff(*b.get(&key).unwrap_or(&0))
    };
    let truth: u64 = (0..20_000).map(change).sum();
    let (before, after) = (summary(&before, 1 << 17, 1), summary(&after, 1 << 18, 1));
    for (scale, measure) in [
        (1, (|it| it.packets) as fn(Traffic) -> u64),
        (100, |it| it.bytes),
    ] {
        let found = before
            .total_change(&after, measure)
            .unwrap()
            .map(|it| it / scale);
        assert!(
            found.contains(truth) && found.lower < truth * 4 / 5,
            "{found:?} for {truth}"
        );
        assert!(
            found.estimate.abs_diff(truth) < truth / 25,
            "{found:?} for {truth}"
        );
    }
}
