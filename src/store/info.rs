//! What a store holds. Its members, under these names, are JSON that programs rely on.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::Range;

use serde::Serialize;

use super::history::{FactCache, Inspector, Piece};
use super::{Author, SKEWED, StoreError, StoreReader, all_entries};
use crate::packet::Point;
use crate::query::{Align, Table, Time, units};
use crate::snapshot::{Measure, SECOND_NS};
use crate::sys::printable;
use crate::sys::ranges::join_ranges;

/// A step lists only its newest this many stretches of time.
const MAX_TIMES: usize = 100;

#[derive(Serialize)]
pub(crate) struct StoreInfo {
    monitors: Vec<MonitorHistory>,
    pub bytes: u64,
    /// The events of alerts.
    alerts: usize,
    /// The files that the store did not name. Queries read them, and nothing deletes them.
    other_files: usize,
}

#[derive(Serialize)]
struct MonitorHistory {
    name: String,
    options: String,
    at: Point,
    #[serde(flatten)]
    time: Time,
    bytes: u64,
    hosts: Vec<HostHistory>,
    steps: Vec<StepHistory>,
}

#[derive(Serialize)]
struct HostHistory {
    host: String,
    /// Absent if only a collector's snapshots have it.
    #[serde(flatten)]
    time: Option<Time>,
    bytes: u64,
}

#[derive(Serialize)]
struct StepHistory {
    /// Whether a collector wrote them.
    merged: bool,
    rollup: bool,
    step_seconds: f64,
    snapshots: usize,
    bytes: u64,
    /// Newest first.
    times: Vec<Time>,
}

fn bytes(pieces: &[&Piece]) -> u64 {
    pieces.iter().map(|piece| piece.stat.size).sum()
}

fn grouped<'p, K: Ord>(
    pieces: &[&'p Piece],
    key: impl Fn(&Piece) -> K,
) -> BTreeMap<K, Vec<&'p Piece>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    (pieces.iter()).for_each(|&piece| groups.entry(key(piece)).or_default().push(piece));
    groups
}

fn extent(inspector: Inspector<'_>, pieces: &[&Piece]) -> Result<Range<u64>, StoreError> {
    let start_ns = inspector.first_start(pieces.iter().copied())?;
    Ok(start_ns.unwrap_or(0)..inspector.last_end(pieces.iter().copied())?.unwrap_or(0))
}

