//! The sizes of the keys behind an array of shared counters, by expectation maximisation.
//!
//! The keys of each size in a counter are a Poisson count. Given their rates, a recursion yields
//! the chance P(v) of each counter value, and a counter of value v holds rate(s) · P(v − s) / P(v)
//! keys of size s on average. Those averages are the next rates. The paper lists the ways to split
//! each value instead, which takes exponential time and has to be cut short.
//!
//! From "Data Streaming Algorithms for Efficient and Accurate Estimation of Flow Size Distribution".

/// Larger counters are known only to be larger, which bounds the work.
const LARGEST: usize = 256;
const MAX_ROUNDS: usize = 2000;
/// It stops when a round moves less than this share of the keys.
const SETTLED: f64 = 1e-5;

/// Each size that keys may have, with the mean number of such keys in one counter.
pub(super) fn sizes(counters: &[u64]) -> Vec<(u64, f64)> {
    let largest = counters.iter().copied().max().unwrap_or(0);
    let beyond = largest.min(LARGEST as u64) as usize + 1;
    let mut shares = vec![0.0; beyond + 1];
    for &counter in counters {
        shares[counter.min(beyond as u64) as usize] += 1.0 / counters.len() as f64;
    }
    if largest == 0 {
        return Vec::new();
    }
    let rates = fit(&shares, load(shares[0], counters.len()));
    let mut sizes: Vec<(u64, f64)> = (0..).zip(rates[..beyond].to_vec()).skip(1).collect();

    // The keys beyond take the weight that is left, in proportion to the counters that hold them.
    let large = || counters.iter().filter(|&&counter| counter >= beyond as u64);
    let mean = counters.iter().map(|&it| it as f64).sum::<f64>() / counters.len() as f64;
    let left = mean - (sizes.iter().map(|&(size, rate)| size as f64 * rate)).sum::<f64>();
    let each = rates[beyond] / large().count() as f64;
    let scale = left / (each * large().map(|&it| it as f64).sum::<f64>());
    let size =
        |counter: u64| ((counter as f64 * scale).round() as u64).clamp(beyond as u64, counter);
    sizes.extend(large().map(|&counter| (size(counter), each)));
    sizes
}

/// Linear counting: the mean number of keys in a counter, from the share of them that are empty.
pub(super) fn load(empty: f64, counters: usize) -> f64 {
    -empty.max(0.5 / counters as f64).ln()
}

/// `shares[v]` is the share of counters with value v, and the last is that of all larger ones.
/// Returns the rates of the sizes, in the same form.
fn fit(shares: &[f64], load: f64) -> Vec<f64> {
    let beyond = shares.len() - 1;
    // Under load, counters are sums of several keys, so the first guess is their sizes divided.
    let keys_in_one = load / -(-load).exp_m1();
    let mut rates = vec![0.0; shares.len()];
    for (value, share) in shares.iter().enumerate().skip(1) {
        rates[value] += share;
        let divided = ((value as f64 / keys_in_one).round() as usize).max(1);
        rates[divided] += share * (keys_in_one - 1.0) / 2.0;
        rates[1..=value.min(beyond - 1)]
            .iter_mut()
            .for_each(|rate| *rate += share * (keys_in_one - 1.0) / 2.0 / value as f64);
    }
    for _ in 0..MAX_ROUNDS {
        let gains = gains(shares, &rates);
        let mut moved = 0.0;
        for (rate, gain) in rates.iter_mut().zip(gains) {
            moved += *rate * (gain - 1.0).abs();
            // Rates that are on their way to zero would end as slow subnormal numbers.
            *rate = Some(*rate * gain).filter(|&it| it > 1e-12).unwrap_or(0.0);
        }
        if moved < SETTLED * load {
            break;
        }
    }
    rates
}

/// The factor by which one round changes each rate.
fn gains(shares: &[f64], rates: &[f64]) -> Vec<f64> {
    let beyond = shares.len() - 1;
    let weighted: Vec<f64> = (0..beyond).map(|size| size as f64 * rates[size]).collect();
    let mut chances = vec![0.0; beyond];
    chances[0] = (-rates.iter().sum::<f64>()).exp();
    for value in 0..beyond {
        chances[value] /= value.max(1) as f64;
        let chance = chances[value];
        for (larger, weight) in chances[value + 1..].iter_mut().zip(&weighted[1..]) {
            *larger += chance * weight;
        }
    }
    let ratio = |share: f64, chance: f64| share / chance.max(1e-100);
    let mut ratios: Vec<f64> = (0..beyond)
        .map(|at| ratio(shares[at], chances[at]))
        .collect();
    let chance_beyond = (1.0 - chances.iter().sum::<f64>()).max(1e-12);
    let ratio_beyond = ratio(shares[beyond], chance_beyond);
    // One more key leaves a counter beyond, except where it takes it to a value below that.
    ratios.iter_mut().for_each(|ratio| *ratio -= ratio_beyond);
    let mut gains = vec![ratio_beyond; shares.len()];
    for (rest, chance) in chances.iter().enumerate() {
        for (gain, ratio) in gains.iter_mut().zip(&ratios[rest..]) {
            *gain += chance * ratio;
        }
    }
    gains
}
