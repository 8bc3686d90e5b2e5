//! Warnings about time that the selected snapshots lack.

use super::time_window::{STALE_NS, TimeWindow, gaps};
use super::{Entry, StoreError, StoreReader};
use crate::query::units;
use crate::sys::now_ns;

/// The `entries` are of one monitor, and come newest first. `is_merged` says that a collector wrote them.
pub(super) fn about_missing_time(
    reader: &dyn StoreReader,
    entries: &[Entry],
    window: &TimeWindow<'_>,
    is_merged: bool,
) -> Result<Vec<String>, StoreError> {
    let mut warnings = Vec::new();
    let Some(newest) = entries.first() else {
        return Ok(warnings);
    };
    if let lacking @ 1.. = gaps(entries.iter(), window.range()) {
        warnings.push(format!(
            "it has no snapshots for {} of this time, so the totals may be too low",
            units::duration(lacking as f64 / 1e9)
        ));
    }
    warnings.extend(beyond_the_store(entries, window));
    let age_ns = now_ns().saturating_sub(window.newest_ns);
    if age_ns <= max_age_ns(window) {
        return Ok(warnings);
    }
    let period = window.criteria.period;
    if window.is_limited() && !period.is_given() {
        // An age would differ between the page's panels, which show equal notes once.
        let end = units::timestamp(window.newest_ns);
        warnings.push(format!(
            "this is not the present: its newest epoch ended at {end}"
        ));
    }
    let wants_newer = !period.within(window.newest_ns..u64::MAX).is_empty();
    if is_merged && wants_newer && has_unmerged(reader, newest.name.monitor, window)? {
        warnings.push(
            "no collector has merged its newer epochs; --host '*' reads the hosts' own".to_owned(),
        );
    }
    Ok(warnings)
}

/// Says where the store begins and ends, if `--since` or `--last` asks for more than lies between.
fn beyond_the_store(entries: &[Entry], window: &TimeWindow<'_>) -> Option<String> {
    let has_since = window.criteria.period.since_ns().is_some();
    let has_last = window.is_limited() && !window.criteria.compares();
    if !has_since && !has_last {
        return None;
    }
    let first_ns = entries.iter().map(|entry| entry.name.start_ns).min()?;
    let last_ns = entries.iter().map(|entry| entry.name.end_ns).max()?;
    let asked = window.range();
    let starts_late = first_ns.saturating_sub(asked.start) > window.epoch_ns;
    let ends_early =
        has_since && asked.end.min(now_ns()).saturating_sub(last_ns) > max_age_ns(window);
    let (first, last) = (units::timestamp(first_ns), units::timestamp(last_ns));
    let stored = match (starts_late, ends_early) {
        (true, true) => format!("before {first} or after {last}"),
        (true, false) => format!("before {first}"),
        (false, true) => format!("after {last}"),
        (false, false) => return None,
    };
    Some(format!(
        "it has only a part of the time asked for, and no snapshots {stored}"
    ))
}

/// The most time that passes between an epoch's end and the arrival of the next one.
fn max_age_ns(window: &TimeWindow<'_>) -> u64 {
    STALE_NS.saturating_add(window.epoch_ns.saturating_mul(2))
}

/// Whether hosts have written epochs after the window that a collector should have merged by now.
fn has_unmerged(
    reader: &dyn StoreReader,
    monitor: u32,
    window: &TimeWindow<'_>,
) -> Result<bool, StoreError> {
    let is_unmerged = |entry: &Entry| {
        entry.name.monitor == monitor
            && entry.name.start_ns / 2 + entry.name.end_ns / 2 > window.newest_ns
            && entry.name.end_ns.saturating_add(max_age_ns(window)) < now_ns()
            && entry.skew_ns == 0
            && window.criteria.is_in_period(entry)
    };
    let is_complete =
        |entries: &[Entry], from_ns| from_ns < window.newest_ns || entries.iter().any(is_unmerged);
    let entries = reader.list(false, window.criteria.monitor(), &is_complete)?;
    Ok(entries.iter().any(is_unmerged))
}
