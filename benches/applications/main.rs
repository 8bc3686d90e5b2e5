//! Each application on q-MAX, against the same one on a heap and on a skip list.
//!
//! Arguments choose what runs: a word of an application's name, or a q.

mod bucket_merge;
mod rivals;

use std::collections::BinaryHeap;

use bucket_merge::{BucketMerge, Costs};
use lab::paired::{Spread, seconds};
use ovs_sketch::sketch::{
    Bandwidth, BottomK, CountSketch, DistinctCount, Heap, Lrfu, NetworkWide, PriorityAggregation,
    PrioritySample, Ranking, Reservoir, RisingQMax, WeightedSketch,
};
use rand::RngExt;
use rivals::{OnHeap, OnSkipList, SkipList};

const SIZES: [usize; 4] = [10_000, 100_000, 1_000_000, 10_000_000];
/// The applications whose items are all different get this many.
const ITEMS: u64 = 100_000_000;
const HEAP_ROUNDS: usize = 3;
const DECAY: f64 = 0.9999;
const COUNTERS_IN_A_ROW: usize = 1 << 14;

/// The seconds that a run took, and its answer.
type Run = (f64, f64);

fn length(item: u64) -> u64 {
    64 + (item.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % 1437
}

/// Keys of Zipf exponent 1, enough to fill a table of `q`.
fn zipf(q: usize) -> Vec<u32> {
    let mut rng = lab::rng(1);
    (0..(3 * q).max(10_000_000))
        .map(|_| (32.0 * rng.random::<f64>()).exp2() as u32)
        .collect()
}

fn priority<R: Reservoir<(u64, u64)>>(mut sampler: PrioritySample<u64, u64, R>) -> Run {
    let time = seconds(|| (0..ITEMS).for_each(|item| sampler.add(item, length(item))));
    (
        time,
        sampler.sample().sum(|key| key % 2 == 0).estimate as f64,
    )
}

fn bottom_k<R: Reservoir<(u64, u64)>>(mut sketch: BottomK<u64, R>) -> Run {
    let time = seconds(|| (0..ITEMS).for_each(|item| sketch.add(item, length(item))));
    (
        time,
        sketch.sample().sum(|key| key % 2 == 0).estimate as f64,
    )
}

fn distinct<R: Reservoir<()>>(mut count: DistinctCount<R>) -> Run {
    (
        seconds(|| (0..ITEMS).for_each(|item| count.add(&item))),
        count.estimate().estimate as f64,
    )
}

fn network_wide<R: Reservoir<u64>>(mut point: NetworkWide<u64, R>) -> Run {
    let time =
        seconds(|| (0..ITEMS).for_each(|item| point.add(&item, item.trailing_zeros().into())));
    (time, point.sample().top(1)[0].1.estimate as f64)
}

fn aggregation<R: Ranking>(mut sampler: PriorityAggregation<u32, R>, keys: &[u32]) -> Run {
    let time = seconds(|| {
        keys.iter()
            .for_each(|key| sampler.add(key, length((*key).into())))
    });
    (time, sampler.sum(|key| key % 2 == 0).estimate as f64)
}

/// One of UnivMon's levels.
fn top_list(ranking: impl Ranking, keys: &[u32]) -> Run {
    let mut level = CountSketch::with(ranking, COUNTERS_IN_A_ROW, 1).unwrap();
    (
        seconds(|| keys.iter().for_each(|key| level.update(key, 1))),
        level.estimate(&1).estimate as f64,
    )
}

fn cache(ranking: impl Ranking, keys: &[u32]) -> Run {
    let (mut cache, mut hits) = (Lrfu::with(ranking, DECAY).unwrap(), 0.0);
    let requests = || {
        for &key in keys {
            match cache.get(&key) {
                Some(()) => hits += 1.0,
                None => cache.insert(key, ()),
            }
        }
    };
    (seconds(requests), hits)
}

fn bandwidth(q: usize, ticks: &[u32]) -> Run {
    let mut series = Bandwidth::new(q).unwrap();
    let time = seconds(|| {
        (0..)
            .zip(ticks)
            .for_each(|(tick, &key)| series.add(tick, length(u64::from(key) + tick)))
    });
    (time, series.sum(0..u64::MAX).estimate as f64)
}

fn bucket_merge<C: Costs>(q: usize, ticks: &[u32]) -> Run {
    let mut series = BucketMerge::<C>::new(q);
    let time = seconds(|| {
        (0..)
            .zip(ticks)
            .for_each(|(tick, &key)| series.add_tick(length(u64::from(key) + tick)))
    });
    (time, series.totals().0)
}

/// Prints how many times as fast ours is, once the answers are known to agree.
fn compare(name: &str, q: usize, items: usize, [ours, heap, skip_list]: [&dyn Fn() -> Run; 3]) {
    let mut rates = Vec::new();
    let mut ratio = |theirs: &dyn Fn() -> Run| {
        let (ours, theirs) = (ours(), theirs());
        assert!(
            (ours.1 / theirs.1 - 1.0).abs() < 0.1,
            "{name}: {ours:?} and {theirs:?}"
        );
        rates.push(items as f64 / ours.0 / 1e6);
        theirs.0 / ours.0
    };
    let (heap, skip_list) = (
        Spread::of((0..HEAP_ROUNDS).map(|_| ratio(heap))),
        ratio(skip_list),
    );
    let rate = Spread::of(rates).median;
    println!(
        "{name:<27} q = {q:<9} {rate:6.1} million a second; heap {heap}; skip list {skip_list:.1}"
    );
}

/// An application that is made by `new`, or by `with` from a rival that has room for its threshold.
macro_rules! on_reservoirs {
    ($run:ident, $type:ident, $q:expr $(, $unwrap:ident)?) => {
        [
            &|| $run($type::new($q, 1).unwrap()),
            &|| $run($type::with(OnHeap::new($q + 1), 1)$(.$unwrap())?),
            &|| $run($type::with(OnSkipList::new($q + 1), 1)$(.$unwrap())?),
        ]
    };
}

fn main() {
    let (sizes, words): (Vec<String>, Vec<String>) =
        (std::env::args().skip(1).filter(|word| word != "--bench"))
            .partition(|word| word.parse::<usize>().is_ok());
    let sizes: Vec<usize> = sizes.iter().map(|size| size.parse().unwrap()).collect();
    for &q in if sizes.is_empty() { &SIZES[..] } else { &sizes } {
        let keys = &zipf(q);
        let run = |name: &str, items, contenders: [&dyn Fn() -> Run; 3]| {
            if words.is_empty() || words.iter().any(|word| name.contains(word)) {
                compare(name, q, items, contenders);
            }
        };
        let items = ITEMS as usize;
        run(
            "network-wide heavy hitters",
            items,
            on_reservoirs!(network_wide, NetworkWide, q, unwrap),
        );
        run(
            "bottom-k",
            items,
            on_reservoirs!(bottom_k, BottomK, q, unwrap),
        );
        run(
            "distinct counting",
            items,
            on_reservoirs!(distinct, DistinctCount, q, unwrap),
        );
        run(
            "priority sampling",
            items,
            on_reservoirs!(priority, PrioritySample, q),
        );

        let (heap, skip_list) = (|| Heap::new(q).unwrap(), || OnSkipList::new(q));
        let rising = || RisingQMax::new(q, 0.25).unwrap();
        run(
            "priority-based aggregation",
            keys.len(),
            [
                &|| aggregation(PriorityAggregation::new(q, 1).unwrap(), keys),
                &|| aggregation(PriorityAggregation::with(heap(), 1).unwrap(), keys),
                &|| aggregation(PriorityAggregation::with(skip_list(), 1).unwrap(), keys),
            ],
        );
        run(
            "UnivMon's top list",
            keys.len(),
            [
                &|| top_list(rising(), keys),
                &|| top_list(heap(), keys),
                &|| top_list(skip_list(), keys),
            ],
        );
        run(
            "LRFU",
            keys.len(),
            [&|| cache(rising(), keys), &|| cache(heap(), keys), &|| {
                cache(skip_list(), keys)
            }],
        );
        run(
            "bucket merge",
            keys.len(),
            [
                &|| bandwidth(q, keys),
                &|| bucket_merge::<BinaryHeap<_>>(q, keys),
                &|| bucket_merge::<SkipList<_>>(q, keys),
            ],
        );
    }
}
