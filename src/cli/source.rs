//! Turns every source into snapshots, whatever it holds.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::error::Error;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::input::{self, Input};
use super::{SourceArgs, capture, complain, count, live, service, store};
use crate::monitor::Options;
use crate::packet::KeyMask;
use crate::query::{Query, QueryArgs};
use crate::snapshot::kinds::{ELASTIC, Kind, PRIORITY};
use crate::snapshot::{FormatError, Identity, MAGIC, Scope, Snapshot};

type Failure = Box<dyn Error>;

/// Calls `each` with the snapshots of all sources. Returns the warnings, which it has printed.
///
/// Snapshot files come first, because captures must then be counted to match them. Captures
/// alone are counted with the sketch that `asked` needs, if the user chose none.
pub(super) fn read_all(
    args: &SourceArgs,
    query: &QueryArgs,
    asked: Option<&Query>,
    mut each: impl FnMut(Snapshot) -> Result<(), String>,
) -> Result<Vec<String>, String> {
    args.period.check()?;
    let (found, sticks_out) = (Cell::new(false), Cell::new(false));
    let each = |mut snapshot: Snapshot| {
        let (start_ns, end_ns) = (snapshot.header.start_ns, snapshot.header.end_ns);
        if !args.period.overlaps(start_ns, end_ns) {
            return Ok(());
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
    };
    let mut warnings = Vec::new();
    let mut report = |path: &Path, outcome: Result<Vec<String>, Failure>| {
        let name = if is_standard_input(path) {
            "standard input".into()
        } else {
            path.to_string_lossy()
        };
        for warning in outcome.map_err(|error| format!("{name}: {error}"))? {
            warnings.push(format!("{name}: {warning}"));
            complain("warning", &warnings[warnings.len() - 1]);
        }
        Ok::<(), String>(())
    };

    let interface = args.live.interface.as_deref();
    let first = interface.map_or_else(|| &*args.sources[0], Path::new);
    let mut captures = Vec::new();
    for path in &args.sources {
        if path.is_dir() {
            report(path, reader.store(path, (asked, query)))?;
            continue;
        }
        let outcome = open(path).and_then(|input| match input.head() {
            head if capture::is_capture(head) => {
                // A file is opened again later, so that any number can be given. A pipe cannot be.
                let reopens = !is_standard_input(path) && path.is_file();
                captures.push((path, (!reopens).then_some(input)));
                Ok(Vec::new())
            }
            head if head == MAGIC => reader.snapshots(input, query.monitor.as_deref()),
            [] => Err("it is empty, so not a capture or a snapshot".into()),
            _ => Err("not a capture (pcap or pcapng) or a snapshot".into()),
        });
        report(path, outcome)?;
    }

    if captures.is_empty() && interface.is_none() && args.monitor.shapes_counting() {
        let ignored = "--mode, --memory, --epoch, --heavy-only and --heavy-part apply to captures, and change no snapshot";
        report(first, Ok(vec![ignored.to_owned()]))?;
    }
    if args.monitor.has_budget() {
        let ignored = "--budget limits a switch's threads, and changes nothing here";
        report(first, Ok(vec![ignored.to_owned()]))?;
    }
    if !captures.is_empty() || interface.is_some() {
        let options = reader.capture_options(asked)?;
        let in_epochs = args
            .monitor
            .epoch
            .or(query.last)
            .or(args.monitor.half_life)
            .is_some()
            || args.period.is_given();
        let name = query.monitor.as_deref().unwrap_or("capture");
        let run = |number| count::Run {
            options: &options,
            name,
            number,
            in_epochs,
        };
        for (number, (path, input)) in (0..).zip(captures) {
            let outcome = (input.map_or_else(|| open(path), Ok))
                .and_then(|input| count::count(input, &run(number), &mut reader.each));
            report(path, outcome)?;
        }
        if let Some(interface) = interface {
            let (what, stopping) = ((interface, args.live.duration), service::stopping()?);
            report(
                first,
                live::count(what, &stopping, &run(0), &mut reader.each),
            )?;
        }
    }
    if args.period.is_given() && !found.get() {
        return Err("no epoch lies between --since and --until".to_owned());
    }
    if sticks_out.get() {
        let note = "epochs cannot be split, so this reaches beyond --since or --until";
        report(first, Ok(vec![note.to_owned()]))?;
    }
    Ok(warnings)
}

struct Reader<'a, F> {
    args: &'a SourceArgs,
    each: F,
    /// That of the snapshots so far, and the sketches and `--distinct` of the last one.
    scope: Option<Scope>,
    sketches: Vec<&'static Kind>,
    distinct: Option<KeyMask>,
    seen: BTreeSet<Identity>,
}

impl<F: FnMut(Snapshot) -> Result<(), String>> Reader<'_, F> {
    /// A file that cannot be read costs only its own epoch.
    fn store(
        &mut self,
        path: &Path,
        query: (Option<&Query>, &QueryArgs),
    ) -> Result<Vec<String>, Failure> {
        let selected = store::select(path, query, &self.args.period)?;
        let (mut warnings, before) = (Vec::new(), self.seen.len());
        for (at, file) in selected.files.iter().enumerate() {
            let name = file.file_name().unwrap_or_default().display();
            let input = File::open(file).and_then(|it| input::decompressed(Box::new(it)));
            let outcome = input
                .map_err(Failure::from)
                .and_then(|input| match input.head() {
                    [] => Err(FormatError::CutShort.into()),
                    _ => self.snapshots(input, query.1.monitor.as_deref()),
                });
            match outcome {
                Ok(more) => warnings.extend(more.iter().map(|it| format!("{name}: {it}"))),
                Err(error) if error.is::<io::Error>() || error.is::<FormatError>() => {
                    warnings.push(format!("{name} is left out: {error}"));
                }
                Err(_) if selected.spare.contains(&at) => {}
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
                Err(format!("the directory has no snapshot that can be read: {first}").into())
            }
            _ => Ok([selected.warnings, warnings].concat()),
        }
    }

    fn snapshots(&mut self, mut input: Input, only: Option<&str>) -> Result<Vec<String>, Failure> {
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
            let header = &snapshot.header;
            if only.is_some_and(|name| name != header.identity.monitor)
                || !self.args.period.overlaps(header.start_ns, header.end_ns)
            {
                continue;
            }
            self.check(&header.scope)?;
            if !self.seen.insert(header.identity.clone()) {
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

fn is_standard_input(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Opens a source. On a terminal, a bar shows how much of it has been read.
pub(super) fn open(path: &Path) -> Result<Input, Failure> {
    let (reader, size): (Box<dyn Read>, _) = if is_standard_input(path) {
        (Box::new(io::stdin()), None)
    } else {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        (Box::new(file), metadata.is_file().then_some(metadata.len()))
    };
    let (bar, template) = match size {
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
