//! What compressing a snapshot costs its answers.

use super::flows::{Flows, Rows, Sizing};
use super::units;
use crate::packet::FlowKey;
use crate::sketch::Estimate;
use crate::snapshot::{Measure, Snapshot};

const COMPARED_FLOWS: usize = 100;

/// The largest flows by bytes, and the most that a flow without a name may have.
fn largest(snapshot: &Snapshot) -> Option<(Vec<(FlowKey, Estimate)>, u64)> {
    let sizing = Sizing::by(Measure::Bytes);
    let flows = Flows::new(snapshot, &Default::default(), sizing, Rows::Keys).ok()?;
    let mut known = flows.known(COMPARED_FLOWS);
    known.sort_unstable_by_key(|&(key, size)| (std::cmp::Reverse(size.estimate), key));
    known.truncate(COMPARED_FLOWS);
    Some((known, flows.outline.unnamed_at_most))
}

/// In a sentence, if the snapshots know any flows.
pub(crate) fn cost_of_compression(before: &Snapshot, after: &Snapshot) -> Option<String> {
    let sides = [
        largest(before).filter(|it| !it.0.is_empty())?,
        largest(after)?,
    ];
    let stays = |row: &&(FlowKey, _)| sides[1].0.iter().any(|it| it.0 == row.0);
    let [was_wide, is_wide] = sides.each_ref().map(|(rows, _)| {
        let sum: Estimate = rows.iter().map(|row| row.1).sum();
        units::share(sum.upper - sum.lower, sum.estimate)
    });
    let [was, is] = sides
        .each_ref()
        .map(|it| units::amount(it.1, Measure::Bytes));
    let unnamed =
        (sides[1].1 > 0).then(|| format!(", and flows of up to {is} may lack a name (was {was})"));
    Some(format!(
        "{} of the top {} stay, their bounds are {is_wide} wide (was {was_wide}){}",
        sides[0].0.iter().filter(stays).count(),
        sides[0].0.len(),
        unnamed.unwrap_or_default()
    ))
}
