//! Ten minutes of a real switch under full load while everything changes. A number sets the seconds.

use std::time::Duration;

use lab::Switch;
use lab::paired::Spread;
use lab::soak::soak;

fn main() {
    let seconds = std::env::args()
        .find_map(|it| it.parse().ok())
        .unwrap_or(600);
    let it = soak(
        &Switch::start_locked("ovs"),
        env!("CARGO_BIN_EXE_ovs-sketch"),
        Duration::from_secs(seconds),
    );
    println!(
        "{} rounds and {} answers; all {} packets were counted",
        it.memory.len(),
        it.answers,
        it.packets
    );
    let (usual, slowest) = (
        Spread::of(it.rates.clone()),
        it.rates.iter().copied().fold(f64::MAX, f64::min),
    );
    println!(
        "The slowest of {} steps forwarded {:.2} of the median",
        it.rates.len(),
        slowest / usual.median
    );
    let peaks = it
        .memory
        .chunks(it.memory.len().div_ceil(10))
        .map(|part| part.iter().max().unwrap() / 1_000_000);
    println!(
        "Peak resident MB in each tenth: {:?}",
        Vec::from_iter(peaks)
    );
}
