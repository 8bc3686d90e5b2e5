//! The number of flows, their sizes and their entropy, with the fast path put back.

use std::collections::BTreeMap;
use std::f64::consts::E;

use super::{FastPart, Recovery};
use crate::sketch::{Distribution, Estimate, Measures, concentration, entropy};
use crate::snapshot::kinds::Section;
use crate::snapshot::{Counts, Measure};

/// A flow that is expected to gain more packets than this gains just that many.
const STEADY: f64 = 30.0;

/// What the normal path said, as it would have been with all packets.
pub(crate) fn recover(
    normal: Distribution,
    section: &dyn Section,
    fast: &FastPart<'_>,
) -> Distribution {
    // The table's flows on each path. Where the sketch cannot say, the large ones had their share.
    let sizer = section.flows().map(|it| it.sizer(Measure::Packets));
    let on_both = |(key, bounds): (_, Estimate)| {
        let normal = match &sizer {
            Some(sizer) => sizer(&key),
            None if bounds.lower < STEADY as u64 => return None,
            None => Estimate {
                estimate: fast.normal_beside(bounds.lower),
                lower: 0,
                upper: fast.normal,
            },
        };
        let estimate = fast.guess(&key, normal.estimate);
        Some((normal, Estimate { estimate, ..bounds }))
    };
    let rows: Vec<(Estimate, Estimate)> = fast.rows().filter_map(on_both).collect();
    let newcomers = rows
        .iter()
        .filter(|row| row.0.estimate == 0 && row.1.estimate > 0)
        .count() as u64;
    let overflow = fast.overflow;
    let mut more = match &overflow.normal_keys {
        Some(known) => overflow.keys.beyond(known),
        None => Estimate {
            lower: 0,
            ..overflow.keys.beyond(&Default::default())
        },
    };
    more = more.map(|flows| flows.min(fast.total()));
    let mut whole = normal.clone();
    let counted = fast
        .whole
        .as_ref()
        .and_then(|it| it.flow_diversity(&Counts::default()).ok());
    let distinct = &mut whole.diversity.distinct;
    distinct.estimate = match (fast.how, counted) {
        (Recovery::Blend, _) => distinct.estimate.plus(more.estimate),
        (_, Some(counted)) => counted.distinct.estimate,
        (_, None) => distinct.estimate.plus(newcomers),
    };
    distinct.lower = distinct.lower.plus(more.lower).min(distinct.estimate);
    distinct.upper = (distinct.upper.plus(more.upper).plus(fast.lost)).max(distinct.estimate);

    // Other flows share out the rest: the new ones get a packet each, and all grow with their size.
    let sum = |of: fn(&(Estimate, Estimate)) -> u64| rows.iter().map(of).fold(0, u64::plus);
    let rest =
        fast.total().minus(sum(|row| row.1.estimate)) * u64::from(fast.shares_out_the_rest());
    let new = (distinct
        .estimate
        .minus(normal.diversity.distinct.estimate)
        .minus(newcomers))
    .min(rest);
    let others = fast.normal.minus(sum(|row| row.0.estimate));
    let growth = Growth {
        new: new as f64,
        others: others as f64,
        rate: (rest - new) as f64 / (others as f64 + new as f64 / 2.0).max(1.0),
    };
    whole.sizes = match fast
        .whole
        .as_ref()
        .map(|it| it.flow_distribution(&Counts::default()))
    {
        Some(Ok(rebuilt)) => rebuilt.sizes,
        _ => growth.sizes(normal.sizes, &rows),
    };
    let packets = fast.normal.plus(rest).plus(sum(|row| row.1.estimate));
    whole.diversity.entropy_bits =
        growth.entropy(normal.diversity.entropy_bits, &rows, fast, packets);
    whole.diversity.certain = false;
    whole
}

