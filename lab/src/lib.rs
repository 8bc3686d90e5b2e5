//! What the tests, benchmarks and demo of ovs-sketch share.
//!
//! Nothing here depends on ovs-sketch, so its exact counts are an independent oracle.

pub mod browser;
pub mod cloud;
pub mod daemon;
pub mod flood_scenario;
mod flow;
pub mod forwarding;
mod heap;
pub mod history;
pub mod http;
pub mod kernel_host;
pub mod library;
pub mod namespace;
pub mod nats;
pub mod paired;
pub mod pcap;
pub mod sflow;
pub mod snapshot;
pub mod soak;
pub mod stopped;
pub mod switch;
pub mod terminal;
pub mod truth;
pub mod vm;
pub mod workload;

pub use flow::Flow;
pub use heap::HeapItem;
pub use switch::Switch;
pub use truth::Truth;
pub use workload::Workload;

use proptest::test_runner::{Config, RngSeed};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

/// A random number generator that gives the same numbers on every machine.
pub fn rng(seed: u64) -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(seed)
}

/// Settings for a property test that tries the same `cases` inputs on every run.
pub fn seeded_cases(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Bytes as OVS's commands take them.
pub fn hex(bytes: &[u8]) -> String {
    Vec::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))).concat()
}
