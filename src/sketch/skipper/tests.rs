use super::*;

/// Exact sums for small keys.
struct Sums([u64; 4]);

impl WeightedSketch<usize> for Sums {
    fn update(&mut self, key: &usize, weight: u64) {
        self.0[*key] += weight;
    }

    fn estimate(&self, key: &usize) -> Estimate {
        Estimate::exact(self.0[*key])
    }
}

fn sampled(seed: u64) -> Sampled<Sums> {
    Sampled::new(Skipper::new(0.1, 0.01, seed).unwrap(), Sums([0; 4]))
}

#[test]
fn nothing_is_skipped_in_the_first_period() {
    let mut skipper = Skipper::new(0.01, 0.01, 0).unwrap();
    assert_eq!(skipper.period(), 117_361);
    for _ in 0..2 {
        assert!((0..117_361).all(|_| skipper.add() == Some(1)));
        assert_eq!(skipper.interval(Estimate::exact(5)), Estimate::exact(5));
        assert_eq!((0..100).find_map(|_| skipper.add()), Some(2));
        skipper.clear();
    }
}

#[test]
fn a_batch_keeps_what_single_adds_keep() {
    let mut singly = Skipper::new(0.3, 0.01, 5).unwrap();
    let mut batched = singly.clone();
    for count in (0..400).chain([5000]) {
        let expected: Vec<_> = (0..count)
            .filter_map(|at| Some((at, singly.add()?)))
            .collect();
        let mut kept = Vec::new();
        batched.add_batch(count, |at, weight| kept.push((at, weight)));
        assert_eq!(kept, expected);
    }
}

#[test]
fn the_guarantee_holds_at_every_length() {
    let mut misses = [0; 18];
    for seed in 0..200 {
        let mut sampled = sampled(seed);
        for (power, misses) in misses.iter_mut().enumerate() {
            let length = 1u64 << power;
            sampled.add_batch(&vec![0; (length - sampled.skipper.seen) as usize]);
            *misses += u32::from(sampled.sketch.0[0].abs_diff(length) as f64 > 0.1 * length as f64);
        }
    }
    assert!(misses.iter().all(|&misses| misses <= 4), "{misses:?}");
}

/// Keys: large and steady; only at the end, where samples are rarest; tiny; the rest.
#[test]
fn estimates_are_unbiased_and_intervals_cover() {
    const SEEDS: u64 = 300;
    for size in [|_| 1, |item: u64| [64, 576, 1500][item as usize % 3]] {
        let (mut covered, mut sums, mut truth) = ([0; 4], [0; 4], [0; 4]);
        for seed in 0..SEEDS {
            let mut sampled = sampled(seed);
            truth = [0; 4];
            for item in 0..40_000 {
                let key = match item {
                    _ if item % 5 == 0 => 0,
                    39_000.. => 1,
                    _ if item % 1000 == 1 => 2,
                    _ => 3,
                };
                truth[key] += size(item);
                sampled.update(&key, size(item));
            }
            for key in 0..4 {
                covered[key] += u64::from(sampled.estimate(&key).contains(truth[key]));
                sums[key] += sampled.estimate(&key).estimate;
            }
        }
        for (key, tolerance) in [0.005, 0.04, 0.15, 0.005].into_iter().enumerate() {
            let bias = sums[key] as f64 / (SEEDS * truth[key]) as f64 - 1.0;
            assert!(bias.abs() < tolerance, "key {key}: bias {bias}");
            assert!(covered[key] >= SEEDS * 98 / 100, "{covered:?}");
        }
    }
}

#[test]
fn intervals_are_far_tighter_than_the_guarantee() {
    let interval = widen(Estimate::exact(10_000), 100.0, 1.0);
    // Garwood's exact interval for a count of 100 is 76.12 to 128.76.
    assert!(interval.lower.abs_diff(7612) < 5 && interval.upper.abs_diff(12_876) < 5);
}

#[test]
fn huge_items_take_constant_time_and_saturate() {
    let mut skipper = Skipper::new(0.01, 0.01, 0).unwrap();
    for _ in 0..20 {
        assert!(skipper.add_weighted(1 << 60).unwrap().abs_diff(1 << 60) < 1 << 55);
    }
    skipper.add_batch(10, |_, _| ());
    assert_eq!(skipper.seen(), u64::MAX);
}

#[test]
fn parameters_out_of_range_are_refused() {
    for (epsilon, delta) in [
        (0.0, 0.01),
        (f64::NAN, 0.01),
        (2.0, 0.01),
        (0.1, 0.0),
        (0.1, 0.5),
    ] {
        assert!(Skipper::new(epsilon, delta, 0).is_err());
    }
}
