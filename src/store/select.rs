//! Which of a store's snapshots a query needs, and what time they lack.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::PathBuf;

use super::host_selection::{self, HostArgs};
use super::period::Period;
use super::{Author, EPOCH_JITTER_NS, Entry, Failure, SKEWED, StoreReader};
use crate::query::{Query, QueryArgs, units};
use crate::sys::now_ns;

pub(crate) const EMPTY: &str = "the store has no snapshots yet";
/// A store whose newest epoch ended this long ago, and two epochs more, is not being written.
const STALE_NS: u64 = 2_000_000_000;
/// Hosts' snapshots of one epoch come in over about this long.
const ARRIVAL_NS: u64 = 500_000_000;

pub(crate) struct Selected {
    /// Newest first.
    pub entries: Vec<Entry>,
    /// The entries from here on are only a margin, because epochs cannot be split.
    pub needed: usize,
    pub loose_files: Vec<PathBuf>,
    pub warnings: Vec<String>,
    /// By monitor: the hosts that are left out or lack some of the time, each with the cause.
    pub missing: BTreeMap<u32, BTreeMap<String, String>>,
}

/// The time that a query is about.
#[derive(Clone, Copy)]
pub(super) struct Window<'a> {
    asked: (Option<&'a Query>, &'a QueryArgs),
    period: &'a Period,
    newest_ns: u64,
    pub epoch_ns: u64,
    /// How far it reaches back from the newest epoch's end, unless it has no limit.
    reach_ns: Option<u64>,
    compares: bool,
}

impl<'a> Window<'a> {
    fn new(
        entries: &[Entry],
        asked @ (query, args): (Option<&'a Query>, &'a QueryArgs),
        period: &'a Period,
    ) -> Self {
        let compares = query.is_some_and(|it| it.compares);
        let within =
            (entries.iter()).filter(|it| period.overlaps(it.name.start_ns, it.name.end_ns));
        let punctual = |it: &&Entry| {
            it.author != Author::Collector(SKEWED)
                && it.skew_ns.unsigned_abs() <= it.name.length_ns()
        };
        let mut names = Vec::from_iter(within.clone().filter(punctual).map(|it| it.name));
        if names.is_empty() {
            names.extend(within.map(|it| it.name));
        }
        names.sort_unstable_by(|a, b| b.cmp(a));
        let epoch_ns = names
            .iter()
            .take(16)
            .map(|it| it.length_ns())
            .max()
            .unwrap_or(0);
        let length_ns = args.last_ns().or(compares.then_some(epoch_ns));
        Self {
            asked,
            period,
            newest_ns: names.first().map_or(0, |it| it.end_ns),
            epoch_ns,
            reach_ns: length_ns.map(|it| it.saturating_mul(1 + u64::from(compares))),
            compares,
        }
    }

    /// As it is for these entries alone.
    pub fn of(&self, entries: &[Entry]) -> Self {
        Self::new(entries, self.asked, self.period)
    }

    /// Whether it is needed, or its author's next may still be to come.
    pub fn concerns(&self, entry: &Entry) -> bool {
        self.needs(entry) || self.reaches(entry, entry.name.length_ns().saturating_add(STALE_NS))
    }

    fn asked(&self) -> Range<u64> {
        let start_ns = self
            .reach_ns
            .map_or(0, |it| self.newest_ns.saturating_sub(it));
        self.period.within(start_ns..u64::MAX)
    }

    fn reaches(&self, entry: &Entry, length_ns: u64) -> bool {
        self.period.overlaps(entry.name.start_ns, entry.name.end_ns)
            && self.newest_ns.saturating_sub(entry.name.end_ns) < length_ns.max(1)
    }

    pub fn needs(&self, entry: &Entry) -> bool {
        let reach_ns = self.reach_ns.unwrap_or(u64::MAX);
        self.reaches(entry, reach_ns - EPOCH_JITTER_NS.min(reach_ns / 4))
    }

    fn margin_ns(&self) -> u64 {
        self.epoch_ns.saturating_mul(4 * u64::from(self.compares))
    }

    /// How many of the `entries`, which come newest first, it needs, and how many it may.
    fn extent(&self, entries: &[Entry]) -> [usize; 2] {
        let needed = entries.partition_point(|it| self.needs(it));
        let far_ns = self
            .reach_ns
            .unwrap_or(u64::MAX)
            .saturating_add(self.margin_ns());
        match self.compares {
            true => [
                needed,
                entries
                    .len()
                    .min(entries.partition_point(|it| self.reaches(it, far_ns)) + 1),
            ],
            false => [needed; 2],
        }
    }
}