/// Takes one flow out of the nearest sizes that have any, since they may be estimates.
fn take_out(sizes: &mut BTreeMap<u64, f64>, size: u64) {
    let mut near: Vec<_> = sizes
        .range_mut(size.div_ceil(2)..=size.saturating_mul(2))
        .collect();
    near.sort_by_key(|class| class.0.abs_diff(size));
    let mut owed = 1.0;
    for (_, flows) in near {
        let taken = flows.min(owed);
        (*flows, owed) = (*flows - taken, owed - taken);
    }
}

/// What becomes of the flows outside the table.
struct Growth {
    /// Those that only the fast path saw.
    new: f64,
    /// The packets that the rest have on the normal path.
    others: f64,
    /// What each of those packets brings with it from the fast path. A new flow counts as half one.
    rate: f64,
}

impl Growth {
    fn sizes(
        &self,
        mut normal: BTreeMap<u64, f64>,
        rows: &[(Estimate, Estimate)],
    ) -> BTreeMap<u64, f64> {
        let mut sizes = BTreeMap::new();
        for (on_normal, on_fast) in rows {
            take_out(&mut normal, on_normal.estimate);
            *sizes
                .entry(on_normal.estimate.plus(on_fast.estimate))
                .or_default() += 1.0;
        }
        let classes = normal
            .into_iter()
            .map(|(size, flows)| (size, size as f64, flows));
        for (size, pull, flows) in classes.chain([(1, 0.5, self.new)]) {
            let gain = self.rate * pull;
            if gain > STEADY {
                *sizes.entry(size.plus(gain as u64)).or_default() += flows;
                continue;
            }
            let mut chance = (-gain).exp();
            for gained in 0..(2.0 * gain) as u64 + 8 {
                *sizes.entry(size.plus(gained)).or_default() += flows * chance;
                chance *= gain / (gained + 1) as f64;
            }
        }
        sizes.remove(&0);
        sizes
    }

    /// The estimate is of `packets`. The bounds hold however the fast path's packets are spread.
    fn entropy(
        &self,
        normal: Estimate<f64>,
        rows: &[(Estimate, Estimate)],
        fast: &FastPart<'_>,
        packets: u64,
    ) -> Estimate<f64> {
        let of = |packets: u64| concentration(packets as f64);
        let sum_at = |bits: f64| (of(fast.normal) - bits * fast.normal as f64).max(0.0);
        let over_rows = |term: &dyn Fn(Estimate, Estimate) -> f64| {
            rows.iter().map(|row| term(row.0, row.1)).sum::<f64>()
        };
        let (scale, others) = (
            1.0 + self.rate,
            sum_at(normal.estimate) - over_rows(&|on, _| of(on.estimate)),
        );
        let estimate = over_rows(&|on, fast| of(on.estimate.plus(fast.estimate)))
            + scale * (others.max(0.0) + self.others * scale.log2())
            + self.new * concentration(1.0 + self.rate / 2.0);
        let estimate = entropy(Estimate::exact(estimate), packets).estimate;

        // More packets add at least what they would alone, and most to a flow that is large already.
        let least = match rows.is_empty() {
            true => fast.rows().map(|row| of(row.1.lower)).sum(),
            false => over_rows(&|on, fast| of(on.lower.plus(fast.lower)) - of(on.lower)),
        };
        // Entropy is concave, so a mixture has at least the mean of its parts'.
        let in_table = fast.rows().map(|row| row.1.lower).fold(0, u64::plus);
        let largest_other = fast.overflow.unnamed_at_most.packets.max(1) as f64;
        let fast_at_most = fast.rows().map(|row| of(row.1.upper)).sum::<f64>()
            + fast.total().minus(in_table) as f64 * (largest_other * E).log2();
        let all = fast.normal.plus(fast.total()).plus(fast.lost);
        let of_parts =
            normal.lower * fast.normal as f64 + (of(fast.total()) - fast_at_most).max(0.0);
        let upper = entropy(Estimate::exact(sum_at(normal.upper) + least), all).estimate;
        Estimate {
            estimate,
            lower: (of_parts / all.max(1) as f64).min(estimate),
            upper: upper.max(estimate),
        }
    }
}
