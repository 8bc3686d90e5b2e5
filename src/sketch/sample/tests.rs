use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use rand::RngExt;

use super::*;
use crate::sketch::hash::SplitMix;
use crate::sketch::{Estimate, KeyHasher};

/// Sets of keys, from a half of them to a few that the sample often misses.
const SUBSETS: [fn(&u32) -> bool; 5] = [
    |key| key % 2 == 0,
    |key| key % 20 == 7,
    |key| key % 500 == 499,
    |&key| key < 3,
    |&key| key == 40,
];

/// Keys and weights, both with heavy tails.
fn items() -> Vec<(u32, u64)> {
    let mut rng = lab::rng(1);
    let keys = lab::Workload::zipf(8000, 4000, 1).packets;
    keys.into_iter()
        .map(|key| (key, (60.0 / rng.random::<f64>().powf(0.7)) as u64))
        .collect()
}

/// Checks that the estimates of each subset's sum are unbiased, and that their intervals cover.
#[track_caller]
fn assert_sound(items: &[(u32, u64)], estimates: impl Fn(u64) -> [Estimate; 5]) {
    const SEEDS: u64 = 400;
    let all: Vec<_> = (0..SEEDS).map(estimates).collect();
    for (at, subset) in SUBSETS.iter().enumerate() {
        let truth: u64 = items.iter().filter(|it| subset(&it.0)).map(|it| it.1).sum();
        let errors = || all.iter().map(|it| it[at].estimate as f64 - truth as f64);
        let (bias, squares) = (
            errors().sum::<f64>(),
            errors().map(|it| it * it).sum::<f64>(),
        );
        assert!(
            bias.abs() <= 3.5 * squares.sqrt(),
            "subset {at} is off by {}",
            bias / SEEDS as f64
        );
        let covered = all.iter().filter(|it| it[at].contains(truth)).count();
        assert!(covered as u64 >= SEEDS * 98 / 100, "subset {at}: {covered}");
        if at == 0 {
            let widths: u64 = all.iter().map(|it| it[at].upper - it[at].lower).sum();
            assert!((widths / SEEDS) as f64 <= 10.0 * (squares / SEEDS as f64).sqrt());
        }
    }
}

#[test]
fn priority_samples_are_sound_through_merges_and_later_offers() {
    let items = items();
    let sample = |part: &[(u32, u64)], q, seed| {
        let mut sampler = PrioritySample::new(q, seed).unwrap();
        part.iter()
            .for_each(|&(key, weight)| sampler.add(key, weight));
        sampler.sample()
    };
    assert_sound(&items, |seed| {
        let sample = sample(&items, 300, seed);
        SUBSETS.map(|subset| sample.sum(subset))
    });
    assert_sound(&items, |seed| {
        let mut all = sample(&items[..5000], 300, seed);
        all.merge(&sample(&items[5000..6000], 100, !seed)).unwrap();
        all.offer(&items[6000..], seed);
        all.keep_largest(200);
        SUBSETS.map(|subset| all.sum(subset))
    });
}

#[test]
fn aggregation_is_sound_through_merges_and_thinning() {
    let items = items();
    let sums = |part: &[(u32, u64)], seed| {
        let mut sampler = PriorityAggregation::new(200, seed).unwrap();
        part.iter()
            .for_each(|(key, weight)| sampler.add(key, *weight));
        sampler.sums()
    };
    assert_sound(&items, |seed| {
        let sums = sums(&items, seed);
        SUBSETS.map(|subset| sums.estimate(subset))
    });
    assert_sound(&items, |seed| {
        let mut all = Sums::default();
        for (part, at) in items.chunks(1000).zip(0..) {
            all.merge(&sums(part, seed * 10 + at));
            all.thin(150, seed);
        }
        SUBSETS.map(|subset| all.estimate(subset))
    });
}

