use std::collections::BTreeMap;

use rand::RngExt;

use super::*;
use crate::sketch::{Measures, Traffic};

const LENGTHS: Lengths = Lengths {
    short: 14,
    long: 38,
};
const DECODERS: [Layout; 2] = [Layout::Deltoid(LENGTHS), Layout::Reversible(LENGTHS)];

/// Zipf sizes. Every fifth key is long, and `alike` keys differ in only three bytes.
fn flows(count: u64, alike: bool) -> BTreeMap<Code, u64> {
    let mut rng = lab::rng(count);
    let flow = |rank: u64| {
        let mut code = Code::default();
        code.0[0] = rank.is_multiple_of(5).into();
        let length = if code.is_long() {
            LENGTHS.long
        } else {
            LENGTHS.short
        };
        let first = if alike { length - 3 } else { 1 };
        code.0[first..length]
            .iter_mut()
            .for_each(|byte| *byte = rng.random());
        (code, 1 + 2 * count / rank)
    };
    (1..=count).map(flow).collect()
}

fn counted(
    layout: Layout,
    width: usize,
    hasher: &KeyHasher,
    flows: &BTreeMap<Code, u64>,
) -> Counters {
    let mut counters = Counters::new(layout, width).unwrap();
    (flows.iter()).for_each(|(code, &size)| counters.add(hasher, (code, 0), size));
    counters
}

#[test]
fn a_light_load_decodes_exactly() {
    let (hasher, flows) = (KeyHasher::new(1), flows(150, false));
    for layout in DECODERS {
        let decoded = counted(layout, 1000, &hasher, &flows).decode(Some(&hasher));
        let exact = flows
            .iter()
            .map(|(&code, &size)| (code, crate::sketch::Estimate::exact(size)));
        assert_eq!(
            (decoded.keys, decoded.unnamed_at_most),
            (exact.collect(), 0)
        );
    }
}

#[test]
fn a_heavy_load_gives_the_large_keys_and_says_what_may_be_missing() {
    let hasher = KeyHasher::new(2);
    for (layout, alike) in DECODERS
        .into_iter()
        .flat_map(|it| [(it, false), (it, true)])
    {
        let flows = flows(20_000, alike);
        let counters = counted(layout, 1000, &hasher, &flows);
        let decoded = counters.decode(Some(&hasher));
        assert!(decoded.keys.len() > 150 && decoded.rest > 0, "{layout:?}");
        let mut missed = 0;
        for (code, &size) in &flows {
            let found = counters.size(&decoded, Some(&hasher), code);
            assert!(size <= found.upper);
            assert!(decoded.keys.contains_key(code) || size <= decoded.unnamed_at_most);
            missed += usize::from(size < found.lower);
        }
        missed += decoded
            .keys
            .keys()
            .filter(|code| !flows.contains_key(code))
            .count();
        assert!(
            missed * 50 <= decoded.keys.len(),
            "{layout:?} {alike}: {missed}"
        );
    }
}

#[test]
fn a_fold_is_the_sketch_of_that_width() {
    let (hasher, flows) = (KeyHasher::new(3), flows(500, false));
    for layout in DECODERS.into_iter().chain([
        Layout::Levels {
            rows: 4,
            levels: 32,
        },
        Layout::Peers,
    ]) {
        let mut sum = counted(layout, 500, &hasher, &flows);
        sum.merge(&counted(layout, 25, &hasher, &flows)).unwrap();
        let doubled = flows.iter().map(|(&code, size)| (code, 2 * size)).collect();
        assert!(sum.values == counted(layout, 25, &hasher, &doubled).values);
        assert!(sum.merge(&Counters::new(layout, 7).unwrap()).is_err());
    }
}

#[test]
fn deltoids_cells_are_those_that_it_adds_to() {
    let (hasher, flows) = (KeyHasher::new(4), flows(50, false));
    let mut by_cells = Counters::new(DECODERS[0], 20).unwrap();
    for (code, size) in &flows {
        Counters::cells((DECODERS[0], 20), &hasher, (code, 0), |at| {
            by_cells.values[at] += size
        });
    }
    assert!(by_cells.values == counted(DECODERS[0], 20, &hasher, &flows).values);
}

#[test]
fn counts_of_keys_are_covered_at_every_load() {
    let (mut covered, mut trials) = (0, 0);
    for (count, seeds) in [(1, 5), (7, 40), (300, 40), (3000, 40), (40_000, 8)] {
        let flows = flows(count, false);
        for hasher in (0..seeds).map(KeyHasher::new) {
            let levels = |rows, levels, width| {
                counted(Layout::Levels { rows, levels }, width, &hasher, &flows)
            };
            let fm = levels(4, 32, 256);
            for found in [
                fm.keys(),
                fm.keys_by_smallest(),
                levels(4, 1, 1000).keys(),
                levels(1, 8, 500).keys(),
            ] {
                (covered, trials) = (covered + u32::from(found.contains(count)), trials + 1);
            }
            assert!(fm.keys().upper - fm.keys().lower <= count / 7 + 2);
        }
    }
    assert!(covered * 100 >= trials * 98, "{covered} of {trials}");
}

#[test]
fn two_level_counts_peers_from_a_few_to_a_flood() {
    let (hasher, mut counters) = (
        KeyHasher::new(5),
        Counters::new(Layout::Peers, 1000).unwrap(),
    );
    let mut peers = flows(3000, false);
    *peers.values_mut().next().unwrap() = 300_000;
    for (code, &count) in &peers {
        let peer = |at| hasher.words(&[code.hash_with(&hasher), at]);
        (0..count).for_each(|at| counters.add(&hasher, (code, peer(at)), 3));
    }
    let found = counters.peers(&hasher, &Vec::from_iter(peers.keys().copied()));
    let covered = found
        .iter()
        .zip(peers.values())
        .filter(|(found, count)| found.contains(**count));
    assert!(covered.count() >= 2970);
    assert!((200_000..400_000).contains(&found[0].estimate));
    assert!(counters.pairs().contains(peers.values().sum()));
}

#[test]
fn the_combiner_passes_on_everything_in_fewer_updates() {
    let keys: Vec<u32> = lab::Workload::zipf(20_000, 2000, 1).packets;
    let (mut sums, mut updates) = (BTreeMap::<u32, Traffic>::new(), 0);
    let mut spill = |key: &u32, sum: Traffic| {
        let total = sums.entry(*key).or_default();
        (*total, updates) = (total.plus(sum), updates + 1);
    };
    let mut combiner = Combiner::within(16 << 10, 0).unwrap();
    combiner.insert(&keys, &vec![Traffic::frame(9); keys.len()], &mut spill);
    combiner.flush(&mut spill);
    assert!(updates < keys.len() / 2);
    assert!(
        sums.iter()
            .all(|(key, sum)| sum.bytes == 9 * keys.iter().filter(|it| *it == key).count() as u64)
    );
    assert_eq!(sums.values().map(|it| it.packets).sum::<u64>(), 20_000);
}
