//! Which of a store's files a query needs, and what time they lack.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::{Name, RAGGED_NS, entries};
use crate::cli::period::Period;
use crate::monitor::now_ns;
use crate::query::{Query, QueryArgs, units};
use crate::snapshot::Snapshot;

/// A store whose newest epoch ended this long ago, and two epochs more, is not being written.
const STALE_NS: u64 = 2_000_000_000;

pub(crate) struct Selected {
    /// Newest first.
    pub files: Vec<PathBuf>,
    /// The files among those that are only a margin, because epochs cannot be split.
    pub spare: Range<usize>,
    pub warnings: Vec<String>,
}

pub(crate) fn select(
    directory: &Path,
    (query, args): (Option<&Query>, &QueryArgs),
    period: &Period,
) -> Result<Selected, Box<dyn Error>> {
    let (mut all, mut others) = (Vec::new(), Vec::new());
    for (entry, name) in entries(directory)? {
        match name {
            Some(name) => all.push(name),
            None if entry.file_name().as_encoded_bytes().starts_with(b".") => {}
            None => others.extend(Some(entry.path()).filter(|it| it.is_file())),
        }
    }
    if all.is_empty() && others.is_empty() {
        return Err("the store has no snapshots yet".into());
    }
    let monitor = args
        .monitor
        .as_ref()
        .map(|it| crc32fast::hash(it.as_bytes()));
    all.retain(|it| monitor.is_none_or(|monitor| monitor == it.monitor));
    all.sort_unstable_by(|a, b| b.cmp(a));
    others.sort();
    let names: Vec<Name> = all
        .iter()
        .copied()
        .filter(|it| period.overlaps(it.start_ns, it.end_ns))
        .collect();

    let compares = query.is_some_and(|it| it.compares);
    let newest = names.first().map_or(0, |it| it.end_ns);
    let lengths = names
        .iter()
        .take(16)
        .map(|it| it.end_ns.saturating_sub(it.start_ns));
    let epoch = lengths.max().unwrap_or(0);
    let window = args.last_ns().or(compares.then_some(epoch));
    let reach = window.map_or(u64::MAX, |it| it.saturating_mul(1 + u64::from(compares)));
    let within = |length: u64| names.partition_point(|it| newest - it.end_ns < length.max(1));
    let needed = within(reach - RAGGED_NS.min(reach / 4));
    let count = match compares {
        true => names
            .len()
            .min(within(reach.saturating_add(epoch.saturating_mul(4))) + 1),
        false => needed,
    };

    let mut warnings = Vec::new();
    if let (Some(first), Some(_)) = (names.first(), query) {
        check_one_monitor(directory, &names[..count])?;
        all.retain(|it| it.monitor == first.monitor);
        let asked = period.within(newest.saturating_sub(reach)..u64::MAX);
        warnings.extend(gaps(&all, asked));
        let age = now_ns().saturating_sub(newest);
        if window.is_some()
            && !period.is_given()
            && age > STALE_NS.saturating_add(epoch.saturating_mul(2))
        {
            let age = units::duration(age as f64 / 1e9);
            warnings.push(format!(
                "this is not the present: its newest epoch ended {age} ago"
            ));
        }
    }
    let own = names[..count]
        .iter()
        .map(|name| directory.join(name.to_string()));
    Ok(Selected {
        files: own.chain(others).collect(),
        spare: needed..count,
        warnings,
    })
}

fn check_one_monitor(directory: &Path, names: &[Name]) -> Result<(), String> {
    let newest_of_each = BTreeMap::from_iter(names.iter().rev().map(|it| (it.monitor, it)));
    if newest_of_each.len() < 2 {
        return Ok(());
    }
    let read = |name: &Name| {
        let snapshot = Snapshot::decode(&fs::read(directory.join(name.to_string())).ok()?).ok()?;
        Some(format!("{:?}", snapshot.header.identity.monitor))
    };
    let monitors: BTreeSet<_> = newest_of_each.into_values().filter_map(read).collect();
    Err(format!(
        "choose with --monitor: {}",
        Vec::from_iter(monitors).join(", ")
    ))
}

/// Tells of the `asked` time that lies between one monitor's epochs, which come newest first.
fn gaps(names: &[Name], asked: Range<u64>) -> Option<String> {
    let (mut missing, mut covered_from) = (0, names.first()?.end_ns);
    for name in names {
        missing += covered_from
            .min(asked.end)
            .saturating_sub(name.end_ns.max(asked.start));
        covered_from = covered_from.min(name.start_ns);
    }
    (missing > 0).then(|| {
        let missing = units::duration(missing as f64 / 1e9);
        format!(
            "it has no snapshots for {missing} of this time, so totals and rates may be too low"
        )
    })
}
