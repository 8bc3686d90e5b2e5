//! Heavy-only insertion, resizing, compression and the paper's other versions.

use super::*;
use crate::sketch::CountMin;

const VARIANTS: [Variant; 3] = [Variant::Basic, Variant::Hardware, Variant::P4];

proptest! {
    #![proptest_config(lab::seeded_cases(150))]

    #[test]
    fn bounds_hold_through_any_mix_of_shedding_and_resizing(
        items in stream(),
        steps in prop::collection::vec((any::<bool>(), 0..200usize), 1..8),
    ) {
        let mut sketch: Elastic<u32, u32> = Elastic::with_shedding(8192, 1, true).unwrap();
        let parts = items.chunks(items.len().div_ceil(steps.len()).max(1));
        let mut unnamed = Vec::new();
        let mut note = |key: &u32, _, weight| unnamed.push((*key, weight));
        for (part, (heavy_only, slots)) in parts.zip(steps) {
            let (keys, weights): (Vec<_>, Vec<_>) = part.iter().copied().unzip();
            match heavy_only {
                true => sketch.insert_heavy_only(&keys, &weights, &mut note),
                false => sketch.insert_all(&keys, &weights, &mut note),
            }
            sketch.resize(slots, &mut note).unwrap();
            prop_assert!(sketch.memory() <= 8192);
        }
        for (key, truth) in exact(&items) {
            assert_holds(sketch.estimate(&key), truth);
        }
        // All weight is either under its name or has been passed on.
        unnamed.extend(sketch.summary().rows.iter().map(|row| (row.key, row.weight.lower)));
        prop_assert_eq!(exact(&unnamed), exact(&items));
        let mut summary = filled::<u32, u32>(4096, &items).summary();
        summary.compress(2, Compression::Max);
        summary.merge(&sketch.summary()).unwrap();
        assert_true_to(&summary, &items.repeat(2));
    }

    #[test]
    fn every_variant_has_certain_bounds(items in stream()) {
        for variant in VARIANTS {
            let mut model = ElasticModel::new(variant, 4096, 1).unwrap();
            items.iter().for_each(|(key, weight)| model.update(key, *weight));
            for (key, truth) in exact(&items) {
                assert_holds(model.estimate(&key), truth);
            }
        }
    }
}

#[test]
fn heavy_only_leaves_the_light_part_alone_and_still_finds_the_elephants() {
    let keys = Workload::zipf(100_000, 20_000, 1).packets;
    let mut sketch: Elastic<u32, u32> = Elastic::with_shedding(1 << 16, 1, true).unwrap();
    sketch.insert_heavy_only(&keys, &vec![1; keys.len()], |_, _, _| {});
    let summary = sketch.summary();
    assert_eq!((summary.light.total, summary.total()), (0, 100_000));
    assert!(summary.shed.discarded > summary.shed.inherited && summary.shed.inherited > 0);
    assert!(summary.top(10, |size| size).iter().all(|row| row.0 < 12));
}

#[test]
fn maximum_compression_bounds_tighter_than_sum() {
    let items: Vec<(u32, u64)> = Workload::zipf(100_000, 20_000, 1)
        .packets
        .iter()
        .map(|&key| (key, 1))
        .collect();
    let [sum, max] = [Compression::Sum, Compression::Max].map(|how| {
        let mut summary = filled::<u32, u32>(1 << 16, &items).summary();
        summary.compress(3, how);
        assert_true_to(&summary, &items);
        let lookup = summary.lookup();
        (0..20_000).map(|key| lookup(&key).upper).sum::<u64>()
    });
    assert!(max < sum * 2 / 3, "{max} against {sum}");
}

#[test]
fn at_600_kb_on_backbone_elastic_errs_a_third_as_much_as_count_min() {
    fn mean_error(mut sketch: impl WeightedSketch<u32>, items: &[(u32, u64)]) -> f64 {
        items
            .iter()
            .for_each(|(key, weight)| sketch.update(key, *weight));
        let truth = exact(items);
        let error = |(key, &size): (&u32, &u64)| {
            sketch.estimate(key).estimate.abs_diff(size) as f64 / size as f64
        };
        truth.iter().map(error).sum::<f64>() / truth.len() as f64
    }

    let items: Vec<(u32, u64)> = Workload::backbone()
        .packets
        .iter()
        .map(|&key| (key, 1))
        .collect();
    let count_min = mean_error(CountMin::new(600_000, 0, 1).unwrap(), &items);
    let software = mean_error(Elastic::<u32, u8>::new(600_000, 1).unwrap(), &items);
    assert!(
        software <= count_min / 3.0,
        "{software} against {count_min}"
    );
    for variant in VARIANTS {
        let error = mean_error(ElasticModel::new(variant, 600_000, 1).unwrap(), &items);
        assert!(
            error <= count_min / 2.5,
            "{variant:?}: {error} against {count_min}"
        );
    }
}
