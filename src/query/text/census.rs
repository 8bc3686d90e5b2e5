//! The tables of `summary` and `sizes`.

use std::collections::BTreeMap;

use super::rows::{error_cell, gaps};
use crate::query::answer::{Answer, Census, SizeClass};
use crate::query::table::{Align, Table};
use crate::query::units;
use crate::sketch::Estimate;
use crate::snapshot::Measure;

/// The characters of the longest bar. A row then fits 80 columns.
const BAR: u64 = 40;

impl Answer {
    pub(super) fn census_table(
        &self,
        census: &Census,
        entropy_bits: Option<Estimate<f64>>,
        distinct_packets: Option<Estimate>,
    ) -> Table {
        let error = (self.error_heading(), Align::Left);
        let mut table = Table::new([("", Align::Left), ("estimate", Align::Right), error]);
        for (name, count) in [
            ("distinct flows", Some(census.distinct)),
            ("distinct packets", distinct_packets),
        ] {
            if let Some(count) = count {
                table.push([
                    name.to_owned(),
                    units::count(count.estimate),
                    error_cell(count, Measure::Packets),
                ]);
            }
        }
        if let Some(Estimate {
            estimate,
            lower,
            upper,
        }) = entropy_bits
        {
            let gap = |gap: f64| (gap > 0.0).then(|| format!("{:.3}", gap.max(0.001)));
            table.push([
                "entropy, bits".to_owned(),
                format!("{estimate:.3}"),
                gaps([estimate - lower, upper - estimate].map(gap)),
            ]);
        }
        table
    }
}

/// A row for the sizes up to each power of two.
pub(super) fn histogram(sizes: &[SizeClass]) -> Table {
    let mut bins: BTreeMap<u32, (u64, f64)> = BTreeMap::new();
    for &SizeClass { size, flows } in sizes {
        let bin = bins.entry(
            size.saturating_sub(1)
                .checked_ilog2()
                .map_or(0, |it| it + 1),
        );
        let (in_bin, packets) = bin.or_default();
        (*in_bin, *packets) = (
            in_bin.saturating_add(flows),
            *packets + size as f64 * flows as f64,
        );
    }
    let most = bins.values().map(|bin| bin.0).max().unwrap_or(1);
    let all_packets: f64 = bins.values().map(|bin| bin.1).sum();
    let numbers = ["packets", "flows", "of packets"].map(|name| (name, Align::Right));
    let mut table = Table::new(numbers.into_iter().chain([("", Align::Left)]));
    for power in 0..=bins.keys().copied().max().unwrap_or(0) {
        let (flows, packets) = bins.get(&power).copied().unwrap_or_default();
        let largest = 1u64.checked_shl(power).unwrap_or(u64::MAX);
        table.push([
            match largest {
                ..=2 => largest.to_string(),
                _ => format!(
                    "{}-{}",
                    units::count(largest / 2 + 1),
                    units::count(largest)
                ),
            },
            units::count(flows),
            units::share(packets as u64, all_packets as u64),
            "#".repeat(flows.saturating_mul(BAR).div_ceil(most) as usize),
        ]);
    }
    table
}
