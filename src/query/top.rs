//! `top` and `flow`: the largest flows, and one flow.

use std::cmp::Reverse;

use super::Question;
use super::answer::{Body, Findings, NamedKey, Row};
use super::error::QueryError;
use super::flows::{Flows, Rows, Sizing, narrow};
use crate::packet::{FlowKey, port_id};
use crate::sketch::Estimate;

pub(super) fn top(
    &Question {
        snapshot,
        selection,
        args,
        ..
    }: &Question<'_>,
) -> Result<Body, QueryError> {
    let flows = Flows::new(snapshot, selection, Sizing::of(args), Rows::Keys)?;
    let (whole, matching) = (flows.whole(), flows.matching());
    let least = (args.threshold).map_or(0, |threshold| threshold.out_of(whole.estimate));
    let mut largest = flows.known(args.max_rows());
    (largest.iter_mut()).for_each(|(_, size)| *size = flows.supported(*size));
    largest.retain(|(_, size)| size.estimate >= least);
    largest.sort_unstable_by_key(|&(key, size)| (Reverse((size.estimate, size.lower)), key));
    let enough_for_a_row = match largest.get(args.max_rows().saturating_sub(1)) {
        Some((_, last)) => last.lower.saturating_add(1),
        None => least.max(1),
    };
    largest.truncate(args.max_rows());

    let rivals = |size: Estimate| matching.estimate as f64 / size.estimate.max(1) as f64;
    let row = |(key, size): &(FlowKey, Estimate)| Row {
        key: flows.name(key),
        // As many flows as could be this large competed for the rows.
        size: flows.allow_for_sampling(*size, rivals(*size) / largest.len() as f64),
    };
    let rows: Vec<Row> = largest.iter().map(row).collect();
    let listed = Estimate {
        lower: rows.iter().map(|row| row.size).sum::<Estimate>().lower,
        ..flows.allow_for_sampling(largest.iter().map(|flow| flow.1).sum(), 1.0)
    };
    let flat = rows
        .first()
        .and_then(|first| Flows::note_if_none_stands_out(first.size, whole));
    let findings = Findings::Flows {
        by: args.by,
        rows,
        other: Some(whole.minus(listed)),
    };
    let mut body = flows.body(findings, flows.note_on_unnamed(enough_for_a_row));
    body.notes.extend(flat);
    Ok(body)
}

/// The one flow that the filter describes, or the sum of those that it matches.
pub(super) fn one(
    &Question {
        snapshot,
        selection,
        args,
        ..
    }: &Question<'_>,
) -> Result<Body, QueryError> {
    let (filter, kept) = (
        narrow(&snapshot.header.scope, selection)?.1,
        snapshot.header.scope.key,
    );
    let rows = filter.only_key(&kept).map_or(Rows::Sums, |_| Rows::Keys);
    let flows = Flows::new(snapshot, selection, Sizing::of(args), rows)?;
    if filter.matches_all() {
        return Err(QueryError::bad_question(
            "name the flow, as in --filter tcp,src=10.0.0.1,dport=443",
        ));
    }
    let (mask, key) = match filter.only_key(&kept) {
        // A filter that is finer than the key names less than the key would.
        Some(key) if !filter.splits(&kept) => (kept, key),
        _ => filter.as_key(),
    };
    let mut ports = snapshot.header.ports.clone();
    ports.extend((filter.port_name()).map(|name| (port_id(name), name.to_owned())));
    let size = flows.matching();
    let locked = flows.outline.locked && size.lower == 0 && size.upper > 0;
    let note = locked.then(|| "give the monitor's --seed for a tighter bound".to_owned());
    let row = Row {
        key: NamedKey::new(&key, &mask, &ports),
        size: flows.allow_for_sampling(size, 1.0),
    };
    let findings = Findings::Flows {
        by: args.by,
        rows: vec![row],
        other: None,
    };
    Ok(flows.body(findings, note))
}
