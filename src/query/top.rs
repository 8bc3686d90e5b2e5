//! `top` and `flow`: the largest flows, and one flow.

use std::cmp::Reverse;

use super::answer::{Body, Findings, Row};
use super::error::QueryError;
use super::flows::{Flows, Rows, Sizing};
use super::named_key::{NamedKey, Value};
use super::view::narrow;
use super::{Question, events};
use crate::monitor::Selection;
use crate::packet::{FlowKey, KeyMask, port_id};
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
    if let Some(body) = events::by_reason(&flows, args) {
        return Ok(body);
    }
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
    let scope = &snapshot.header.scope;
    let (filter, kept) = (narrow(scope, selection)?.1, scope.stored_key());
    let only_key = filter.after(&scope.filter).only_key(&kept);
    // A sum has every frame that matches, also one that lacks the fields of the monitor's key.
    let (rows, key) = match only_key {
        Some(_) => (Rows::Keys, selection.key),
        None => (Rows::Sums, Some(KeyMask::default())),
    };
    let selection = &Selection {
        key,
        ..selection.clone()
    };
    let flows = Flows::new(snapshot, selection, Sizing::of(args), rows)?;
    if filter.matches_all() {
        return Err(QueryError::bad_question(
            "name the flow, as in --filter tcp,src=10.0.0.1,dport=443",
        ));
    }
    let (mask, key) = match only_key {
        // A filter that is finer than the key names less than the key would.
        Some(key) if !filter.splits(&kept) => (kept, key),
        _ => filter.as_key(),
    };
    let mut ports = snapshot.header.ports.clone();
    ports.extend((filter.port_name()).map(|name| (port_id(name), name.to_owned())));
    let size = flows.matching();
    let locked = flows.outline.locked && size.lower == 0 && size.upper > 0;
    let note = locked.then(|| "give the monitor's --seed for a tighter bound".to_owned());
    let mut key = NamedKey::new(&key.into(), &mask, &ports, &flows.view.names);
    for (field, text) in filter.other_values() {
        let value = match text.parse() {
            Ok(number) if !field.takes_names() => Value::Number(number),
            _ => Value::Text(text),
        };
        if key.0.iter().all(|known| known.0 != field) {
            key.0.push((field, value));
        }
    }
    let row = Row {
        key,
        size: flows.allow_for_sampling(size, 1.0),
    };
    let findings = Findings::Flows {
        by: args.by,
        rows: vec![row],
        other: None,
    };
    Ok(flows.body(findings, note))
}
