//! `bursts`: the short stretches of time with most traffic.

use std::time::Duration;

use super::answer::{Body, Burst, Counted, Findings};
use super::error::QueryError;
use super::view::both_filters;
use super::{Question, units};
use crate::snapshot::kinds::{BANDWIDTH, TICK_NS, TrafficSeries};

const DEFAULT_WINDOW: Duration = Duration::from_millis(1);

pub(super) fn bursts(
    &Question {
        snapshot,
        selection,
        args,
        ..
    }: &Question<'_>,
) -> Result<Body, QueryError> {
    let (header, by) = (&snapshot.header, args.by);
    let timeline = snapshot
        .section::<TrafficSeries>(BANDWIDTH)
        .ok_or_else(|| QueryError::no_suitable_sketch("this question needs --sketch dbm"))?;
    let filter = both_filters(&header.scope, selection)?;
    if filter != header.scope.filter {
        return Err(QueryError::bad_question(format!(
            "bursts are not kept by flow; this question needs a monitor with --filter {filter}"
        )));
    }
    if selection.key.is_some() {
        return Err(QueryError::bad_question(
            "bursts are not kept by flow, and take no --key; a monitor's --filter narrows them",
        ));
    }
    if header.end_ns == 0 && header.counts.total.packets > 0 {
        return Err(QueryError::bad_question("the packets have no times"));
    }
    let window = args.window.unwrap_or(DEFAULT_WINDOW);
    let window_ns = u64::try_from(window.as_nanos())
        .ok()
        .filter(|it| it.is_multiple_of(TICK_NS));
    let ticks = window_ns.ok_or_else(|| {
        QueryError::bad_question("--window must be a multiple of 100us, and under 500 years")
    })? / TICK_NS;

    let ruler = timeline.ruler(|traffic| by.of(traffic));
    let total = ruler.sum(0..u64::MAX).estimate;
    let least = (args.threshold).map_or(0, |threshold| threshold.out_of(total));
    let heaviest = ruler
        .heaviest(ticks)
        .take_while(|(_, size)| size.estimate >= least);
    let burst = |(tick, size)| Burst {
        start: units::fine_timestamp(tick * TICK_NS),
        size,
    };
    let rows: Vec<_> = heaviest.take(args.max_rows()).map(burst).collect();
    let enough_for_a_row = match rows.get(args.max_rows().saturating_sub(1)) {
        Some(last) => last.size.estimate.saturating_add(1),
        None => least.max(1),
    };
    let hidden = ruler.hidden_at_most(ticks);
    let note = (hidden >= enough_for_a_row).then(|| {
        let hidden = units::amount(hidden, by);
        format!("bursts of up to {hidden} may be hidden in calmer times; more --memory would keep more detail")
    });
    let window_seconds = window.as_secs_f64();
    Ok(Body {
        is_from_totals: false,
        sketch: BANDWIDTH.name,
        counted: Counted::new(false, false),
        bounds: true.into(),
        filter: filter.to_string(),
        findings: Findings::Bursts {
            by,
            window_seconds,
            mean: total as f64 * window_seconds / header.seconds().max(window_seconds),
            rows,
        },
        notes: Vec::from_iter(note),
    })
}