#[test]
fn samples_by_hash_are_sound_where_points_overlap() {
    let items = items();
    let parts = || [0..5000, 3000..8000, 4000..4500].into_iter();
    let merged = |mut samples: Vec<Sample<u32>>| {
        let mut all = samples.remove(0);
        samples.iter().for_each(|sample| all.merge(sample).unwrap());
        SUBSETS.map(|subset| all.sum(subset))
    };
    let keys: Vec<_> = (0..).zip(&items).map(|(key, item)| (key, item.1)).collect();
    assert_sound(&keys, |seed| {
        merged(Vec::from_iter(parts().map(|part| {
            let mut sketch = BottomK::new(300, seed).unwrap();
            keys[part]
                .iter()
                .for_each(|&(key, weight)| sketch.add(key, weight));
            sketch.sample()
        })))
    });
    let packets: Vec<_> = items.iter().map(|item| (item.0, 1)).collect();
    assert_sound(&packets, |seed| {
        merged(Vec::from_iter(parts().map(|part| {
            let mut point = NetworkWide::new(300, seed).unwrap();
            part.for_each(|at| point.add(&(at as u64), items[at].0));
            point.sample()
        })))
    });
    for memory in [4096, 1 << 17] {
        assert_sound(&packets, |seed| {
            let mut all = Aroma::new(memory, seed).unwrap();
            for (part, times) in parts().zip([1, 2, 1]) {
                let mut point = Aroma::new(memory * times, seed).unwrap();
                part.for_each(|at| point.add(&(at as u64), items[at].0));
                all.merge(&point).unwrap();
            }
            SUBSETS.map(|subset| all.count(subset))
        });
    }
}

#[test]
fn unlike_samples_do_not_merge() {
    let sample = |seed| BottomK::<u32>::new(9, seed).unwrap().sample();
    assert!(sample(1).merge(&sample(2)).is_err());
    assert!(
        sample(1)
            .merge(&NetworkWide::new(9, 1).unwrap().sample())
            .is_err()
    );
    let aroma = |memory, seed| Aroma::<u32>::new(memory, seed).unwrap();
    assert_eq!(
        aroma(4096, 1).merge(&aroma(4096, 2)),
        Err(Error::Mismatch("seeds"))
    );
    assert_eq!(
        aroma(4096, 1).merge(&aroma(5000, 1)),
        Err(Error::Mismatch("sizes"))
    );
    assert!(
        DistinctCount::new(0, 0).is_err() && PrioritySample::<u32>::new(usize::MAX, 0).is_err()
    );
}

#[test]
fn distinct_counts_hold_from_ten_flows_to_ten_million() {
    let (mut aroma, mut smallest) = (
        Aroma::new(500_000, 1).unwrap(),
        DistinctCount::new(20_000, 1).unwrap(),
    );
    for flow in 1..=10_000_000u64 {
        for flow in [flow, flow.div_ceil(2)] {
            aroma.add(&flow, flow);
            smallest.add(&flow);
        }
        if flow >= 10 && 10u64.pow(flow.ilog10()) == flow {
            for count in [aroma.distinct(), smallest.estimate()] {
                println!("{flow} flows: {count:?}");
                assert!(count.contains(flow) && count.estimate.abs_diff(flow) <= flow / 50);
            }
        }
    }
}

#[test]
fn a_packet_count_is_exact_while_small_and_unbiased_beyond() {
    let mut random = SplitMix(1);
    for size in [1, 2, 15, 40, 3000] {
        let counts = (0..400).map(|_| {
            let codes: Vec<_> = (0..size)
                .flat_map(|_| Vec::from_iter(PacketCount::of(random.next()).codes()))
                .collect();
            let mut count = PacketCount::default();
            codes
                .iter()
                .chain(&codes)
                .for_each(|&code| count.insert(code));
            count.estimate()
        });
        let counts: Vec<_> = counts.collect();
        assert!(counts.iter().sum::<u64>().abs_diff(400 * size) <= 16 * size);
        assert!(size > 15 || counts.iter().filter(|&&it| it == size).count() >= 385);
    }
}

