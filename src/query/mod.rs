//! Snapshots to answers, and answers to a table or JSON.

mod answer;
mod bursts;
mod census;
mod changers;
mod cost;
mod csv;
mod error;
mod events;
mod export;
mod flows;
mod named_key;
mod options;
mod peaks;
mod prefixes;
mod reception;
mod recovery;
mod spreaders;
mod table;
mod tenant_names;
mod tenant_notes;
mod text;
mod time;
mod timeline;
mod top;
mod troubles;
pub(crate) mod units;
mod view;

use std::ffi::CStr;

use clap::Command;

use self::answer::{Body, DecayedTotals};
use crate::monitor::Selection;
use crate::packet::{Field, Filter, KeyMask, Point};
use crate::snapshot::kinds::{AROMA, BANDWIDTH, Input, Kind, PREFIXES};
use crate::snapshot::{Fading, Measure, Scope, Snapshot};

pub(crate) use answer::{Answer, Findings, HostAnswer, Row, to_json};
pub(crate) use cost::cost_of_compression;
pub(crate) use error::QueryError;
pub(crate) use export::{ExportedFlow, largest_flows};
pub(crate) use flows::{NONE_STANDS_OUT, stands_out};
pub(crate) use named_key::{NamedKey, Value};
pub(crate) use options::{QueryArgs, Threshold};
pub(crate) use recovery::Recovery;
pub(crate) use table::{Align, Table};
pub(crate) use time::Time;
pub(crate) use timeline::{MAX_STEPS, Timeline};
pub(crate) use troubles::{remarks_on_senders, troubles};

/// A kind of question that both `ovs-appctl` and the program answer.
pub(crate) struct Query {
    /// The name in `ovs-appctl`: the query's own, after `sketch/`.
    pub command: &'static CStr,
    pub about: &'static str,
    /// Options that show the query's use.
    pub example: &'static str,
    /// Whether it also needs the stretch of time before the one that it is about.
    pub compares: bool,
    /// Whether a half-life applies to it.
    pub decays: bool,
    /// What to count captures with, if not the default sketches.
    pub best_sketch: Option<&'static Kind>,
    /// Present if it is `top` for only the monitors at this point, with a key and a measure that
    /// suit them.
    pub at: Option<Point>,
    answer: fn(&Question<'_>) -> Result<Body, QueryError>,
}

#[derive(Clone, Copy)]
pub(crate) struct Question<'a> {
    pub snapshot: &'a Snapshot,
    /// Present if the query compares.
    pub earlier: Option<&'a Snapshot>,
    pub selection: &'a Selection,
    pub args: &'a QueryArgs,
}

pub(crate) const TOP: Query = Query {
    command: c"sketch/top",
    about: "The largest flows",
    example: "--by packets -n 20",
    compares: false,
    decays: true,
    best_sketch: None,
    at: None,
    answer: top::top,
};

pub(crate) const QUERIES: &[Query] = &[
    TOP,
    Query {
        command: c"sketch/flow",
        about: "The size of one flow",
        example: "--filter tcp,src=10.0.0.1,dst=10.0.0.2,sport=443,dport=1687",
        answer: top::one,
        ..TOP
    },
    Query {
        command: c"sketch/changers",
        about: "The flows that changed most between the last two epochs",
        example: "--last 10s --threshold 1%",
        compares: true,
        decays: false,
        answer: changers::changers,
        ..TOP
    },
    Query {
        command: c"sketch/summary",
        about: "The totals, the number of flows and their entropy",
        example: "--json",
        decays: false,
        answer: census::summary,
        ..TOP
    },
    Query {
        command: c"sketch/sizes",
        about: "How many flows have each number of packets",
        example: "--last 5s",
        decays: false,
        answer: census::sizes,
        ..TOP
    },
    Query {
        command: c"sketch/prefixes",
        about: "The networks that are large beyond what their listed parts explain",
        example: "--key src --by packets --threshold 5%",
        best_sketch: Some(PREFIXES),
        answer: prefixes::prefixes,
        ..TOP
    },
    Query {
        command: c"sketch/spreaders",
        about: "The keys with most distinct peers: victims of floods, and scanners",
        example: "--key dst --distinct src",
        decays: false,
        best_sketch: Some(AROMA),
        answer: spreaders::spreaders,
        ..TOP
    },
    Query {
        command: c"sketch/bursts",
        about: "The short stretches of time with most traffic",
        example: "--window 5ms",
        decays: false,
        best_sketch: Some(BANDWIDTH),
        answer: bursts::bursts,
        ..TOP
    },
    Query {
        command: c"sketch/drops",
        about: "The flows that a switch drops most, and why",
        example: "--key reason,port --last 10s",
        at: Some(Point::Drop),
        ..TOP
    },
    Query {
        command: c"sketch/upcalls",
        about: "Who sends a switch into its slow path most",
        example: "--key port,src --last 10s",
        at: Some(Point::Upcall),
        ..TOP
    },
];

