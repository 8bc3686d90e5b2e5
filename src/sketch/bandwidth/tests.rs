use std::collections::BTreeSet;

use proptest::prelude::*;
use rand::RngExt;

use super::*;

fn filled(q: usize, items: &[(u64, u64)]) -> Bandwidth {
    let mut sketch = Bandwidth::new(q).unwrap();
    (items.iter()).for_each(|&(tick, weight)| sketch.add(tick, weight));
    sketch
}

fn exact(items: &[(u64, u64)], ticks: Range<u64>) -> u64 {
    items
        .iter()
        .filter(|it| ticks.contains(&it.0))
        .map(|it| it.1)
        .sum()
}

/// Ticks mostly go forwards.
fn items() -> impl Strategy<Value = Vec<(u64, u64)>> {
    let step = prop_oneof![20 => 0..3i64, 2 => 0..40i64, 1 => -9..0i64];
    prop::collection::vec((step, prop_oneof![Just(5), 0..2000u64]), 0..400).prop_map(|steps| {
        let walk = steps.into_iter().scan(0u64, |tick, (step, weight)| {
            *tick = tick.saturating_add_signed(step);
            Some((*tick, weight))
        });
        walk.collect()
    })
}

proptest! {
    #![proptest_config(lab::seeded_cases(150))]

    #[test]
    fn bounds_hold_through_merges_and_shrinking(q in 1..40usize, ours in items(), theirs in items(), length in 1..60u64) {
        let mut series = filled(q, &ours).series();
        prop_assert!(series.spans.len() <= q * 3 / 2 + 3);
        series.merge(&filled(q + 3, &theirs).series());
        let all = [ours, theirs].concat();
        for _ in 0..2 {
            let ruler = series.ruler(|weight| weight);
            prop_assert_eq!(ruler.sum(0..u64::MAX), Estimate::exact(exact(&all, 0..u64::MAX)));
            for start in (0..1200).step_by(7) {
                let found = ruler.sum(start..start + length);
                prop_assert!(found.contains(exact(&all, start..start + length)) && found.contains(found.estimate));
            }
            series.keep_about(q / 2);
        }
    }

    #[test]
    fn with_room_for_every_tick_bursts_are_exact(all in items(), length in 1..60u64) {
        let bursts = filled(400, &all).bursts(length, 3);
        let heaviest = all.iter().map(|it| exact(&all, it.0..it.0 + length)).max();
        prop_assert_eq!(bursts.first().map(|it| it.1.estimate), heaviest.filter(|&it| it > 0));
        for (at, &(start, weight)) in bursts.iter().enumerate() {
            prop_assert_eq!(weight, Estimate::exact(exact(&all, start..start + length)));
            prop_assert!(bursts[..at].iter().all(|it| it.0.abs_diff(start) >= length));
        }
    }
}

#[test]
fn short_bursts_survive_in_a_thousandth_of_the_memory() {
    let mut rng = lab::rng(1);
    let burst = |tick: u64| {
        if tick % 50_000 / 10 == 77 {
            4000 + tick / 100
        } else {
            0
        }
    };
    let all: Vec<_> = (0..500_000)
        .map(|tick| (tick, rng.random_range(0..1500) + burst(tick)))
        .collect();
    let bursts = filled(500, &all).bursts(10, 10);
    let starts = BTreeSet::from_iter(bursts.iter().map(|it| it.0));
    assert_eq!(starts, (0..10).map(|at| at * 50_000 + 770).collect());
    for (start, weight) in bursts {
        assert!(weight.estimate.abs_diff(exact(&all, start..start + 10)) < weight.estimate / 20);
    }
}
