//! Paired measurements. A shared machine's speed drifts, so only the ratio of two neighbouring
//! measurements means anything.

use std::fmt;
use std::hint::black_box;
use std::time::Instant;

/// The median and quartiles of some measurements.
#[derive(Clone, Copy, Debug)]
pub struct Spread {
    /// The first quartile.
    pub low: f64,
    /// The median.
    pub median: f64,
    /// The third quartile.
    pub high: f64,
}

impl Spread {
    /// Summarises at least one measurement.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let at = |share: f64| values[((values.len() - 1) as f64 * share).round() as usize];
        Self {
            low: at(0.25),
            median: at(0.5),
            high: at(0.75),
        }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:.3} ({:.3} to {:.3})",
            self.median, self.low, self.high
        )
    }
}

/// The seconds that `work` takes. Dropping its result is not timed.
pub fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    let _result = black_box(work());
    start.elapsed().as_secs_f64()
}

/// Runs two contenders in turn, each returning its seconds for `items` items, and prints how many
/// times as fast ours is.
pub fn race(
    label: &str,
    items: usize,
    rounds: usize,
    mut ours: impl FnMut() -> f64,
    mut theirs: impl FnMut() -> f64,
) {
    let pairs: Vec<(f64, f64)> = (0..rounds).map(|_| (ours(), theirs())).collect();
    let rate = |seconds: f64| items as f64 / seconds / 1e6;
    println!(
        "{label:<52} {} times as fast; {:.1} against {:.1} million a second",
        Spread::of(pairs.iter().map(|(ours, theirs)| theirs / ours)),
        Spread::of(pairs.iter().map(|pair| rate(pair.0))).median,
        Spread::of(pairs.iter().map(|pair| rate(pair.1))).median,
    );
}