impl Query {
    pub fn name(&self) -> &'static str {
        let command = self.command.to_str().unwrap_or_default();
        command.trim_start_matches("sketch/")
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        QUERIES.iter().find(|query| query.name() == name)
    }

    pub fn counts_peers(&self) -> bool {
        self.best_sketch == Some(AROMA)
    }

    pub fn is_top(&self) -> bool {
        self.at.is_some() || self.command == TOP.command
    }

    /// Whether roll-ups lack the detail in time that the question is about.
    pub fn needs_epochs(&self, args: &QueryArgs) -> bool {
        self.best_sketch == Some(BANDWIDTH) && bursts::whole_seconds(args).is_none()
    }

    /// Gives a `command` that has the query options this query's defaults.
    pub fn with_defaults(&self, command: Command) -> Command {
        match self.at {
            Some(_) => command.mut_arg("by", |by| by.default_value(Measure::Packets.name())),
            None => command,
        }
    }

    /// `selection` with this query's default key, if it has none.
    fn selection_for(&self, scope: &Scope, selection: &Selection) -> Result<Selection, QueryError> {
        let mut selection = selection.clone();
        match self.at {
            Some(at) if at != scope.at => {
                return Err(QueryError::bad_question(format!(
                    "{} needs a monitor with --at {}, and this one has --at {}",
                    self.name(),
                    at.name(),
                    scope.at.name()
                )));
            }
            Some(_) if selection.key.is_none() => {
                let filter = view::both_filters(scope, &selection)?;
                selection.key = Some(events::default_key(scope, &filter));
            }
            _ => {}
        }
        Ok(selection)
    }

    /// Refuses options that would otherwise seem to have had an effect.
    pub fn check(&self, args: &QueryArgs) -> Result<(), String> {
        if args.recovery == Recovery::Sensing && !cfg!(feature = "cli") {
            return Err("--recovery sensing is only in the ovs-sketch program".to_owned());
        }
        match args.window.is_some() && self.best_sketch != Some(BANDWIDTH) {
            true => Err(
                "--window is for bursts; --last chooses the time that a query is about".to_owned(),
            ),
            false => Ok(()),
        }
    }

    pub fn answer(&self, question: &Question<'_>) -> Result<Answer, QueryError> {
        let mut header = question.snapshot.header.clone();
        if let Some(earlier) = question.earlier {
            header.scope.check_same(&earlier.header.scope)?;
            header.merge(&earlier.header);
        }
        let question = &Question {
            selection: &self.selection_for(&header.scope, question.selection)?,
            ..*question
        };
        let body = (self.answer)(question)?;
        let (key, filter) = fields_asked(&header.scope, question.selection, &body);
        header.counts = header.counts.as_asked(&key, &filter);
        let mut answer = Answer::new(self.name(), &header, body);
        if !key.needs_ip() && !filter.needs_ip() && self.best_sketch != Some(BANDWIDTH) {
            reception::allow_for_unkeyed(&mut answer.body, question, &header);
        }
        answer.body.notes.extend(header.pitfalls.notes());
        if header.scope.tenants {
            answer
                .body
                .notes
                .extend(tenant_notes::notes(&header, &key, &filter));
        }
        if !header.scope.at.is_receive() {
            (answer.body.notes).extend(events::notes(&header, &key, &filter));
        }
        if answer.body.findings.rows() > options::MAX_ROWS {
            return Err(QueryError::bad_question(
                "an answer has at most 1,000,000 rows; give a smaller -n, a --threshold or a --filter",
            ));
        }
        let has_single_flows = reception::has_single_flows(&key, &filter);
        reception::allow_for(&mut answer.body, question, &header, has_single_flows);
        let sides = || question.earlier.into_iter().chain([question.snapshot]);
        if sides().any(|it| it.overflowed().is_some()) {
            answer.recovery = Some(question.args.recovery);
        }
        if let Some(lost) = header
            .counts
            .paths
            .map(|it| it.lost.packets)
            .filter(|&it| it > 0)
        {
            answer.note(format!(
                "the detail of {} is lost: they went to a daemon that stopped or could not read \
                 them. They are in the totals and the upper bounds, and in no estimate",
                units::amount(lost, Measure::Packets)
            ));
        }
        if let unfinished @ 1.. = header.counts.unfinished_epochs {
            answer.note(format!(
                "the switch never reported the end of {unfinished} of the epochs, so their fast \
                 path and unkeyed packets are missing, from the totals and bounds too"
            ));
        }
        if self.best_sketch == Some(BANDWIDTH) && header.tenants.repeated.packets > 0 {
            answer.note("in these windows, a packet between two of the hosts counts on both");
        }
        if !header.scope.has_senders()
            && sides().any(|it| it.header.runs.overlap() && it.header.fleet.edge)
        {
            answer
                .note("this sums the hosts' edge ports, so a packet counts once, where it entered");
        }
        if header.fleet.disjoint {
            answer.note("the hosts were merged with --disjoint, so a flow that is on two may pass its upper bound");
        }
        let kind =
            Kind::named(answer.body.sketch).filter(|_| sides().any(|it| it.header.may_overlap()));
        match kind {
            Some(kind) if kind.counts_once() => {
                header.counts = Default::default();
                for side in sides() {
                    side.sketch(kind)
                        .iter()
                        .for_each(|it| header.counts.merge(&side.counts_by(it)));
                }
                answer.totals = header.counts.as_asked(&key, &filter).totals();
                answer.totals.estimated = vec!["packets", "bytes", "unkeyed_packets"];
            }
            Some(kind) if !matches!(kind.input, Input::EveryKey | Input::EveryPair) => {
                answer.note(format!(
                    "the sources overlap in time, and a packet counts for each that saw it{}",
                    match kind.input {
                        Input::Times => "",
                        _ => "; with --transit, or --sketch aroma and no --half-life, it counts once",
                    }
                ))
            }
            _ => {}
        }
        Ok(answer)
    }

    /// The answer for one snapshot.
    pub fn ask(
        &self,
        snapshot: &Snapshot,
        selection: &Selection,
        args: &QueryArgs,
    ) -> Result<Answer, QueryError> {
        self.answer(&Question {
            snapshot,
            earlier: None,
            selection,
            args,
        })
    }

    /// The answer for traffic that has decayed.
    pub fn answer_decayed(
        &self,
        fading: &Fading,
        selection: &Selection,
        args: &QueryArgs,
    ) -> Result<Answer, String> {
        let snapshot = &fading.snapshot();
        let selection = &self.selection_for(&snapshot.header.scope, selection)?;
        let mut answer = self.ask(snapshot, selection, args)?;
        let (key, filter) = fields_asked(&snapshot.header.scope, selection, &answer.body);
        answer.totals = fading.header.counts.as_asked(&key, &filter).totals();
        answer.decayed = Some(DecayedTotals {
            half_life_seconds: fading.half_life_ns as f64 / 1e9,
            seconds: fading.seconds(),
            total: snapshot.header.counts.total,
        });
        if fading.longest_epoch_ns / 2 > fading.half_life_ns {
            answer.note("an epoch was longer than --half-life, and its packets all decay alike; a shorter --epoch avoids that");
        }
        Ok(answer)
    }
}

/// The fields that tell a question's rows or flows apart, and its whole filter.
fn fields_asked(scope: &Scope, selection: &Selection, body: &Body) -> (KeyMask, Filter) {
    let filter = view::both_filters(scope, selection).unwrap_or_default();
    let key = view::narrow(scope, selection).map_or(scope.key, |asked| asked.0);
    let key = match &body.findings {
        Findings::Flows { other: None, .. } => KeyMask::default(),
        Findings::Prefixes { .. } => KeyMask::of(Field::Src),
        Findings::Spreaders { peers, .. } => key.union(&peers.parse().unwrap_or_default()),
        _ => key,
    };
    (key, filter)
}
