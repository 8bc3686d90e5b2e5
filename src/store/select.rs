//! Which of a store's snapshots a query needs.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::history::tiling::{Tiling, tile};
use super::host_selection::{self, MissingHosts};
use super::period::Period;
use super::time_window::{STALE_NS, TimeWindow, gaps};
use super::{Author, Criteria, Detail, Entry, StoreError, StoreReader, warnings};
use crate::packet::Point;
use crate::query::QueryArgs;
use crate::sys::now_ns;
use crate::sys::ranges::shared_length;

/// A question about no more than this much of the present needs no roll-ups.
const RECENT_NS: u64 = 15_000_000_000;
/// Hosts' snapshots of one epoch come in over about this long.
const ARRIVAL_NS: u64 = 500_000_000;

pub(crate) struct Selected {
    /// Newest first.
    pub entries: Vec<Entry>,
    /// The entries from this index on are only a margin, because epochs cannot be split.
    pub needed: usize,
    /// More entries, which the roll-ups lacked just now. They must be read last, since a roll-up may
    /// take them in at any time.
    pub late: Vec<Entry>,
    /// The period that was asked for, widened to whole roll-ups.
    pub period: Period,
    /// In a comparison, the entries that end after this are its later side.
    pub cut_ns: Option<u64>,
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
    warnings: Vec<String>,
}

pub(crate) fn select(
    reader: &dyn StoreReader,
    criteria: Criteria<'_>,
) -> Result<Selected, StoreError> {
    let loose_files = reader.loose_files()?;
    let mut listing = list(reader, criteria, !loose_files.is_empty())?;
    if let Some(name) = keep_monitors_meant(reader, &mut listing.entries, criteria) {
        // The listing may have stopped where it was complete for another monitor.
        let args = &QueryArgs {
            monitor: Some(name),
            ..criteria.args.clone()
        };
        return select(reader, Criteria { args, ..criteria });
    }
    let selected = match tile(reader, &listing.entries, criteria)? {
        Some(tiling) => among_rollups(reader, listing, tiling, criteria)?,
        None => among_epochs(reader, listing, criteria)?,
    };
    Ok(Selected {
        loose_files,
        ..selected
    })
}

fn among_epochs(
    reader: &dyn StoreReader,
    listing: Listing,
    criteria: Criteria<'_>,
) -> Result<Selected, StoreError> {
    let Listing {
        mut entries,
        is_merged,
        mut warnings,
    } = listing;
    entries.retain(|entry| !entry.is_rollup());
    let window = TimeWindow::new(&entries, criteria);
    let missing = choose_hosts(reader, &mut entries, &window, criteria.query.is_some())?;

    // The hosts that were left out may have had the newest epoch.
    let window = TimeWindow::new(&entries, criteria);
    if criteria.query.is_some() {
        warnings.extend(warnings::about_missing_time(
            reader, &entries, &window, is_merged,
        )?);
    }
    entries.retain(|entry| criteria.is_in_period(entry));
    let extent = window.extent(&entries);
    entries.truncate(extent.with_margin);
    Ok(Selected {
        entries,
        needed: extent.needed,
        late: Vec::new(),
        period: *criteria.period,
        cut_ns: window.cut_ns(),
        loose_files: Vec::new(),
        warnings,
        missing,
    })
}

fn among_rollups(
    reader: &dyn StoreReader,
    listing: Listing,
    tiling: Tiling,
    criteria: Criteria<'_>,
) -> Result<Selected, StoreError> {
    let (mut entries, period) = (tiling.entries, criteria.period.widened(&tiling.time));
    // The tiling has chosen the time already.
    let args = &QueryArgs {
        last: None,
        ..criteria.args.clone()
    };
    let window = TimeWindow::new(
        &entries,
        Criteria {
            query: None,
            args,
            period: &period,
            ..criteria
        },
    );
    let missing = choose_hosts(reader, &mut entries, &window, criteria.query.is_some())?;

    let mut warnings = [listing.warnings, tiling.warnings].concat();
    if criteria.query.is_some() {
        let is_elsewhere = |entry: &Entry| {
            missing.contains_key(&entry.name.monitor)
                && shared_length(&entry.name.time(), &tiling.time) == 0
        };
        let mut stored = Vec::from_iter(listing.entries.into_iter().filter(is_elsewhere));
        stored.extend_from_slice(&entries);
        stored.sort_unstable_by(|a, b| b.cmp(a));
        let mut window = TimeWindow::new(&entries, criteria);
        (window.newest_ns, window.epoch_ns) = (tiling.newest_ns, tiling.epoch_ns);
        warnings.extend(warnings::about_missing_time(
            reader,
            &stored,
            &window,
            listing.is_merged,
        )?);
    }
    let mut seen = BTreeSet::new();
    entries.retain(|entry| !entry.is_rollup() || seen.insert((entry.place, entry.author.clone())));
    let all_late = BTreeSet::from_iter(tiling.late);
    let (late, entries): (Vec<_>, Vec<_>) =
        entries.into_iter().partition(|it| all_late.contains(it));
    Ok(Selected {
        needed: entries.len(),
        entries,
        late,
        period,
        cut_ns: tiling.cut_ns,
        loose_files: Vec::new(),
        warnings,
        missing,
    })
}

