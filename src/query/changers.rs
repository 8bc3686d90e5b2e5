//! `changers`: the flows that changed most between two adjacent stretches of time.

use std::cmp::Reverse;
use std::rc::Rc;

use ahash::HashMap;

use super::answer::{Body, Change, ComparedPeriod, Findings};
use super::error::QueryError;
use super::flows::{Flows, Rows, Sizing};
use super::options::Threshold;
use super::recovery::FastPart;
use super::view::View;
use super::{Question, units};
use crate::packet::FlowKey;
use crate::sketch::Estimate;
use crate::snapshot::kinds::Kind;
use crate::snapshot::{Header, Snapshot};

/// Stretches whose lengths differ by more than this share get a note.
const MAX_LENGTH_DIFFERENCE: f64 = 0.1;

/// A flow's sizes, before and after.
type BeforeAndAfter = [Estimate; 2];

pub(super) fn changers(question: &Question<'_>) -> Result<Body, QueryError> {
    let Question {
        snapshot: later,
        selection,
        args,
        ..
    } = *question;
    let earlier = question
        .earlier
        .ok_or_else(|| QueryError::bad_question("changers needs two epochs"))?;
    let is_shared = |kind: &Kind| {
        let mut both = [earlier, later].into_iter();
        both.clone().any(Snapshot::is_only_overflow) || both.all(|it| it.sketch(kind).is_some())
    };
    let view = Rc::new(View::new(earlier, Some(later), selection)?);
    let side = |snapshot| {
        Flows::among(
            snapshot,
            is_shared,
            Rc::clone(&view),
            Sizing::of(args),
            Rows::Keys,
        )
    };
    let sides = [side(earlier)?, side(later)?];
    let mut pairs = named_in_either(&sides, args.max_rows());
    let [earlier, later] = sides.each_ref().map(|side| &*side.sketch.contents);
    let by_sketch = (sides[1].is_whole() && sides.iter().all(|side| side.fast.is_none()))
        .then(|| earlier.change_to(later, args.by))
        .flatten();
    let total = allow_for_sampling(
        &sides,
        by_sketch.unwrap_or_else(|| total_change(&sides, &pairs)),
    );
    let least = (args.threshold).map_or(0, |threshold| threshold.out_of(total.estimate));
    let amount = |[before, after]: &BeforeAndAfter| before.estimate.abs_diff(after.estimate);
    pairs.retain(|(_, pair)| amount(pair) >= least.max(1));
    pairs.sort_unstable_by_key(|(key, pair)| (Reverse(amount(pair)), *key));
    let enough_for_a_row = match pairs.get(args.max_rows().saturating_sub(1)) {
        Some((_, last)) => amount(last).saturating_add(1),
        None => least.max(1),
    };
    pairs.truncate(args.max_rows());

    let row = |(key, pair): &(FlowKey, BeforeAndAfter)| {
        // As many flows as could have changed this much competed for the rows.
        let rivals = total.upper as f64 / amount(pair) as f64 / pairs.len() as f64;
        let [before, after] = [0, 1].map(|at| sides[at].allow_for_sampling(pair[at], rivals));
        Change {
            key: sides[usize::from(pair[1].lower > 0)].name(key),
            change: difference([before, after]),
            before,
            after,
        }
    };
    let headers = sides.each_ref().map(|side| side.header);
    let [before, after] = sides
        .each_ref()
        .map(|side| ComparedPeriod::of(side.header, side.counts().total));
    let findings = Findings::Changes {
        by: args.by,
        rows: pairs.iter().map(row).collect(),
        total_change: total,
        before,
        after,
    };
    let looser = sides.iter().max_by_key(|side| {
        (
            side.is_sampled(),
            side.outline.step,
            side.outline.undecoded,
            side.fast.as_ref().map(FastPart::unnamed_at_most),
            side.outline.unnamed_at_most,
        )
    });
    let looser = looser.unwrap_or(&sides[1]);
    let mut body = looser.body(findings, looser.note_on_unnamed(enough_for_a_row));
    body.bounds = sides.iter().all(Flows::is_certain).into();
    body.counted = sides[0].counted().and(sides[1].counted());
    let by_share = matches!(args.threshold, Some(Threshold::Share(_)));
    if by_share && sides.iter().any(Flows::leaves_out_small_flows) && by_sketch.is_none() {
        body.notes
            .push("the total change leaves out small flows, so the threshold may be low".into());
    }
    body.notes.extend(notes_on_time(headers));
    Ok(body)
}

