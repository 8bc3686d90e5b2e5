//! Keeps a list of the largest flows from showing those that were only lucky.
//!
//! In a flood, each source sends a packet or two. One that a sample caught stands for hundreds like
//! it, and one that shares a counter gets a part of the others' weight. Such an estimate is right
//! for sums, and far too high for the one flow that is picked because of it.

use super::Flows;
use crate::sketch::Estimate;
use crate::snapshot::kinds::ELASTIC;

/// An estimate is in doubt if it is this many times its lower bound, and baseless at the second.
const DOUBTFUL: u64 = 4;
const BASELESS: u64 = 20;
/// An upper bound is this many times an estimate that rests on only a few draws of a sample.
const FEW_DRAWS: u64 = 3;
/// A flow stands out if it surely has one part in this many of the whole.
const NOTICEABLE: u64 = 1000;

pub(crate) const NONE_STANDS_OUT: &str = "no source or flow stands out: none is known to have 0.1% of \
    this traffic, as in a flood from forged addresses, so blocking these rows would change little";

fn is_many_times(amount: u64, times: u64, base: u64) -> bool {
    amount > base.saturating_mul(times)
}

/// Whether a row of this size is worth naming as a cause of the `whole`.
pub(crate) fn stands_out(size: Estimate, whole: u64) -> bool {
    !is_many_times(whole, NOTICEABLE, size.lower)
}

impl Flows<'_> {
    /// The size to rank and list a flow by: its lower bound, if little else speaks for its estimate.
    pub fn supported(&self, size: Estimate) -> Estimate {
        let Estimate {
            estimate,
            lower,
            upper,
        } = size;
        let is_luck = match self.by_sample {
            // The fast path's estimates do not come from chance.
            _ if self.fast.is_some() || !is_many_times(estimate, DOUBTFUL, lower) => false,
            true => {
                is_many_times(estimate, BASELESS, lower)
                    || is_many_times(upper, FEW_DRAWS, estimate)
            }
            false => self.sketch.kind == ELASTIC,
        };
        Estimate {
            estimate: if is_luck { lower } else { estimate },
            ..size
        }
    }

    pub fn note_if_none_stands_out(largest: Estimate, whole: Estimate) -> Option<String> {
        (!stands_out(largest, whole.estimate)
            && is_many_times(whole.estimate, NOTICEABLE / BASELESS, largest.estimate))
        .then(|| NONE_STANDS_OUT.to_owned())
    }
}
