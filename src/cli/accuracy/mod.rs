//! `accuracy`: every sketch and query against exact counts, at equal memory.

mod exact;
mod models;
mod monitors;
mod recovery;
mod report;
mod trace;

use std::path::PathBuf;

use clap::Args;
use indicatif::{ProgressBar, ProgressIterator};

use self::exact::Exact;
use self::report::AccuracyReport;
use self::trace::{Trace, Workload};
use crate::monitor::{Options, Selection, parse_memory, sketch_names};
use crate::packet::Field;
use crate::snapshot::Measure;
use crate::snapshot::kinds::{KINDS, Kind, SKETCHVISOR};
use crate::sys::complain;

#[derive(Args)]
pub(super) struct AccuracyArgs {
    /// A capture, or - for standard input. It is held in memory, at about 24 bytes a packet and
    /// 200 a flow [default: generated traffic]
    #[arg(value_name = "CAPTURE")]
    capture: Option<PathBuf>,

    /// The traffic to generate [default: backbone; with --overflow, host]
    #[arg(long, value_enum, conflicts_with = "capture")]
    workload: Option<Workload>,

    /// Compare the ways of recovery instead, with these percentages of the packets on the fast
    /// path, and each sketch at its default size
    #[arg(long, value_name = "PERCENTS", value_parser = recovery::parse_percent, value_delimiter = ',')]
    #[arg(conflicts_with_all = ["memory", "distinct"])]
    overflow: Vec<u32>,

    /// With --overflow: deal the sources to this many hosts, some more overloaded than others, and merge them
    #[arg(
        long,
        value_name = "NUMBER",
        default_value_t = 1,
        requires = "overflow"
    )]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1024))]
    hosts: u32,

    #[command(flatten)]
    selection: Selection,

    /// Key the packet inside a tunnel
    #[arg(long)]
    inner: bool,

    /// The sizes to give every sketch
    #[arg(long, value_name = "SIZES", value_parser = parse_memory, value_delimiter = ',')]
    #[arg(default_value = "600KB,4MiB")]
    memory: Vec<usize>,

    /// The sketches to try [default: with --overflow SketchVisor's, and otherwise the rest]
    #[arg(long, value_name = "LIST", value_parser = sketch_names(), value_delimiter = ',')]
    sketch: Vec<&'static Kind>,

    /// What to measure
    #[arg(long, value_enum, default_value = "packets")]
    by: Measure,

    /// Decides the hash, the sampling and the generated traffic
    #[arg(long, value_name = "NUMBER", default_value_t = 0)]
    seed: u64,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &AccuracyArgs) -> Result<String, String> {
    let options = |words: &str| {
        Options::with_selection(
            &args.selection,
            &format!(
                "{words} --seed {}{}",
                args.seed,
                if args.inner { " --inner" } else { "" }
            ),
        )
    };
    let scope = options("")?.scope;
    let fields = scope
        .key
        .union(&args.selection.distinct.unwrap_or_default());
    let is_used = |&field: &Field| fields.has(field) || scope.filter.uses(field);
    if let Some(field) = Field::NAMED
        .into_iter()
        .filter(is_used)
        .find(|it| it.slot().is_some())
    {
        return Err(format!("accuracy cannot use the field {}", field.name()));
    }
    let trace = match &args.capture {
        Some(path) => {
            let named = |text: &dyn std::fmt::Display| format!("{}: {text}", path.display());
            let (trace, warnings) = Trace::read(path, &scope).map_err(|error| named(&error))?;
            (warnings.iter()).for_each(|warning| complain("warning", &named(warning)));
            trace
        }
        None => {
            let default = if args.overflow.is_empty() {
                Workload::Backbone
            } else {
                Workload::Host
            };
            Trace::generate(args.workload.unwrap_or(default), &scope, args.seed)
        }
    };
    if !args.overflow.is_empty() {
        let kinds = if args.sketch.is_empty() {
            SKETCHVISOR
        } else {
            &args.sketch
        };
        return recovery::report(args, kinds, &trace, &options);
    }
    let exact = Exact::new(&trace, scope.key, args.by);

    let is_default = |kind: &&Kind| !SKETCHVISOR.contains(kind) || kind.name == "univmon";
    let default: Vec<_> = KINDS.iter().copied().filter(is_default).collect();
    let kinds = if args.sketch.is_empty() {
        &default
    } else {
        &args.sketch
    };
    let candidates = (args.memory.iter()).flat_map(|&memory| monitors::candidates(kinds, memory));
    let candidates: Vec<_> = candidates.collect();
    let bar = ProgressBar::new(candidates.len() as u64);
    let mut report = AccuracyReport::new(&trace, &exact);
    for (memory, words) in candidates.into_iter().progress_with(bar.clone()) {
        match options(&format!("{words} --memory {memory}")) {
            Ok(options) => report
                .monitors
                .push(monitors::score(words, &options, &trace, &exact)?),
            Err(error) => {
                bar.suspend(|| complain("warning", &format!("{words} is left out: {error}")))
            }
        }
    }
    bar.finish_and_clear();
    for &memory in args.memory.iter().filter(|_| args.sketch.is_empty()) {
        report
            .models
            .extend(models::scores(&trace, memory, args.seed)?);
    }
    Ok(report.render(args.json))
}
