//! Panics that tests inject. In any other build this is nothing.

use crate::monitor::Options;
use crate::snapshot::Seed;

/// Panics in a monitor whose `--seed` is the name of this `place`.
#[inline(always)]
pub(super) fn inject(options: &Options, place: &str) {
    if cfg!(feature = "faults") {
        assert!(
            options.seed != Seed::from_text(place),
            "injected into the {place}"
        );
    }
}