/// Keeps the entries of the monitors in the window, and of the hosts that can be merged. Returns
/// the missing hosts of each of those monitors.
fn choose_hosts(
    reader: &dyn StoreReader,
    entries: &mut Vec<Entry>,
    window: &TimeWindow<'_>,
    wants_one_monitor: bool,
) -> Result<BTreeMap<u32, MissingHosts>, StoreError> {
    let monitors = monitors_in(reader, entries, window, wants_one_monitor)?;
    entries.retain(|entry| monitors.contains(&entry.name.monitor));
    let choose = |monitor| {
        Ok((
            monitor,
            host_selection::choose(reader, entries, monitor, window)?,
        ))
    };
    monitors.into_iter().map(choose).collect()
}

/// Lists the merged snapshots if they can answer, and otherwise the hosts' own.
fn list(
    reader: &dyn StoreReader,
    criteria: Criteria<'_>,
    has_loose_files: bool,
) -> Result<Listing, StoreError> {
    if !criteria.hosts.is_given() {
        let merged = list_one_side(reader, criteria, true)?;
        if merged
            .entries
            .iter()
            .any(|entry| criteria.is_in_period(entry))
        {
            return Ok(merged);
        }
    }
    let mut listing = list_one_side(reader, criteria, false)?;
    let entries = &mut listing.entries;
    if entries.is_empty() && !has_loose_files && criteria.monitor().is_none() {
        return Err(StoreError::Empty);
    }
    entries.retain(
        |entry| !matches!(&entry.author, Author::Host(host) if !criteria.hosts.wants(host)),
    );
    if TimeWindow::new(entries, criteria).is_limited() {
        drop_incomplete_epoch(entries);
    }
    Ok(listing)
}

fn list_one_side(
    reader: &dyn StoreReader,
    criteria: Criteria<'_>,
    is_merged: bool,
) -> Result<Listing, StoreError> {
    let reach_back_to =
        |entries: &[Entry], start_ns| entries.iter().any(|it| it.name.start_ns <= start_ns);
    let is_complete = |entries: &[Entry], from_ns: u64| {
        let window = TimeWindow::new(entries, criteria);
        let start_ns = window.range().start;
        from_ns <= start_ns.saturating_sub(window.margin_ns() + STALE_NS)
            && reach_back_to(entries, start_ns)
    };
    let mut entries = reader.list(is_merged, criteria.monitor(), &is_complete)?;
    entries.sort_unstable_by(|a, b| b.cmp(a));
    let (time, mut warnings) = (TimeWindow::new(&entries, criteria).range(), Vec::new());
    let is_recent = time.start.saturating_add(RECENT_NS) > now_ns()
        && reach_back_to(&entries, time.start)
        && gaps(entries.iter(), time) == 0;
    if !is_recent && criteria.detail != Detail::Epochs {
        // A user of NATS may have rights to the streams of epochs alone.
        match reader.list_rollups(is_merged, criteria.monitor()) {
            Ok(rollups) => entries.extend(rollups),
            Err(error) => warnings.push(format!("its roll-ups are left out: {error}")),
        }
        // Of an epoch and its kept copy, the epoch stays.
        entries.sort_unstable_by(|a, b| {
            (b.name, &b.author, a.place).cmp(&(a.name, &a.author, b.place))
        });
        entries.dedup_by(|a, b| {
            (a.name, &a.author, a.is_rollup()) == (b.name, &b.author, b.is_rollup())
        });
    }
    Ok(Listing {
        entries,
        is_merged,
        warnings,
    })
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
    wants_one: bool,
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
    if wants_one && newest.len() > 1 {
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
