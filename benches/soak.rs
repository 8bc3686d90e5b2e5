//! Half an hour of a real switch under full load while everything changes. A number sets the seconds.

use std::time::Duration;

use lab::Switch;
use lab::paired::Spread;
use lab::soak::soak;

fn main() {
    let seconds = std::env::args()
        .find_map(|it| it.parse().ok())
        .unwrap_or(1800);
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
    println!(
        "{} were dropped, and counted as such. The store has {}, and {} roll-ups",
        it.dropped, it.stored, it.rollups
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
    for (name, bytes) in [
        ("switch's resident memory", it.memory),
        ("daemon's resident memory", it.daemon_memory),
        ("store", it.store_sizes),
    ] {
        let range = |part: &[u64]| {
            let [least, most] = [part.iter().min(), part.iter().max()].map(|it| it.unwrap());
            format!("{} to {}", least / 1_000_000, most / 1_000_000)
        };
        let tenths = Vec::from_iter(bytes.chunks(bytes.len().div_ceil(10)).map(range));
        println!("The {name} in each tenth, in MB: {}", tenths.join(", "));
    }
}
