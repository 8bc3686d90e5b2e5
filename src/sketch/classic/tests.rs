use std::collections::BTreeMap;

use lab::Workload;
use proptest::prelude::*;

use super::*;
use crate::sketch::{Compression, Estimate, Sampled, Skipper};

fn exact(items: impl IntoIterator<Item = (u32, u64)>) -> BTreeMap<u32, u64> {
    let mut sums = BTreeMap::new();
    for (key, weight) in items {
        *sums.entry(key).or_default() += weight;
    }
    sums
}

fn filled<S: WeightedSketch<u32>>(mut sketch: S, items: &[(u32, u64)]) -> S {
    (items.iter()).for_each(|(key, weight)| sketch.update(key, *weight));
    sketch
}

fn packets(count: usize, flows: usize, seed: u64) -> Vec<(u32, u64)> {
    let packets = Workload::zipf(count, flows, seed).packets;
    packets.into_iter().map(|flow| (flow, 1)).collect()
}

fn assert_certain<S: Listed<u32>>(new: impl Fn(usize) -> S, items: &[(u32, u64)]) {
    let holds = |found: Estimate, truth| found.contains(truth) && found.contains(found.estimate);
    let (first, second) = items.split_at(items.len() / 2);
    let sketch = filled(new(4096), first);
    for (key, truth) in exact(first.iter().copied()) {
        assert!(holds(sketch.estimate(&key), truth));
    }
    let mut merged = sketch.listings().remove(0);
    merged
        .merge(&filled(new(7000), second).listings()[0])
        .unwrap();
    for how in [Compression::Max, Compression::Sum] {
        for (key, truth) in exact(items.iter().copied()) {
            assert!(holds(merged.lookup()(&key), truth));
            assert!(truth <= merged.unnamed_at_most || merged.rows.iter().any(|it| it.key == key));
        }
        merged.grid.fold_to(merged.grid.width() / 3, how);
        merged.keep_largest(merged.rows.len() / 2);
    }
}

proptest! {
    #![proptest_config(lab::seeded_cases(100))]

    #[test]
    fn certain_bounds_hold_through_merges_and_compression(items in prop::collection::vec(
        (
            prop_oneof![0..8u32, 0..60u32, 0..2000u32],
            prop_oneof![200 => Just(1), 90 => 0..2000u64, 1 => Just(1 << 33)],
        ),
        0..1500,
    )) {
        assert_certain(|memory| CountMin::new(memory, 20, 1).unwrap(), &items);
        assert_certain(|memory| CountMin::conservative(memory, 20, 1).unwrap(), &items);
        assert_certain(|memory| SpaceSaving::new(memory).unwrap(), &items);
    }
}

#[test]
fn space_saving_errs_by_at_most_its_share_of_the_total() {
    let items = packets(50_000, 5000, 1);
    let top = filled(SpaceSaving::new(4096).unwrap(), &items).top(usize::MAX);
    let most = 50_000 / top.len() as u64;
    assert!(top.iter().all(|(_, size)| size.upper - size.lower <= most));
    assert_eq!(top.iter().map(|row| row.1.upper).sum::<u64>(), 50_000);
}

#[test]
fn conservative_update_is_never_above_count_min_and_usually_below() {
    let items = packets(50_000, 5000, 1);
    let [plain, conservative] =
        [CountMin::new, CountMin::conservative].map(|new| filled(new(8192, 0, 1).unwrap(), &items));
    let uppers = |key| [&conservative, &plain].map(|sketch| sketch.estimate(&key).upper);
    assert!((0..5000).map(uppers).all(|[a, b]| a <= b));
    assert!((0..5000).map(uppers).filter(|[a, b]| a < b).count() > 4000);
}

#[test]
fn count_sketch_intervals_cover_and_are_of_use() {
    let items = packets(200_000, 20_000, 1);
    let sketch = filled(CountSketch::new(1 << 16, 100, 1).unwrap(), &items);
    let (listing, truth) = (sketch.listings().remove(0), exact(items));
    let lookup = listing.lookup();
    let covered = truth
        .iter()
        .filter(|(key, size)| lookup(key).contains(**size));
    assert!(covered.count() as f64 > 0.99 * truth.len() as f64);
    for (key, size) in sketch.top(20) {
        assert!(size.contains(truth[&key]) && size.upper - size.lower < truth[&key] / 5);
    }
}

#[test]
fn a_huge_weight_saturates_and_stays_within_bounds() {
    let items = [(1, 1 << 60), (2, 5), (1, u64::MAX)];
    let listings = [
        filled(CountMin::new(4096, 4, 0).unwrap(), &items).listings(),
        filled(CountSketch::new(4096, 4, 0).unwrap(), &items).listings(),
        filled(SpaceSaving::new(4096).unwrap(), &items).listings(),
        filled(UnivMon::new(1 << 16, 0).unwrap(), &items).listings(),
    ];
    for listing in listings.iter().map(|listings| &listings[0]) {
        let sizes = [1, 2].map(|key| listing.lookup()(&key));
        assert_eq!(sizes, [u64::MAX, 5].map(Estimate::exact));
        assert!(listing.is_saturated());
    }
}