pub(crate) fn select(
    reader: &dyn StoreReader,
    asked @ (query, args): (Option<&Query>, &QueryArgs),
    (period, hosts): (&Period, &HostArgs),
) -> Result<Selected, Failure> {
    let is_in_period = |it: &Entry| period.overlaps(it.name.start_ns, it.name.end_ns);
    let is_complete = |entries: &[Entry], from_ns: u64| {
        let window = Window::new(entries, asked, period);
        let start_ns = window
            .asked()
            .start
            .saturating_sub(window.margin_ns() + STALE_NS);
        from_ns <= start_ns
            && entries
                .iter()
                .any(|it| it.name.start_ns <= window.asked().start)
    };
    let (monitor, loose_files) = (args.monitor.as_deref(), reader.loose_files()?);
    let mut all = match hosts.is_given() {
        true => Vec::new(),
        false => reader.list(true, monitor, &is_complete)?,
    };
    let is_merged = all.iter().any(is_in_period);
    if !is_merged {
        all = reader.list(false, monitor, &is_complete)?;
        if all.is_empty() && loose_files.is_empty() && monitor.is_none() {
            return Err(EMPTY.into());
        }
        all.retain(|it| !matches!(&it.author, Author::Host(host) if !hosts.wants(host)));
    }
    all.sort_unstable_by(|a, b| b.cmp(a));
    if !is_merged && Window::new(&all, asked, period).reach_ns.is_some() {
        drop_the_arriving(&mut all);
    }

    let window = Window::new(&all, asked, period);
    let mut entries = Vec::from_iter(all.iter().filter(|it| is_in_period(it)).cloned());
    let concerned = &entries[..window.extent(&entries)[1]];
    let monitors = BTreeMap::from_iter(concerned.iter().rev().map(|it| (it.name.monitor, it)));
    if query.is_some() && monitors.len() > 1 {
        let name = |entry| Some(format!("{:?}", reader.header(entry).ok()?.identity.monitor));
        let names: BTreeSet<_> = monitors.into_values().filter_map(name).collect();
        return Err(format!(
            "choose with --monitor: {}",
            Vec::from_iter(names).join(", ")
        )
        .into());
    }
    all.retain(|it| monitors.contains_key(&it.name.monitor));
    let mut missing = BTreeMap::new();
    for &monitor in monitors.keys() {
        missing.insert(
            monitor,
            host_selection::choose(reader, &mut all, (monitor, &window), hosts)?,
        );
    }

    let (window, mut warnings) = (Window::new(&all, asked, period), Vec::new());
    if query.is_some() && !all.is_empty() {
        if let lacking @ 1.. = gaps(all.iter(), window.asked()) {
            warnings.push(format!(
                "it has no snapshots for {} of this time, so totals and rates may be too low",
                units::duration(lacking as f64 / 1e9)
            ));
        }
        let patience_ns = STALE_NS.saturating_add(window.epoch_ns.saturating_mul(2));
        let age_ns = now_ns().saturating_sub(window.newest_ns);
        if window.reach_ns.is_some() && !period.is_given() && age_ns > patience_ns {
            let age = units::duration(age_ns as f64 / 1e9);
            warnings.push(format!(
                "this is not the present: its newest epoch ended {age} ago"
            ));
        }
        let is_unmerged = |it: &Entry| {
            it.name.monitor == all[0].name.monitor
                && it.name.start_ns / 2 + it.name.end_ns / 2 > window.newest_ns
                && it.name.end_ns.saturating_add(patience_ns) < now_ns()
                && it.skew_ns == 0
                && is_in_period(it)
        };
        let is_complete = |entries: &[Entry], from_ns| {
            from_ns < window.newest_ns || entries.iter().any(is_unmerged)
        };
        let is_cut_short = !period.within(window.newest_ns..u64::MAX).is_empty();
        if is_merged
            && is_cut_short
            && age_ns > patience_ns
            && reader
                .list(false, monitor, &is_complete)?
                .iter()
                .any(is_unmerged)
        {
            warnings.push(
                "no collector has merged its newer epochs; --host '*' reads the hosts' own"
                    .to_owned(),
            );
        }
    }
    entries = all.into_iter().filter(is_in_period).collect();
    let [needed, count] = window.extent(&entries);
    entries.truncate(count);
    Ok(Selected {
        entries,
        needed,
        loose_files,
        warnings,
        missing,
    })
}

/// Leaves out the newest epoch while some hosts' snapshots of it may be on their way.
fn drop_the_arriving(entries: &mut Vec<Entry>) {
    let now_ns = now_ns();
    let is_settled = |it: &Entry| it.name.end_ns.abs_diff(now_ns) > ARRIVAL_NS;
    let Some(newest) = entries.iter().find(|it| !is_settled(it)).map(|it| it.name) else {
        return;
    };
    let middle_ns = newest.end_ns - newest.length_ns() / 2;
    let hosts_since = |time_ns: u64| {
        let recent = entries
            .iter()
            .filter(|it| it.name.monitor == newest.monitor && it.name.end_ns > time_ns);
        BTreeSet::from_iter(recent.map(|it| &it.author)).len()
    };
    if hosts_since(middle_ns) < hosts_since(middle_ns.saturating_sub(newest.length_ns())) {
        entries.retain(|it| it.name.end_ns <= middle_ns || is_settled(it));
    }
}

/// The nanoseconds of `asked` that lie between the epochs, which come newest first.
pub(super) fn gaps<'a>(entries: impl Iterator<Item = &'a Entry>, asked: Range<u64>) -> u64 {
    let (mut lacking, mut covered_from) = (0, None::<u64>);
    for Entry { name, .. } in entries {
        let next_ns = covered_from.unwrap_or(name.end_ns);
        lacking += next_ns
            .min(asked.end)
            .saturating_sub(name.end_ns.max(asked.start));
        covered_from = Some(next_ns.min(name.start_ns));
    }
    lacking
}
