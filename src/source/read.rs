//! Turns every source into snapshots, whatever it holds.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::args::ReadOptions;
use super::{SourceArgs, count, live};
use crate::capture::input::{self, Input};
use crate::capture::{self};
use crate::monitor::Options;
use crate::packet::KeyMask;
use crate::query::{Query, QueryArgs};
use crate::snapshot::kinds::{ELASTIC, Kind, PRIORITY};
use crate::snapshot::{FormatError, Header, Identity, MAGIC, Scope, Snapshot};
use crate::store::nats::Address;
use crate::store::{self, Entry, Failure, StoreReader};
use crate::sys::{complain, process};

/// The monitor that captures are counted as.
pub(crate) const CAPTURE: &str = "capture";
const TOO_SLOW: &str = "this takes too long; ask about less time, or record a capture first";

/// A file that fails once the deadline has passed.
struct Timed(File, ReadOptions);

impl Read for Timed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.1.is_overdue() {
            true => Err(io::Error::other(TOO_SLOW)),
            false => self.0.read(buffer),
        }
    }
}

/// What the snapshots that were read do not say themselves.
pub(crate) struct ReadOutcome {
    /// They have been printed, unless the read_options is quiet.
    pub warnings: Vec<String>,
    /// The hosts that stores left out or lack, each with the cause.
    pub missing: BTreeMap<String, String>,
}

