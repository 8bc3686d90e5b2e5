//! Turns every source into snapshots, whatever it holds.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Range;
use std::path::Path;

use super::count::Run;
use super::downstream::Downstream;
use super::error::SourceError;
use super::kinds::{self, SnapshotSource};
use super::snapshot_reader::SnapshotReader;
use super::{SourceArgs, file};
use crate::query::{Query, QueryArgs};
use crate::snapshot::{Identity, Snapshot};
use crate::store::Criteria;
use crate::store::nats::Address;
use crate::sys::complain;

/// The monitor that captures are counted as.
pub(crate) const CAPTURE: &str = "capture";

/// What the snapshots that were read do not say themselves.
pub(crate) struct ReadOutcome {
    /// These have been printed already, unless the read options are `quiet`.
    pub warnings: Vec<String>,
    /// The hosts that stores left out or lack, each with the cause.
    pub missing: BTreeMap<String, String>,
    /// The times between stores' snapshots that no snapshot covers.
    pub gaps: Vec<Range<u64>>,
}

/// A source whose packets are counted once all stored snapshots have been read.
struct Uncounted<'a> {
    name: &'a Path,
    source: Box<dyn SnapshotSource>,
}

/// Calls `each` with the snapshots of all sources.
///
/// Stored snapshots come first, because packets must then be counted to match them. Packets
/// alone are counted with the sketch that `query` needs, if the user chose none.
pub(crate) fn read_all<E: Into<SourceError>>(
    args: &SourceArgs,
    query_args: &QueryArgs,
    query: Option<&Query>,
    mut each: impl FnMut(Snapshot) -> Result<(), E>,
) -> Result<ReadOutcome, SourceError> {
    let args = &SourceArgs {
        period: args.period.resolved(),
        ..args.clone()
    };
    args.period.check()?;
    let criteria = Criteria {
        query,
        at: query.and_then(|query| query.at).or(args.monitor.at),
        args: query_args,
        period: &args.period,
        hosts: &args.hosts,
        detail: args.read_options.detail,
        facts: &args.cache.facts,
        read_before: None,
    };
    let mut each = |snapshot| each(snapshot).map_err(E::into);
    let mut reader = SnapshotReader::new(args, criteria, Downstream::new(args, &mut each));
    let mut warnings = Warnings {
        quiet: args.read_options.quiet,
        all: Vec::new(),
    };

    let mut uncounted = read_stored(args, &mut reader, &mut warnings)?;
    let name = args.first_name();
    uncounted.extend(kinds::open_live(&args.live)?.map(|source| Uncounted { name, source }));
    if uncounted.is_empty() && args.monitor.shapes_counting() {
        let ignored = "--mode, --memory, --epoch, --transit, --heavy-only and --heavy-part apply to captures, and change no snapshot";
        warnings.add(name, [ignored])?;
    }
    if uncounted.is_empty() && (args.packets.direction.is_some() || !args.packets.tunnel.is_empty())
    {
        warnings.add(
            name,
            ["--direction and --tunnel apply to captures, and change no snapshot"],
        )?;
    }
    if args.monitor.has_budget() {
        let ignored = "--budget limits a switch's threads, and changes nothing here";
        warnings.add(name, [ignored])?;
    }
    if !uncounted.is_empty() {
        count_packets(args, uncounted, &mut reader, &mut warnings)?;
    }
    check_found(args, &reader, &mut warnings)?;
    Ok(ReadOutcome {
        warnings: warnings.all,
        gaps: reader.downstream.coverage.gaps(),
        missing: reader.missing,
    })
}

/// Opens the sources one at a time, and reads their stored snapshots. Returns those that have packets.
fn read_stored<'a>(
    args: &'a SourceArgs,
    reader: &mut SnapshotReader<'_>,
    warnings: &mut Warnings,
) -> Result<Vec<Uncounted<'a>>, SourceError> {
    let mut uncounted = Vec::new();
    for name in &args.sources {
        let outcome = kinds::open(name, args).and_then(|mut source| {
            let mut warnings = source.read_snapshots(reader)?;
            warnings.extend(reader.take_repeated());
            if source.has_packets() {
                uncounted.push(Uncounted { name, source });
            }
            Ok(warnings)
        });
        warnings.add_outcome(name, outcome)?;
    }
    Ok(uncounted)
}

