//! Which of a store's snapshots a query needs.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::host_selection::{self, MissingHosts};
use super::time_window::{STALE_NS, TimeWindow};
use super::{Author, Criteria, Entry, StoreError, StoreReader, warnings};
use crate::packet::Point;
use crate::query::QueryArgs;
use crate::sys::now_ns;

/// Hosts' snapshots of one epoch come in over about this long.
const ARRIVAL_NS: u64 = 500_000_000;

pub(crate) struct Selected {
    /// Newest first.
    pub entries: Vec<Entry>,
    /// The entries from this index on are only a margin, because epochs cannot be split.
    pub needed: usize,
    pub loose_files: Vec<PathBuf>,
    pub warnings: Vec<String>,
    /// By the checksum of the monitor's name.
    pub missing: BTreeMap<u32, MissingHosts>,
}

struct Listing {
    /// Newest first. Some may be outside the period.
    entries: Vec<Entry>,
    /// Whether the entries are a collector's, and not the hosts' own.
    is_merged: bool,
}

pub(crate) fn select(
    reader: &dyn StoreReader,
    criteria: Criteria<'_>,
) -> Result<Selected, StoreError> {
    let loose_files = reader.loose_files()?;
    let Listing {
        mut entries,
        is_merged,
    } = list(reader, criteria, !loose_files.is_empty())?;

    if let Some(name) = keep_monitors_meant(reader, &mut entries, criteria) {
        // The listing may have stopped where it was complete for another monitor.
        let args = &QueryArgs {
            monitor: Some(name),
            ..criteria.args.clone()
        };
        return select(reader, Criteria { args, ..criteria });
    }

    let window = TimeWindow::new(&entries, criteria);
    let monitors = monitors_in(reader, &entries, &window)?;
    entries.retain(|entry| monitors.contains(&entry.name.monitor));
    let mut missing = BTreeMap::new();
    for monitor in monitors {
        let hosts = host_selection::choose(reader, &mut entries, monitor, &window)?;
        missing.insert(monitor, hosts);
    }

    // The hosts that were left out may have had the newest epoch.
    let window = TimeWindow::new(&entries, criteria);
    let warnings = match criteria.query {
        Some(_) => warnings::about_missing_time(reader, &entries, &window, is_merged)?,
        None => Vec::new(),
    };
    entries.retain(|entry| criteria.is_in_period(entry));
    let extent = window.extent(&entries);
    entries.truncate(extent.with_margin);
    Ok(Selected {
        entries,
        needed: extent.needed,
        loose_files,
        warnings,
        missing,
    })
}

/// Lists the merged snapshots if they can answer, and otherwise the hosts' own.
fn list(
    reader: &dyn StoreReader,
    criteria: Criteria<'_>,
    has_loose_files: bool,
) -> Result<Listing, StoreError> {
    let is_complete = |entries: &[Entry], from_ns: u64| {
        let window = TimeWindow::new(entries, criteria);
        let start_ns = window.range().start;
        from_ns <= start_ns.saturating_sub(window.margin_ns() + STALE_NS)
            && entries.iter().any(|entry| entry.name.start_ns <= start_ns)
    };
    let (monitor, hosts) = (criteria.monitor(), criteria.hosts);
    let mut entries = match hosts.is_given() {
        true => Vec::new(),
        false => reader.list(true, monitor, &is_complete)?,
    };
    let is_merged = entries.iter().any(|entry| criteria.is_in_period(entry));
    if !is_merged {
        entries = reader.list(false, monitor, &is_complete)?;
        if entries.is_empty() && !has_loose_files && monitor.is_none() {
            return Err(StoreError::Empty);
        }
        entries.retain(|entry| !matches!(&entry.author, Author::Host(host) if !hosts.wants(host)));
    }
    entries.sort_unstable_by(|a, b| b.cmp(a));
    if !is_merged && TimeWindow::new(&entries, criteria).is_limited() {
        drop_incomplete_epoch(&mut entries);
    }
    Ok(Listing { entries, is_merged })
}

/// For a query that names no monitor: leaves out those at other points than it means. Returns the
/// name of the one that is left, if that is all and others were left out.
fn keep_monitors_meant(
    reader: &dyn StoreReader,
    entries: &mut Vec<Entry>,
    criteria: Criteria<'_>,
) -> Option<String> {
    criteria.query.filter(|_| criteria.monitor().is_none())?;
    let in_period = entries.iter().filter(|entry| criteria.is_in_period(entry));
    let newest = BTreeMap::from_iter(in_period.rev().map(|entry| (entry.name.monitor, entry)));
    if newest.len() < 2 && criteria.at.is_none() {
        return None;
    }
    let count = newest.len();
    let header = |(monitor, entry)| Some((monitor, reader.header(entry).ok()?));
    let headers = Vec::from_iter(newest.into_iter().filter_map(header));
    let meant = Point::meant(criteria.at, headers.iter().map(|it| it.1.scope.at))?;
    let (kept, others): (Vec<_>, Vec<_>) =
        headers.into_iter().partition(|it| it.1.scope.at == meant);
    entries.retain(|entry| others.iter().all(|other| other.0 != entry.name.monitor));
    match &kept[..] {
        [(_, only)] if !others.is_empty() && others.len() + 1 == count => {
            Some(only.identity.monitor.clone())
        }
        _ => None,
    }
}

/// The monitors that have entries in the window. A query can be about only one.
fn monitors_in(
    reader: &dyn StoreReader,
    entries: &[Entry],
    window: &TimeWindow<'_>,
) -> Result<BTreeSet<u32>, StoreError> {
    let mut entries = entries.to_vec();
    entries.retain(|entry| window.criteria.is_in_period(entry));
    entries.truncate(window.extent(&entries).with_margin);
    let newest = BTreeMap::from_iter(
        entries
            .iter()
            .rev()
            .map(|entry| (entry.name.monitor, entry)),
    );
    if window.criteria.query.is_some() && newest.len() > 1 {
        let name = |entry| Some(format!("{:?}", reader.header(entry).ok()?.identity.monitor));
        let names: BTreeSet<_> = newest.into_values().filter_map(name).collect();
        return Err(StoreError::SeveralMonitors(Vec::from_iter(names)));
    }
    Ok(newest.into_keys().collect())
}

/// Leaves out the newest epoch while some hosts' snapshots of it may be on their way.
fn drop_incomplete_epoch(entries: &mut Vec<Entry>) {
    let now_ns = now_ns();
    let is_settled = |entry: &Entry| entry.name.end_ns.abs_diff(now_ns) > ARRIVAL_NS;
    let Some(newest) = entries
        .iter()
        .find(|entry| !is_settled(entry))
        .map(|entry| entry.name)
    else {
        return;
    };
    let middle_ns = newest.end_ns - newest.length_ns() / 2;
    let hosts_since = |time_ns: u64| {
        let recent = entries
            .iter()
            .filter(|entry| entry.name.monitor == newest.monitor && entry.name.end_ns > time_ns);
        BTreeSet::from_iter(recent.map(|entry| &entry.author)).len()
    };
    if hosts_since(middle_ns) < hosts_since(middle_ns.saturating_sub(newest.length_ns())) {
        entries.retain(|entry| entry.name.end_ns <= middle_ns || is_settled(entry));
    }
}