impl StoreInfo {
    pub fn of(reader: &dyn StoreReader, cache: &FactCache) -> Result<Self, StoreError> {
        let entries = all_entries(reader)?.into_iter();
        let pieces = Vec::from_iter(entries.filter_map(|entry| Piece::of(reader, entry)));
        let (mut pieces, mut monitors) = (Vec::from_iter(&pieces), Vec::new());
        let bytes = bytes(&pieces);
        pieces.retain(|piece| piece.entry.author != Author::Collector(SKEWED));
        pieces.sort_by_key(|piece| piece.entry.name.start_ns);
        for pieces in grouped(&pieces, |piece| piece.entry.name.monitor).values() {
            monitors.extend(MonitorHistory::of(Inspector { reader, cache }, pieces)?);
        }
        monitors.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Self {
            monitors,
            bytes,
            alerts: reader.alert_names()?.len(),
            other_files: reader.loose_files()?.len(),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.bytes == 0 && self.other_files == 0
    }
}

impl MonitorHistory {
    /// `pieces` come oldest first. `None` if none of them can be read.
    fn of(inspector: Inspector<'_>, pieces: &[&Piece]) -> Result<Option<Self>, StoreError> {
        let newest_header = |pieces: &[&Piece]| {
            (pieces.iter().rev()).find_map(|piece| inspector.reader.header(&piece.entry).ok())
        };
        let Some(header) = newest_header(pieces) else {
            return Ok(None);
        };
        let (mut hosts, mut merged_hosts) = (Vec::new(), BTreeSet::new());
        for (author, pieces) in grouped(pieces, |piece| piece.entry.author.clone()) {
            let host = match author {
                Author::Host(host) => host.to_string(),
                Author::Owner => newest_header(&pieces)
                    .map(|it| it.identity.host)
                    .unwrap_or_default(),
                Author::Collector(_) => {
                    merged_hosts.extend(newest_header(&pieces).into_iter().flat_map(|it| it.hosts));
                    continue;
                }
            };
            let time = extent(inspector, &pieces)?;
            hosts.push(HostHistory {
                host,
                time: Some(Time::between(time.start, time.end)),
                bytes: bytes(&pieces),
            });
        }
        hosts
            .iter()
            .for_each(|it| drop(merged_hosts.take(&it.host)));
        hosts.extend(merged_hosts.into_iter().map(|host| HostHistory {
            host,
            time: None,
            bytes: 0,
        }));

        let (whole, epoch_ns) = (
            extent(inspector, pieces)?,
            header.epoch_ns().unwrap_or(SECOND_NS),
        );
        let step_of = |piece: &Piece| {
            let is_own = !matches!(piece.entry.author, Author::Collector(_));
            (
                is_own,
                piece
                    .entry
                    .is_rollup()
                    .then(|| piece.entry.name.length_ns()),
            )
        };
        let step = |((is_own, step_ns), pieces): ((bool, Option<u64>), Vec<&Piece>)| {
            let mut times = Vec::from_iter(pieces.iter().map(|piece| piece.entry.name.time()));
            join_ranges(&mut times);
            let within =
                |it: &Range<u64>| Time::between(it.start.max(whole.start), it.end.min(whole.end));
            StepHistory {
                merged: !is_own,
                rollup: step_ns.is_some(),
                step_seconds: step_ns.unwrap_or(epoch_ns) as f64 / 1e9,
                snapshots: pieces.len(),
                bytes: bytes(&pieces),
                times: times.iter().rev().take(MAX_TIMES).map(within).collect(),
            }
        };
        Ok(Some(Self {
            time: Time::between(whole.start, whole.end),
            bytes: bytes(pieces),
            steps: grouped(pieces, step_of).into_iter().map(step).collect(),
            hosts,
            name: header.identity.monitor,
            options: header.options,
            at: header.scope.at,
        }))
    }
}

fn size(bytes: u64) -> String {
    units::cell(bytes, Measure::Bytes)
}

/// The start and the end, to the second.
fn ends(time: Option<&Time>) -> [String; 2] {
    let short = |it: &Option<String>| Some(format!("{}Z", it.as_ref()?.split_once('.')?.0));
    let ends = time.map(|time| [&time.start, &time.end].map(short));
    ends.unwrap_or_default()
        .map(|it| it.unwrap_or_else(|| "-".to_owned()))
}

impl fmt::Display for MonitorHistory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ([start, end], name) = (ends(Some(&self.time)), printable(&self.name));
        writeln!(f, "{name}: {} from {start} to {end}", size(self.bytes))?;
        writeln!(f, "{}\n", printable(&self.options))?;
        let (left, right) = (|it| (it, Align::Left), |it| (it, Align::Right));
        let mut steps = Table::new([
            left("step"),
            left("from"),
            left("to"),
            right("snapshots"),
            right("size"),
            left(""),
        ]);
        for step in &self.steps {
            let length = units::step((step.step_seconds * 1e9).round() as u64);
            let ([from, to], merged) = (
                ends(step.times.first()),
                if step.merged { ", merged" } else { "" },
            );
            let more = match step.times.len() {
                ..2 => String::new(),
                2 => "and 1 earlier stretch".to_owned(),
                MAX_TIMES => "and many earlier stretches".to_owned(),
                count => format!("and {} earlier stretches", count - 1),
            };
            steps.push([
                length + merged,
                from,
                to,
                units::count(step.snapshots as u64),
                size(step.bytes),
                more,
            ]);
        }
        let mut hosts = Table::new([left("host"), left("from"), left("to"), right("size")]);
        for host in &self.hosts {
            let [from, to] = ends(host.time.as_ref());
            hosts.push([host.host.clone(), from, to, size(host.bytes)]);
        }
        write!(f, "{steps}\n{hosts}")
    }
}

impl fmt::Display for StoreInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.monitors.iter()).try_for_each(|monitor| writeln!(f, "{monitor}"))?;
        write!(
            f,
            "{} in all. Events of alerts: {}.",
            size(self.bytes),
            self.alerts
        )?;
        if self.other_files > 0 {
            write!(
                f,
                " Other files, which are never deleted: {}.",
                self.other_files
            )?;
        }
        writeln!(f)
    }
}