pub(super) fn difference(pair: BeforeAndAfter) -> Estimate<i128> {
    let [before, after] = pair.map(|size| size.map(i128::from));
    Estimate {
        estimate: after.estimate - before.estimate,
        lower: after.lower - before.upper,
        upper: after.upper - before.lower,
    }
}

fn named_in_either(sides: &[Flows<'_>; 2], chosen: usize) -> Vec<(FlowKey, BeforeAndAfter)> {
    let mut named: HashMap<FlowKey, [Option<Estimate>; 2]> = HashMap::default();
    for (at, side) in sides.iter().enumerate() {
        for (key, size) in side.known(chosen) {
            named.entry(key).or_default()[at] = Some(size);
        }
    }
    let unnamed = sides.each_ref().map(Flows::unknown_sizer);
    let pair = |(key, sizes): (FlowKey, [Option<Estimate>; 2])| {
        let pair = [0, 1].map(|at| sizes[at].unwrap_or_else(|| unnamed[at](&key)));
        (key, without_neighbours(sides, &key, pair))
    };
    named.into_iter().map(pair).collect()
}

/// Where a flow is known exactly, its shared counter holds only other flows. Most flows are steady,
/// so that much of the counter on the other side is taken to be theirs too.
fn without_neighbours(
    sides: &[Flows<'_>; 2],
    key: &FlowKey,
    mut pair: BeforeAndAfter,
) -> BeforeAndAfter {
    let exact = pair.map(|size| size.lower == size.upper);
    if exact[0] != exact[1] && sides[0].has_monitors_key() {
        let (known, vague) = (
            &sides[usize::from(exact[1])],
            &mut pair[usize::from(exact[0])],
        );
        let own = vague.upper.saturating_sub(known.shared(key));
        vague.estimate = vague.estimate.min(own).max(vague.lower);
    }
    pair
}

/// The sum of every flow's change, up or down, as far as the `named` flows show it.
fn total_change(sides: &[Flows<'_>; 2], named: &[(FlowKey, BeforeAndAfter)]) -> Estimate {
    let sum = |of: &dyn Fn(BeforeAndAfter) -> u64| {
        (named.iter()).fold(0, |sum, flow| of(flow.1).saturating_add(sum))
    };
    // What has no name changed by at least its difference, and at most its sum.
    let [before, after] = [0, 1].map(|at| {
        sides[at]
            .matching()
            .estimate
            .saturating_sub(sum(&|pair| pair[at].estimate))
    });
    let unnamed = sides[0].unnamed().saturating_add(sides[1].unnamed());
    let upper = sum(&|[a, b]| a.lower.abs_diff(b.lower)).saturating_add(unnamed);
    let total = Estimate {
        estimate: sum(&|[a, b]| a.estimate.abs_diff(b.estimate))
            .saturating_add(before.abs_diff(after)),
        lower: sum(&|[a, b]| a.minus(b).lower.max(b.minus(a).lower)),
        upper,
    };
    total.map(|total| total.min(upper))
}

fn allow_for_sampling(sides: &[Flows<'_>; 2], total: Estimate) -> Estimate {
    if !sides.iter().any(Flows::is_sampled) {
        return total;
    }
    // Sampling makes steady flows seem to change, so only the totals give bounds.
    let [before, after] = sides
        .each_ref()
        .map(|side| side.allow_for_sampling(side.matching(), 1.0));
    let net = before.minus(after).lower.max(after.minus(before).lower);
    Estimate {
        estimate: total.estimate,
        lower: net.min(total.estimate),
        upper: before.plus(after).upper.max(total.estimate),
    }
}

fn notes_on_time([earlier, later]: [&Header; 2]) -> impl Iterator<Item = String> {
    let [before, after] = [earlier, later].map(Header::seconds);
    let unequal = ((before - after).abs() > MAX_LENGTH_DIFFERENCE * before.max(after)).then(|| {
        let [before, after] = [before, after].map(units::duration);
        format!("this compares {before} with {after}, so steady flows seem to change too")
    });
    let gap = later.start_ns.saturating_sub(earlier.end_ns) as f64 / 1e9;
    let apart = (earlier.end_ns != 0 && gap > before.max(after) / 2.0).then(|| {
        format!(
            "the two are not adjacent: {} lie between them",
            units::duration(gap)
        )
    });
    unequal.into_iter().chain(apart)
}
