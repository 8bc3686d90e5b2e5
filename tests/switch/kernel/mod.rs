//! Counting with eBPF: in a VM with the kernel datapath, where Debian 13 has tcx and 12 has not, and
//! on this machine's own kernel. Run `scripts/build-vm --quick --kernel` first, as `scripts/test` does.

mod attach;
mod frames;
mod once;
mod ovn;
mod ports;
mod underlay;

use std::collections::BTreeMap;

use lab::Truth;
use lab::truth::{rows, size};
use serde_json::Value;

/// The rows of an answer with a key of one field, by that field. They must be exact.
#[track_caller]
fn exact_rows(answer: &Value, field: &str) -> BTreeMap<String, u64> {
    let row = |row: &Value| {
        let ([estimate, lower, upper], key) = (size(row), &row["key"][field]);
        assert_eq!([lower, upper], [estimate; 2], "{answer}");
        (
            key.as_str().map_or(key.to_string(), str::to_owned),
            estimate,
        )
    };
    answer["rows"].as_array().unwrap().iter().map(row).collect()
}

fn named<const N: usize>(rows: [(&str, u64); N]) -> BTreeMap<String, u64> {
    rows.map(|(name, size)| (name.to_owned(), size)).into()
}

/// Checks that a `top` of 10 rows has the ten largest flows, with their exact sizes.
#[track_caller]
fn assert_exact_top(truth: &Truth, answer: &Value) {
    let score = truth.score(answer);
    assert!(
        score.found == 10 && score.error == 0.0 && score.covered == 1.0,
        "{score:?}: {answer}"
    );
}

/// The same after a ring has been full. Bounds must be far narrower than all that was lost.
#[track_caller]
fn assert_bounded_top(truth: &Truth, answer: &Value) {
    let (score, sizes) = (truth.score(answer), rows(answer));
    let widest = sizes
        .values()
        .map(|[_, lower, upper]| upper - lower)
        .max()
        .unwrap();
    let lost = answer["reception"]["lost"][answer["by"].as_str().unwrap()]
        .as_u64()
        .unwrap();
    println!(
        "{score:?}, widest {widest} beside {lost}, {}",
        answer["reception"]
    );
    assert!(answer["reception"]["overflowed"].as_u64().unwrap() > 0);
    assert!(
        score.found == 10 && score.covered == 1.0,
        "{score:?}: {answer}"
    );
    assert!(widest < lost / 10, "{answer}");
}