/// The setting of "Routing Oblivious Measurement Analytics": 2²⁵ packets of 1.69 million flows,
/// where 54 sources have over 1,000 destinations and about 35 flows over 0.1% of the packets.
#[test]
fn aroma_finds_spreaders_and_large_flows_in_half_a_megabyte() {
    const FLOWS: usize = 1_690_000;
    const PACKETS: u64 = 1 << 25;
    let widths = (1..).map(|rank| (54_500 / rank).max(1));
    let sources = (0u64..)
        .zip(widths)
        .flat_map(|(source, width)| (0..width).map(move |peer| source << 32 | peer));
    let flows: Vec<u64> = sources.take(FLOWS).collect();
    // Zipf sizes, dealt to the flows in a scattered order. Each has at least one packet.
    let shares = || (1..=FLOWS).map(|rank| (rank as f64).powf(-0.9));
    let scale = (PACKETS - FLOWS as u64) as f64 / shares().sum::<f64>();
    let ends = shares().scan(0.0, |sum, share| {
        *sum += share * scale + 1.0;
        Some(sum.round() as u64)
    });
    let ends: Vec<u64> = [0].into_iter().chain(ends).collect();
    let packets = || {
        (ends.windows(2).enumerate()).map(|(rank, it)| (flows[rank * 7919 % FLOWS], it[0]..it[1]))
    };
    let large = BTreeSet::from_iter(
        packets()
            .filter(|it| it.1.end - it.1.start > PACKETS / 1000)
            .map(|it| it.0),
    );
    assert!((30..=45).contains(&large.len()) && ends[FLOWS] == PACKETS);

    let f1 = |found: Vec<(u64, Estimate)>, least, truth: &BTreeSet<u64>| {
        let found = BTreeSet::from_iter(
            found
                .iter()
                .filter(|it| it.1.estimate > least)
                .map(|it| it.0),
        );
        2.0 * found.intersection(truth).count() as f64 / (found.len() + truth.len()) as f64
    };
    // Both samples together take the 500,000 bytes.
    let spreaders = (0..20).map(|seed| {
        let mut sample = Aroma::new(380_000, seed).unwrap();
        flows.iter().for_each(|flow| sample.add(flow, flow >> 32));
        f1(sample.top(999), 1000, &(0..54).collect())
    });
    let heavy = (0..4).map(|seed| {
        let mut sample = Aroma::new(120_000, seed).unwrap();
        packets().for_each(|(flow, numbers)| numbers.for_each(|packet| sample.add(&packet, flow)));
        f1(sample.top(999), sample.distinct().estimate / 1000, &large)
    });
    let (spreaders, heavy) = (spreaders.sum::<f64>() / 20.0, heavy.sum::<f64>() / 4.0);
    println!("mean F1: spreaders {spreaders}, large flows {heavy}");
    assert!(spreaders >= 0.9 && heavy >= 0.8);
}

proptest! {
    #![proptest_config(lab::seeded_cases(150))]

    #[test]
    fn a_sample_by_hash_is_the_smallest_hashes_however_keys_repeat(
        q in 1..50usize,
        keys in prop::collection::vec(prop_oneof![0..5u32, 0..300u32], 0..900),
    ) {
        let mut sketch = BottomK::new(q, 3).unwrap();
        keys.iter().for_each(|&key| sketch.add(key, 1));
        let mut expected = Vec::from_iter(BTreeSet::from_iter(keys));
        expected.sort_by_key(|key| KeyHasher::new(3).scatter(key));
        expected.truncate(q);
        prop_assert_eq!(Vec::from_iter(sketch.sample().items().map(|it| it.0)), expected);
    }

    /// Blocks have room for all their items here, so the answers are exact.
    #[test]
    fn windows_agree_with_counting_every_item(
        (length, blocks) in (1..100u64, 1..20u32),
        items in prop::collection::vec((prop_oneof![9 => 0..3u64, 1 => 0..150u64], 0..30u32), 0..120),
    ) {
        let slack = f64::from(blocks).recip();
        let mut distinct = DistinctWindow::new(120, length, slack, 0).unwrap();
        let mut heavy = NetworkWideWindow::new(120, length, blocks, 0).unwrap();
        let (mut all, mut now) = (Vec::new(), 0);
        for (packet, (pause, flow)) in (0u64..).zip(items) {
            now += pause;
            all.push((now, flow));
            distinct.add_at(now, &flow).unwrap();
            heavy.add_at(now, &packet, flow).unwrap();
            let end = now + pause / 2;
            let sizes = |length: u64| {
                let mut sizes = BTreeMap::new();
                all.iter().filter(|it| end - it.0 < length).for_each(|it| *sizes.entry(it.1).or_insert(0) += 1);
                sizes
            };
            let found = heavy.sample_at(end).unwrap().top(99).into_iter();
            prop_assert_eq!(BTreeMap::from_iter(found.map(|it| (it.0, it.1.upper))), sizes(length));
            let [least, most] = [length - (length as f64 * slack) as u64, length].map(|it| sizes(it).len() as u64);
            prop_assert!((least..=most).contains(&distinct.estimate_at(end).unwrap().estimate));
        }
    }
}

#[test]
fn a_crowded_window_is_sound() {
    let items = items();
    let recent: Vec<_> = items[4500..].iter().map(|item| (item.0, 1)).collect();
    assert_sound(&recent, |seed| {
        let mut point = NetworkWideWindow::new(100, 3500, 3, seed).unwrap();
        (0u64..)
            .zip(&items)
            .for_each(|(at, item)| point.add_at(at, &at, item.0).unwrap());
        let sample = point.sample_at(7999).unwrap();
        SUBSETS.map(|subset| sample.sum(subset))
    });
}