/// Calls `each` with the snapshots of all sources.
///
/// Snapshot files come first, because captures must then be counted to match them. Captures
/// alone are counted with the sketch that `asked` needs, if the user chose none.
pub(crate) fn read_all(
    args: &SourceArgs,
    query: &QueryArgs,
    asked: Option<&Query>,
    mut each: impl FnMut(Snapshot) -> Result<(), String>,
) -> Result<ReadOutcome, String> {
    args.period.check()?;
    let (found, sticks_out) = (Cell::new(false), Cell::new(false));
    let each = |mut snapshot: Snapshot| {
        let (start_ns, end_ns) = (snapshot.header.start_ns, snapshot.header.end_ns);
        if !args.period.overlaps(start_ns, end_ns) {
            return Ok(());
        }
        if args.read_options.is_overdue() {
            return Err(TOO_SLOW.to_owned());
        }
        found.set(true);
        sticks_out.set(sticks_out.get() || !args.period.contains(start_ns, end_ns));
        snapshot.keep_only(&args.monitor.sketch)?;
        if let Some(size) = args.monitor.snapshot_size {
            snapshot.compress(size, args.monitor.compress.into());
            let least = snapshot.encode().len();
            if least > size {
                return Err(format!(
                    "--snapshot-size is too small: a snapshot takes {least} bytes"
                ));
            }
        }
        each(snapshot)
    };
    let mut reader = Reader {
        args,
        each,
        scope: None,
        sketches: Vec::new(),
        distinct: None,
        seen: BTreeSet::new(),
        parts: BTreeMap::new(),
        checks_parts: args.sources.len() > 1 || !args.sources.iter().any(|it| store::is_store(it)),
        missing: BTreeMap::new(),
    };
    let mut warnings = Vec::new();
    let mut report = |path: &Path, outcome: Result<Vec<String>, Failure>| {
        let name = match Address::parse(path)? {
            Some(address) => address.to_string(),
            None if is_standard_input(path) => "standard input".to_owned(),
            None => path.display().to_string(),
        };
        for warning in outcome.map_err(|error| format!("{name}: {error}"))? {
            warnings.push(format!("{name}: {warning}"));
            if !args.read_options.quiet {
                complain("warning", &warnings[warnings.len() - 1]);
            }
        }
        Ok::<(), String>(())
    };

    let interface = args.live.interface.as_deref();
    let first = interface.map_or_else(|| &*args.sources[0], Path::new);
    let mut captures = Vec::new();
    for path in &args.sources {
        if let Some(store) = store::open_reader(path, &args.nats).transpose() {
            let store = store.map_err(Failure::from);
            report(
                path,
                store.and_then(|it| reader.store(&*it, (asked, query))),
            )?;
            continue;
        }
        let outcome = open(path, args.read_options).and_then(|input| match input.head() {
            head if capture::is_capture(head) => {
                // A file is opened again later, so that any number can be given. A pipe cannot be.
                let reopens = !is_standard_input(path) && path.is_file();
                captures.push((path, (!reopens).then_some(input)));
                Ok(Vec::new())
            }
            head if head == MAGIC => reader.snapshots(input, query.monitor.as_deref(), None),
            [] => Err("it is empty, so not a capture or a snapshot".into()),
            _ => Err("not a capture (pcap or pcapng) or a snapshot".into()),
        });
        report(path, outcome)?;
    }

    if captures.is_empty() && interface.is_none() && args.monitor.shapes_counting() {
        let ignored = "--mode, --memory, --epoch, --transit, --heavy-only and --heavy-part apply to captures, and change no snapshot";
        report(first, Ok(vec![ignored.to_owned()]))?;
    }
    if args.monitor.has_budget() {
        let ignored = "--budget limits a switch's threads, and changes nothing here";
        report(first, Ok(vec![ignored.to_owned()]))?;
    }
    if !captures.is_empty() || interface.is_some() {
        let (options, host) = (reader.capture_options(asked)?, Identity::new_run("").host);
        if !args.hosts.wants(&host) {
            return Err(format!(
                "captures count as this host's, {host:?}, which --host leaves out"
            ));
        }
        let in_epochs = args
            .monitor
            .epoch
            .or(query.last)
            .or(args.monitor.half_life)
            .is_some()
            || args.period.is_given()
            || args.read_options.in_epochs;
        let name = query.monitor.as_deref().unwrap_or(CAPTURE);
        let run = |number| count::Run {
            options: &options,
            name,
            number,
            in_epochs,
        };
        for (number, (path, input)) in (0..).zip(captures) {
            let outcome = (input.map_or_else(|| open(path, args.read_options), Ok))
                .and_then(|input| count::count(input, &run(number), &mut reader.each));
            report(path, outcome)?;
        }
        if let Some(interface) = interface {
            let (what, stopping) = ((interface, args.live.duration), process::stopping()?);
            report(
                first,
                live::count(what, &stopping, &run(0), &mut reader.each),
            )?;
        }
    }
    let missing = reader.missing;
    let known = reader.seen.iter().map(|it| &it.host).chain(missing.keys());
    if found.get() && !reader.seen.is_empty() {
        let unmatched = args
            .hosts
            .unmatched(known)
            .map(|it| format!("no host is known that matches --host {it:?}"));
        report(first, Ok(unmatched.collect()))?;
    }
    if args.hosts.is_given() && !found.get() {
        return Err("no snapshot of this time and monitor is from such a --host".to_owned());
    }
    if args.period.is_given() && !found.get() {
        return Err("no epoch lies between --since and --until".to_owned());
    }
    if sticks_out.get() {
        let note = "epochs cannot be split, so this reaches beyond --since or --until";
        report(first, Ok(vec![note.to_owned()]))?;
    }
    Ok(ReadOutcome { warnings, missing })
}

struct Reader<'a, F> {
    args: &'a SourceArgs,
    each: F,
    /// That of the snapshots so far, and the sketches and `--distinct` of the last one.
    scope: Option<Scope>,
    sketches: Vec<&'static Kind>,
    distinct: Option<KeyMask>,
    seen: BTreeSet<Identity>,
    /// By monitor and epoch, the checksums of the hosts' snapshots so far, if one may come twice.
    parts: BTreeMap<(String, u64), BTreeSet<(String, u32)>>,
    checks_parts: bool,
    missing: BTreeMap<String, String>,
}

