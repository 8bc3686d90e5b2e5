//! What an answer makes of samples and frames that were lost on the way to its sketches.
//!
//! Loss comes in bursts, so it is not taken to be a fair sample. Any row may have had all of it.

use super::answer::{Body, Bounds, Findings};
use super::changers::difference;
use super::{Question, troubles, units};
use crate::packet::{Filter, KeyMask};
use crate::sketch::{Estimate, Measures};
use crate::snapshot::{Counts, Header, Measure};

/// Whether each row of an answer with this key and filter is at most one five-tuple.
pub(super) fn has_single_flows(key: &KeyMask, filter: &Filter) -> bool {
    let five_tuple = KeyMask::default_for(false);
    key.union(&five_tuple) == *key || filter.only_key(&five_tuple).is_some()
}

/// `header` is of all the time that the question is about.
pub(super) fn allow_for(
    body: &mut Body,
    question: &Question<'_>,
    header: &Header,
    has_single_flows: bool,
) {
    body.notes.extend(troubles::notes(header));
    if header.counts.reception.is_some_and(|it| it.estimated) {
        body.bounds = Bounds::Likely;
    }
    if header.counts.lost_at_most(Measure::Packets) > 0 && !body.is_from_totals {
        let later = &question.snapshot.header.counts;
        let earlier = question.earlier.map_or(later, |it| &it.header.counts);
        widen(body, earlier, later, has_single_flows);
    }
}

/// For a question that every frame belongs in: allows for those that the sketches lack.
pub(super) fn allow_for_unkeyed(body: &mut Body, question: &Question<'_>, header: &Header) {
    if header.counts.unkeyed.is_zero() {
        return;
    }
    let only_those = |counts: &Counts| Counts {
        unopened: counts.unkeyed,
        reception: None,
        ..*counts
    };
    let later = &question.snapshot.header.counts;
    let earlier = question.earlier.map_or(later, |it| &it.header.counts);
    widen(body, &only_those(earlier), &only_those(later), false);
    body.notes.push(format!(
        "{} that are not IP were counted under no key, by an earlier release or for this --sketch; \
         they are in the upper bounds, and in no estimate",
        units::amount(header.counts.unkeyed.packets, Measure::Packets)
    ));
}

fn widen(body: &mut Body, earlier: &Counts, counts: &Counts, has_single_flows: bool) {
    let [earlier_of_row, of_row] = [earlier, counts].map(|counts| match has_single_flows {
        true => counts.about_one_flow(),
        false => *counts,
    });
    let raise = |size: &mut Estimate, counts: &Counts, by| {
        let most = counts.whole(by).upper.max(size.upper);
        size.upper = size.upper.plus(counts.lost_at_most(by)).min(most);
    };
    // All that is in no row has the loss in its estimate, unless a filter applies.
    let rest = |other: &mut Estimate, by| match body.filter.is_empty() {
        true => other.lower = other.lower.minus(counts.lost_at_most(by)),
        false => raise(other, counts, by),
    };
    match &mut body.findings {
        Findings::Flows { by, rows, other } => {
            (rows.iter_mut()).for_each(|row| raise(&mut row.size, &of_row, *by));
            other.iter_mut().for_each(|other| rest(other, *by));
        }
        Findings::Prefixes {
            by, rows, other, ..
        } => {
            let sizes = rows
                .iter_mut()
                .flat_map(|row| [&mut row.size, &mut row.total]);
            sizes.for_each(|size| raise(size, counts, *by));
            rest(other, *by);
        }
        Findings::Changes {
            by,
            rows,
            total_change,
            ..
        } => {
            for row in rows {
                raise(&mut row.before, &earlier_of_row, *by);
                raise(&mut row.after, &of_row, *by);
                row.change = difference([row.before, row.after]);
            }
            let lost = earlier.lost_at_most(*by).plus(counts.lost_at_most(*by));
            total_change.lower = total_change.lower.minus(lost);
            total_change.upper = total_change.upper.plus(lost);
        }
        Findings::Summary {
            census,
            entropy_bits,
            distinct_packets,
        } => {
            let counted = [&mut census.distinct].into_iter().chain(distinct_packets);
            counted.for_each(|it| raise(it, counts, Measure::Packets));
            entropy_bits
                .iter_mut()
                .for_each(|it| widen_entropy(it, counts));
        }
        Findings::Sizes { census, .. } => raise(&mut census.distinct, counts, Measure::Packets),
        Findings::Spreaders { rows, pairs, .. } => {
            let sizes = rows.iter_mut().map(|row| &mut row.size).chain([pairs]);
            sizes.for_each(|size| raise(size, counts, Measure::Packets));
        }
        Findings::Bursts { by, rows, .. } => {
            (rows.iter_mut()).for_each(|row| raise(&mut row.size, counts, *by))
        }
    }
}

/// A mixture has at least the mean entropy of its two parts, and at most one bit more. The lost
/// part's is largest if each packet was a flow.
fn widen_entropy(bits: &mut Estimate<f64>, counts: &Counts) {
    let lost = counts.lost_at_most(Measure::Packets).max(1) as f64;
    let keyed = counts.total.minus(counts.unkeyed).packets as f64;
    let share = lost / keyed.max(lost);
    let mixing = [share.min(0.5), (1.0 - share).max(0.5)].map(|it| -it * it.log2());
    bits.lower *= 1.0 - share;
    bits.upper += share * (lost.log2() - bits.upper).max(0.0) + mixing[0] + mixing[1];
}