/// Checks the largest keys, and some small ones, at every length up to 100 and then every 10% more.
/// Returns the share of checks that found an error above `allowed` of the true sizes.
fn failures(
    mut sketch: impl WeightedSketch<u32>,
    items: &[(u32, u64)],
    allowed: impl Fn(&[u64]) -> f64,
) -> f64 {
    let (mut truth, mut next_check) = (vec![0; 5000], 1);
    let (mut checks, mut failed) = (0, 0);
    for (seen, (key, weight)) in (1..).zip(items) {
        sketch.update(key, *weight);
        truth[*key as usize] += weight;
        if seen == next_check {
            next_check += if seen < 100 { 1 } else { seen / 10 };
            let allowed = allowed(&truth);
            for key in (0..10).chain([100, 1000, *key]) {
                let error = sketch.estimate(&key).estimate.abs_diff(truth[key as usize]);
                (checks, failed) = (checks + 1, failed + i32::from(error as f64 > allowed));
            }
        }
    }
    f64::from(failed) / f64::from(checks)
}

#[test]
fn skipper_keeps_its_guarantee_from_the_first_packet_in_front_of_every_sketch() {
    let (items, memory) = (packets(2_000_000, 5000, 1), 1 << 16);
    for epsilon in [0.01, 0.05] {
        let skipper = |seed| Skipper::new(epsilon, 0.01, seed).unwrap();
        let allowed = |truth: &[u64]| epsilon * truth.iter().sum::<u64>() as f64;
        let count_min = Sampled::new(skipper(1), CountMin::new(memory, 0, 1).unwrap());
        let conservative = Sampled::new(skipper(2), CountMin::conservative(memory, 0, 1).unwrap());
        let count_sketch = Sampled::new(skipper(3), CountSketch::new(memory, 0, 1).unwrap());
        let space_saving = Sampled::new(skipper(4), SpaceSaving::new(memory).unwrap());
        assert_eq!(failures(count_min, &items, allowed), 0.0);
        assert_eq!(failures(conservative, &items, allowed), 0.0);
        assert_eq!(failures(count_sketch, &items, allowed), 0.0);
        assert_eq!(failures(space_saving, &items, allowed), 0.0);
    }
}

#[test]
fn the_l2_variant_skips_most_and_errs_by_less_than_its_share_of_l2() {
    let items = packets(1_000_000, 5000, 1);
    let new = || {
        let sketch = CountSketch::new(1 << 18, 200, 1).unwrap();
        sketch.sampled_by_l2(Skipper::new(0.05, 0.01, 1).unwrap())
    };
    let l2 = |truth: &[u64]| (truth.iter().map(|&size| (size as f64).powi(2)).sum::<f64>()).sqrt();
    assert_eq!(failures(new(), &items, |truth| 0.05 * l2(truth)), 0.0);
    let mut sketch = filled(new(), &items);
    assert!(sketch.listings()[0].step > 20);
    sketch.clear();
    assert_eq!(filled(sketch, &items[..1000]).listings()[0].step, 1);
}

#[test]
fn univmon_counts_keys_and_entropy_with_or_without_sampling() {
    let items = packets(150_000, 20_000, 1);
    let truth = exact(items.iter().copied());
    let share = |size: &u64| *size as f64 / items.len() as f64;
    let entropy: f64 = truth
        .values()
        .map(|size| -share(size) * share(size).log2())
        .sum();
    let (mut covered, mut sum) = (0, 0);
    for seed in 0..40 {
        let sketch = UnivMon::new(1 << 19, seed).unwrap();
        let skipper = (seed % 2 == 0).then(|| Skipper::new(0.1, 0.01, seed).unwrap());
        let sketch = filled(
            skipper.into_iter().fold(sketch, UnivMon::accelerated),
            &items,
        );
        assert_eq!(sketch.listings()[0].step > 1, seed % 2 == 0);
        let (distinct, bits) = (sketch.distinct(), sketch.entropy_bits());
        assert!(distinct.upper < 2 * distinct.lower, "{distinct:?}");
        assert!(bits.upper - bits.lower < entropy / 5.0, "{bits:?}");
        covered += i32::from(distinct.contains(truth.len() as u64));
        covered += i32::from((bits.lower..=bits.upper).contains(&entropy));
        sum += distinct.estimate;
    }
    assert!(covered >= 78, "{covered}");
    assert!((sum / 40).abs_diff(truth.len() as u64) < truth.len() as u64 / 40);
}

#[test]
fn an_overfull_univmon_says_so() {
    let mut sketch = UnivMon::new(56 << 10, 1).unwrap();
    (0..800_000u32).for_each(|key| sketch.update(&key, 1));
    let diversity = Levels(&sketch.listings()).diversity();
    assert!(diversity.saturated && diversity.distinct.contains(800_000));
}

#[test]
fn impossible_sizes_are_refused() {
    assert!(CountMin::<u32>::new(4096, 1000, 0).is_err());
    assert!(CountSketch::<u32>::new(4096, usize::MAX, 0).is_err());
    assert!(SpaceSaving::<u32>::new(100).is_err());
    assert!(UnivMon::<u32>::new(4096, 0).is_err());
}
