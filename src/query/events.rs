//! What is particular to questions about drops and upcalls.

use super::answer::{Body, Bounds, Findings, Row};
use super::flows::Flows;
use super::named_key::{NamedKey, Value};
use super::{QueryArgs, units};
use crate::packet::{Field, Filter, KeyMask, Point, Site};
use crate::sketch::Estimate;
use crate::snapshot::{Header, Measure, Scope};

/// The key of `drops` or `upcalls`, for a question with this filter and no key.
pub(super) fn default_key(scope: &Scope, filter: &Filter) -> KeyMask {
    if scope.at == Point::Upcall {
        let vm = scope.tenants.then_some(Field::Vm);
        return KeyMask::of_all(vm.into_iter().chain([Field::Port]));
    }
    let key = match filter.excludes_ip() {
        true => KeyMask::of_all(scope.key.fields().filter(|field| !field.is_of_ip())),
        false => scope.key,
    };
    (key.without([Field::Project])).union(&KeyMask::of_all(Site::FIELDS))
}

/// The answer of `top --key reason` from the totals, which are exact even where flows are sampled.
/// `None` for any other question.
pub(super) fn by_reason(flows: &Flows<'_>, args: &QueryArgs) -> Option<Body> {
    let (header, view, by) = (flows.header, &flows.view, args.by);
    // The reasons do not decay, and lack what a stalled counting thread held.
    let is_whole = header.reasons.sum() == header.counts.total;
    if view.key != KeyMask::of(Field::Reason) || !view.filter.matches_all() || !is_whole {
        return None;
    }
    let whole = by.of(header.counts.total);
    let least = (args.threshold).map_or(0, |threshold| threshold.out_of(whole));
    let all = header.reasons.largest_first(by).into_iter();
    let listed = all.filter(|&(_, total)| by.of(total) >= least);
    let rows = Vec::from_iter(listed.take(args.max_rows()).map(|(name, total)| Row {
        key: NamedKey(vec![(Field::Reason, Value::Text(name.to_owned()))]),
        size: Estimate::exact(by.of(total)),
    }));
    let in_rows: u64 = rows.iter().map(|row| row.size.estimate).sum();
    let other = Some(Estimate::exact(whole.saturating_sub(in_rows)));
    Some(Body {
        bounds: Bounds::Certain,
        is_from_totals: true,
        ..flows.body(Findings::Flows { by, rows, other }, None)
    })
}

/// `key` has the fields that the rows show.
pub(super) fn notes(header: &Header, key: &KeyMask, filter: &Filter) -> Vec<String> {
    let (counts, at) = (&header.counts, header.scope.at);
    let mut notes = Vec::new();
    let lost = counts.reception.unwrap_or_default();
    let is_sampled = counts.is_sampled() && !header.options.contains("--mode sampled");
    if is_sampled || lost.lost.packets > lost.uncounted {
        notes.push(format!(
            "a PMD had more {}s than a counting thread took, and kept the flows of only some; the totals are exact",
            at.name()
        ));
    }
    if key.needs_ip() && !filter.needs_ip() && counts.unkeyed.packets > 0 {
        notes.push(format!(
            "{} are not IP, and are in no row; --key {}port shows them too",
            units::amount(counts.unkeyed.packets, Measure::Packets),
            if at == Point::Drop { "reason," } else { "" }
        ));
    }
    notes
}