impl<F: FnMut(Snapshot) -> Result<(), String>> Reader<'_, F> {
    /// A file that cannot be read costs only its own epoch.
    fn store(
        &mut self,
        reader: &dyn StoreReader,
        query: (Option<&Query>, &QueryArgs),
    ) -> Result<Vec<String>, Failure> {
        let mut selected = store::select(reader, query, (&self.args.period, &self.args.hosts))?;
        let (mut warnings, before) = (Vec::new(), self.seen.len());
        (selected.missing.values_mut()).for_each(|it| self.missing.append(it));
        let own =
            (selected.entries.iter()).map(|it| (it.name.to_string(), reader.open(it), Some(it)));
        let loose_files = selected.loose_files.iter().map(|path| {
            let file = File::open(path).map(|it| Box::new(it) as Box<dyn Read>);
            (
                path.file_name().unwrap_or_default().display().to_string(),
                file.map_err(Failure::from),
                None,
            )
        });
        self.checks_parts |= !selected.loose_files.is_empty();
        for (at, (name, opened, entry)) in own.chain(loose_files).enumerate() {
            let is_unreachable = opened.is_err();
            let outcome = opened.and_then(|it| match input::decompressed(it)? {
                input if input.head().is_empty() => Err(FormatError::CutShort.into()),
                input => self.snapshots(input, query.1.monitor.as_deref(), entry),
            });
            match outcome {
                Ok(more) => warnings.extend(more.iter().map(|it| format!("{name}: {it}"))),
                Err(error) if error.is::<io::Error>() || error.is::<FormatError>() => {
                    warnings.push(format!("{name} is left out: {error}"));
                }
                Err(_) if entry.is_some() && at >= selected.needed && !is_unreachable => {}
                Err(error) if error.to_string().starts_with("cannot merge") => {
                    return Err(
                        format!("{error}; choose a time with --last, --since or --until").into(),
                    );
                }
                Err(error) => return Err(error),
            }
        }
        match warnings.first() {
            Some(first) if self.seen.len() == before => {
                Err(format!("the store has no snapshot that can be read: {first}").into())
            }
            _ => Ok([selected.warnings, warnings].concat()),
        }
    }

    fn snapshots(
        &mut self,
        mut input: Input,
        only: Option<&str>,
        entry: Option<&Entry>,
    ) -> Result<Vec<String>, Failure> {
        let (mut whole, mut repeated) = (0, 0);
        let mut warnings = Vec::new();
        loop {
            let mut snapshot = match Snapshot::read_next(&mut input) {
                Ok(Some(bytes)) => Snapshot::decode(&bytes)?,
                Ok(None) => break,
                Err(FormatError::CutShort) if whole > 0 => {
                    warnings.push(format!(
                        "the file is cut short after {whole} whole snapshots"
                    ));
                    break;
                }
                Err(error) => return Err(error.into()),
            };
            whole += 1;
            entry.iter().for_each(|it| it.label(&mut snapshot.header));
            let header = &snapshot.header;
            if only.is_some_and(|name| name != header.identity.monitor)
                || !self.args.period.overlaps(header.start_ns, header.end_ns)
            {
                continue;
            }
            if self.args.hosts.is_given() && !header.fleet.members.is_empty() {
                return Err(
                    "its hosts are merged, so --host and --per-host need their store".into(),
                );
            }
            if !self.args.hosts.wants(&header.identity.host) {
                continue;
            }
            self.check(&header.scope)?;
            if !self.seen.insert(header.identity.clone()) || !self.is_new(header)? {
                repeated += 1;
                continue;
            }
            self.sketches = snapshot.sketches.iter().map(|sketch| sketch.kind).collect();
            self.distinct = snapshot.distinct();
            snapshot.unlock(&self.args.monitor.seed.unwrap_or_default());
            (self.each)(snapshot)?;
        }
        if repeated > 0 {
            warnings.push(format!(
                "{repeated} of its snapshots were read before, and count once"
            ));
        }
        Ok(warnings)
    }

    /// Whether it has packets that no merged snapshot so far had, nor its parts.
    fn is_new(&mut self, header: &Header) -> Result<bool, Failure> {
        if !self.checks_parts {
            return Ok(true);
        }
        let (identity, members) = (&header.identity, &header.fleet.members);
        let own = members
            .is_empty()
            .then(|| (identity.host.clone(), identity.checksum()));
        let of_members = members
            .iter()
            .flat_map(|(host, it)| it.parts.iter().map(|&part| (host.clone(), part)));
        let parts: BTreeSet<_> = own.into_iter().chain(of_members).collect();
        let known = self
            .parts
            .entry((identity.monitor.clone(), identity.epoch))
            .or_default();
        match parts.intersection(known).count() {
            0 => known.extend(parts),
            all if all == parts.len() => return Ok(false),
            _ => return Err("a merged snapshot has hosts' snapshots that were read before it; give the merged source first".into()),
        }
        Ok(true)
    }

    /// Refuses a snapshot that differs from the earlier ones, or from what the user asked for.
    fn check(&mut self, scope: &Scope) -> Result<(), Failure> {
        let asked = &self.args.monitor;
        if asked.inner && !scope.inner {
            return Err("the snapshot was counted without --inner".into());
        }
        if asked
            .seed
            .is_some_and(|seed| seed.digest() != scope.seed_digest)
        {
            return Err("the snapshot was counted with another --seed".into());
        }
        Ok(self
            .scope
            .get_or_insert_with(|| scope.clone())
            .check_same(scope)?)
    }

    fn capture_options(&self, asked: Option<&Query>) -> Result<Options, String> {
        let (mut monitor, mut selection) = (self.args.monitor.clone(), self.args.selection.clone());
        if monitor.sketch.is_empty() {
            let needs_the_default = monitor.shapes_elastic() || monitor.half_life.is_some();
            let best_sketch = asked.and_then(|query| query.best_sketch);
            monitor.sketch = match (&self.scope, best_sketch) {
                (Some(_), _) => self.sketches.clone(),
                (None, Some(best)) if needs_the_default => vec![ELASTIC, PRIORITY, best],
                (None, best) => Vec::from_iter(best),
            };
        }
        let Some(scope) = &self.scope else {
            if asked.is_some_and(Query::counts_peers) {
                selection.distinct = Some(selection.pair().1);
            }
            return Options::new(&selection, &monitor);
        };
        let options = Options::new(&Default::default(), &monitor)?;
        if options.scope.seed_digest != scope.seed_digest {
            return Err("to merge captures with these snapshots, give their --seed".to_owned());
        }
        Ok(Options {
            scope: scope.clone(),
            distinct: self.distinct,
            ..options
        })
    }
}

pub(crate) fn is_standard_input(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Opens a source. On a terminal, a bar shows how much of it has been read.
pub(crate) fn open(path: &Path, read_options: ReadOptions) -> Result<Input, Failure> {
    let (reader, size): (Box<dyn Read>, _) = if is_standard_input(path) {
        (Box::new(io::stdin()), None)
    } else {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        (
            Box::new(Timed(file, read_options)),
            metadata.is_file().then_some(metadata.len()),
        )
    };
    let (bar, template) = match size {
        _ if read_options.quiet => (ProgressBar::hidden(), ""),
        Some(size) => (
            ProgressBar::new(size),
            "{wide_bar} {bytes}/{total_bytes}, {eta} left",
        ),
        None => (ProgressBar::no_length(), "{spinner} {bytes} read"),
    };
    let bar = bar.with_style(ProgressStyle::with_template(template)?);
    let bar = bar.with_finish(ProgressFinish::AndClear);
    Ok(input::decompressed(Box::new(bar.wrap_read(reader)))?)
}
