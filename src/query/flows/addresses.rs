//! Tighter sizes from a roll-up's sums of addresses, for questions about one end of the flows.

use ahash::HashMap;

use super::Flows;
use crate::packet::FlowKey;
use crate::sketch::Estimate;
use crate::sketch::sample::{SampledSum, Sums};
use crate::snapshot::kinds::ELASTIC;

/// A sum of this many times the threshold of its list has hardly ever been thinned away.
const SAFE_STEPS: f64 = 4.0;
/// A 99% interval is about this many standard deviations wide.
const DEVIATIONS: f64 = 5.0;

/// A group's size, from the sample of flows and from its `sum` in these `sums`, whose interval is
/// `by_addresses`.
fn best(
    by_flows: Estimate,
    by_addresses: Estimate,
    sum: SampledSum,
    sums: &Sums<FlowKey>,
) -> Estimate {
    let width = |size: Estimate| size.upper - size.lower;
    // Always taking the narrower of two intervals would favour the one that is narrow by luck.
    if width(by_addresses) < width(by_flows) / 2 {
        return by_addresses;
    }
    // The interval of a sum allows for a part that was thinned away. A large sum rarely has one.
    let is_surer = sum.estimate() >= SAFE_STEPS * sums.unseen.missed
        && DEVIATIONS * sum.variance.sqrt() < width(by_flows) as f64;
    match is_surer {
        true => Estimate {
            estimate: by_addresses.estimate.clamp(by_flows.lower, by_flows.upper),
            ..by_flows
        },
        false => by_flows,
    }
}

impl Flows<'_> {
    /// The matching sums under the question's key, if the snapshot has any that can answer it.
    fn address_sums(&self) -> Option<Sums<FlowKey>> {
        let addresses = self.snapshot.addresses.as_ref();
        let addresses = addresses.filter(|_| self.by_sample && self.sketch.kind == ELASTIC)?;
        let stored = self.header.scope.stored_key();
        let sums = addresses.suitable(&stored, |field| self.view.needs(field), self.by)?;
        Some(sums.grouped(|key| self.view.group(key)))
    }

    pub(super) fn sum_by_addresses(&self, by_flows: Estimate) -> Estimate {
        let best = |sums: Sums<_>| best(by_flows, sums.estimate(|_| true), sums.total(), &sums);
        self.address_sums().map_or(by_flows, best)
    }

    pub(super) fn sharpen_by_addresses(
        &self,
        groups: &mut HashMap<FlowKey, Estimate>,
        chosen: usize,
    ) {
        let Some(sums) = self.address_sums() else {
            return;
        };
        let interval = sums.intervals_for(chosen);
        for &(key, sum) in &sums.rows {
            (groups.entry(key)).and_modify(|size| *size = best(*size, interval(sum), sum, &sums));
        }
    }
}
