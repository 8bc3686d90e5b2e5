//! `bursts`: the short stretches of time with most traffic.
//!
//! They come from `--sketch dbm`. Without it, windows of whole seconds come from the totals.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use super::answer::{Body, Burst, Counted, Findings};
use super::error::QueryError;
use super::flows::allow_for_sampling;
use super::view::both_filters;
use super::{QueryArgs, Question, units};
use crate::sketch::bandwidth::Span;
use crate::sketch::{Estimate, Traffic};
use crate::snapshot::kinds::{BANDWIDTH, TICK_NS, TrafficSeries};
use crate::snapshot::{Header, SECOND_NS, Seconds, SecondsTotal};

const DEFAULT_WINDOW: Duration = Duration::from_millis(1);
/// The totals are searched this many at a time, since a month has millions.
const TOTALS_AT_A_TIME: usize = 50_000;

/// What a search for the heaviest windows found.
struct Found {
    sketch: &'static str,
    /// Each window's start in nanoseconds, heaviest first.
    windows: Vec<(u64, Estimate)>,
    total: u64,
    notes: Vec<String>,
}

/// The length of `--window`, if it is a number of seconds.
pub(super) fn whole_seconds(args: &QueryArgs) -> Option<u64> {
    let window = args.window.filter(|window| window.subsec_nanos() == 0)?;
    Some(window.as_secs())
}

fn least_for_a_row(args: &QueryArgs, total: u64) -> u64 {
    (args.threshold).map_or(0, |threshold| threshold.out_of(total))
}

fn in_the_sketch(series: &TrafficSeries, ticks: u64, args: &QueryArgs) -> Found {
    let ruler = series.ruler(|traffic| args.by.of(traffic));
    let total = ruler.sum(0..u64::MAX).estimate;
    let least = least_for_a_row(args, total);
    let heaviest = (ruler.heaviest(ticks)).take_while(|(_, size)| size.estimate >= least);
    let heaviest = heaviest.map(|(tick, size)| (tick * TICK_NS, size));
    let windows = Vec::from_iter(heaviest.take(args.max_rows()));
    let enough_for_a_row = match windows.get(args.max_rows().saturating_sub(1)) {
        Some((_, last)) => last.estimate.saturating_add(1),
        None => least.max(1),
    };
    let hidden = ruler.hidden_at_most(ticks);
    let note = (hidden >= enough_for_a_row).then(|| {
        let hidden = units::amount(hidden, args.by);
        format!("bursts of up to {hidden} may be hidden in calmer times; more --memory would keep more detail")
    });
    Found {
        sketch: BANDWIDTH.name,
        windows,
        total,
        notes: Vec::from_iter(note),
    }
}

/// The heaviest windows of `length` seconds, of which some may overlap.
fn candidates(seconds: &Seconds, length: u64, args: &QueryArgs) -> Vec<(u64, Estimate)> {
    let span = |it: SecondsTotal| Span {
        last: it.end() - 1,
        least: if it.length == 1 {
            it.total
        } else {
            Traffic::default()
        },
        ..Span::of_tick(it.start, it.total)
    };
    let (mut totals, mut spans) = (seconds.totals().map(span).peekable(), Vec::new());
    let mut found = Vec::new();
    while totals.peek().is_some() {
        spans.extend(totals.by_ref().take(TOTALS_AT_A_TIME));
        // A window that reaches past these is left for the next search.
        let whole_until = totals
            .peek()
            .map_or(u64::MAX, |next| next.first.saturating_sub(length));
        let ruler = TrafficSeries::new(spans.clone(), 0).ruler(|traffic| args.by.of(traffic));
        let whole = ruler
            .heaviest(length)
            .filter(|window| window.0 <= whole_until);
        found.extend(whole.take(args.max_rows()));
        spans.retain(|span| span.last >= whole_until.saturating_sub(length));
    }
    found
}

fn in_the_totals(seconds: &Seconds, length: u64, header: &Header, args: &QueryArgs) -> Found {
    let (counts, by) = (&header.counts, args.by);
    let total = by.of(counts.total);
    let mut windows = candidates(seconds, length, args);
    windows.retain(|(_, size)| size.estimate >= least_for_a_row(args, total));
    windows.sort_by_key(|&(start, size)| Reverse((size.estimate, start)));
    let mut taken = BTreeSet::new();
    windows.retain(|&(start, _)| {
        let near = start.saturating_sub(length - 1)..start.saturating_add(length);
        taken.range(near).next().is_none() && taken.insert(start)
    });
    windows.truncate(args.max_rows());
    let is_estimated = counts.reception.is_some_and(|it| it.estimated);
    let step = if is_estimated { counts.step(by) } else { 1 };
    for (start, size) in &mut windows {
        *start *= SECOND_NS;
        size.lower = size.lower.saturating_sub(if is_estimated {
            counts.lost_at_most(by)
        } else {
            0
        });
        *size = allow_for_sampling(*size, step, 1.0, counts.whole(by).upper);
    }
    let note = "the sources overlap in time, and a packet counts for each that saw it";
    let notes = Vec::from_iter(header.may_overlap().then(|| note.to_owned()));
    Found {
        sketch: "totals",
        windows,
        total,
        notes,
    }
}

pub(super) fn bursts(
    &Question {
        snapshot,
        selection,
        args,
        ..
    }: &Question<'_>,
) -> Result<Body, QueryError> {
    let header = &snapshot.header;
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

    // The totals are from before the monitor's filter.
    let totals = snapshot.seconds.as_ref().filter(|_| filter.matches_all());
    let found = match (snapshot.section(BANDWIDTH), totals, whole_seconds(args)) {
        (Some(series), ..) => in_the_sketch(series, ticks, args),
        (_, Some(totals), Some(length @ 1..)) => in_the_totals(totals, length, header, args),
        (_, Some(_), _) => {
            let needs = "this question needs --sketch dbm, or a --window of whole seconds";
            return Err(QueryError::no_suitable_sketch(needs));
        }
        _ => {
            return Err(QueryError::no_suitable_sketch(
                "this question needs --sketch dbm",
            ));
        }
    };
    let window_seconds = window.as_secs_f64();
    let burst = |(start_ns, size)| Burst {
        start: units::fine_timestamp(start_ns),
        size,
    };
    Ok(Body {
        is_from_totals: false,
        sketch: found.sketch,
        counted: Counted::new(false, false),
        bounds: true.into(),
        filter: filter.to_string(),
        findings: Findings::Bursts {
            by: args.by,
            window_seconds,
            mean: found.total as f64 * window_seconds / header.seconds().max(window_seconds),
            rows: found.windows.into_iter().map(burst).collect(),
        },
        notes: found.notes,
    })
}