fn count_packets(
    args: &SourceArgs,
    uncounted: Vec<Uncounted<'_>>,
    reader: &mut SnapshotReader<'_>,
    warnings: &mut Warnings,
) -> Result<(), String> {
    let (options, host) = (reader.counting_options()?, Identity::new_run("").host);
    if !args.hosts.wants(&host) {
        return Err(format!(
            "captures count as this host's, {host:?}, which --host leaves out"
        ));
    }
    let criteria = reader.criteria;
    let in_epochs = args.monitor.epoch.is_some()
        || criteria.args.last.is_some()
        || args.monitor.half_life.is_some()
        || args.period.is_given()
        || args.read_options.in_epochs;
    for (number, Uncounted { name, mut source }) in (0..).zip(uncounted) {
        let run = Run {
            options: &options,
            packet_args: &args.packets,
            name: criteria.monitor().unwrap_or(CAPTURE),
            number,
            in_epochs,
        };
        let outcome = source.count_packets(&run, &mut reader.downstream);
        warnings.add_outcome(name, outcome.map_err(|error| error.to_string().into()))?;
    }
    Ok(())
}

/// Compares what was found with the hosts and the period that the user chose.
fn check_found(
    args: &SourceArgs,
    reader: &SnapshotReader<'_>,
    warnings: &mut Warnings,
) -> Result<(), String> {
    let (found_any, seen) = (reader.downstream.found_any, &reader.duplicates.seen);
    if found_any && !seen.is_empty() {
        let known = seen.iter().map(|identity| &identity.host);
        let unmatched = args.hosts.unmatched(known.chain(reader.missing.keys()));
        let warning = |pattern| format!("no host is known that matches --host {pattern:?}");
        warnings.add(args.first_name(), unmatched.map(warning))?;
    }
    if let Some(at) = reader
        .criteria
        .at
        .filter(|_| reader.criteria.monitor().is_none())
        && !(found_any || args.hosts.is_given() || args.period.is_given())
    {
        return Err(at.lacks_a_monitor());
    }
    if args.hosts.is_given() && !found_any {
        return Err("no snapshot of this time and monitor is from such a --host".to_owned());
    }
    if args.period.is_given() && !found_any {
        return Err(args
            .period
            .with_readings("no epoch lies between --since and --until"));
    }
    if reader.downstream.exceeds_period {
        let note = "epochs cannot be split, so this reaches beyond --since or --until";
        warnings.add(args.first_name(), [note])?;
    }
    Ok(())
}

/// The warnings so far. Each starts with the name of its source.
struct Warnings {
    quiet: bool,
    all: Vec<String>,
}

impl Warnings {
    fn add(
        &mut self,
        source: &Path,
        warnings: impl IntoIterator<Item: Display>,
    ) -> Result<(), String> {
        let name = display_name(source)?;
        for warning in warnings {
            let warning = format!("{name}: {warning}");
            if !self.quiet {
                complain("warning", &warning);
            }
            self.all.push(warning);
        }
        Ok(())
    }

    /// Adds a source's warnings, or returns its error with its name.
    fn add_outcome(
        &mut self,
        source: &Path,
        outcome: Result<Vec<String>, SourceError>,
    ) -> Result<(), SourceError> {
        match outcome {
            Ok(warnings) => Ok(self.add(source, warnings)?),
            Err(error) => Err(error.in_source(&display_name(source)?)),
        }
    }
}

/// A URL is shown without its secret. One that is not valid cannot be, and is an error.
fn display_name(source: &Path) -> Result<String, String> {
    Ok(match Address::parse(source)? {
        Some(address) => address.to_string(),
        None if file::is_standard_input(source) => "standard input".to_owned(),
        None => source.display().to_string(),
    })
}
