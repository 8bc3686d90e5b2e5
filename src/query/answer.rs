//! An answer. Its members, under these names, are the JSON that programs rely on.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Serialize, Serializer};

use super::named_key::NamedKey;
use super::peaks::Slot;
use super::{QueryArgs, Recovery, Time, peaks};
use crate::packet::Point;
use crate::sketch::{Estimate, Traffic};
use crate::snapshot::{Header, Measure, Reasons, Snapshot, Totals};

#[derive(Serialize)]
pub(crate) struct Answer {
    pub query: &'static str,
    pub monitor: String,
    #[serde(skip_serializing_if = "Point::is_receive")]
    pub at: Point,
    pub hosts: BTreeSet<String>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub agents: BTreeSet<String>,
    /// The hosts whose traffic is wholly or partly lacking, each with the cause.
    #[serde(serialize_with = "hosts_and_causes")]
    pub missing_hosts: BTreeMap<String, String>,
    #[serde(flatten)]
    pub time: Time,
    #[serde(flatten)]
    pub totals: Totals,
    /// Of a monitor of drops.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reasons: Option<Reasons>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decayed: Option<DecayedTotals>,
    /// Present if the sketch lacks any packets.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recovery: Option<Recovery>,
    #[serde(flatten)]
    pub body: Body,
    /// With `--per-host`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub per_host: Vec<HostAnswer>,
    /// With `--timeline`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeline: Option<Vec<Step>>,
    /// With `--timeline`: all traffic, whatever the filter.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub total_timeline: Option<Vec<Slot>>,
}

/// The rows of `top` in a part of its time.
#[derive(Serialize)]
pub(crate) struct Step {
    #[serde(flatten)]
    pub time: Time,
    /// The time without snapshots since the step before.
    pub gap_seconds: f64,
    pub rows: Vec<Estimate>,
    pub other: Estimate,
}

#[derive(Serialize)]
pub(crate) struct HostAnswer {
    pub host: String,
    #[serde(flatten)]
    pub answer: Answer,
}

fn hosts_and_causes<S: Serializer>(
    hosts: &BTreeMap<String, String>,
    to: S,
) -> Result<S::Ok, S::Error> {
    let entry = |(host, cause)| serde_json::json!({ "host": host, "cause": cause });
    to.collect_seq(hosts.iter().map(entry))
}

/// With a half-life: the time and the totals, decayed as the rows are.
#[derive(Serialize)]
pub(crate) struct DecayedTotals {
    pub half_life_seconds: f64,
    pub seconds: f64,
    #[serde(flatten)]
    pub total: Traffic,
}

/// The part of an answer that depends on the query.
#[derive(Serialize)]
pub(crate) struct Body {
    /// The sketch that answered.
    pub sketch: &'static str,
    pub counted: Counted,
    pub bounds: Bounds,
    /// The match that applies, from the monitor and the query together.
    pub filter: String,
    #[serde(flatten)]
    pub findings: Findings,
    /// What a reader must know so as not to be misled.
    pub notes: Vec<String>,
    /// Whether the rows are totals, which have all that the sketches lack.
    #[serde(skip)]
    pub is_from_totals: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
pub(crate) enum Bounds {
    #[serde(rename = "certain")]
    Certain,
    #[serde(rename = "99%")]
    Likely,
}

impl From<bool> for Bounds {
    fn from(certain: bool) -> Self {
        if certain { Self::Certain } else { Self::Likely }
    }
}

/// What the sketch that answered made of the packets.
#[derive(Clone, Copy)]
pub(crate) struct Counted {
    pub sampled: bool,
    pub heavy_only: bool,
}

impl Counted {
    pub fn new(sampled: bool, heavy_only: bool) -> Self {
        Self {
            sampled,
            heavy_only,
        }
    }

    pub fn and(self, other: Self) -> Self {
        Self::new(
            self.sampled || other.sampled,
            self.heavy_only || other.heavy_only,
        )
    }
}

impl Serialize for Counted {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(match (self.sampled, self.heavy_only) {
            (false, false) => "every packet",
            (true, false) => "sampled",
            (false, true) => "heavy-only",
            (true, true) => "sampled, heavy-only",
        })
    }
}

#[derive(Serialize)]
#[serde(untagged)]
pub(crate) enum Findings {
    Flows {
        by: Measure,
        rows: Vec<Row>,
        /// All that matches the filter and is in no row.
        #[serde(skip_serializing_if = "Option::is_none")]
        other: Option<Estimate>,
    },
    Changes {
        by: Measure,
        rows: Vec<Change>,
        /// The sum of every flow's change, up or down.
        total_change: Estimate,
        before: ComparedPeriod,
        after: ComparedPeriod,
    },
    Summary {
        #[serde(flatten)]
        census: Census,
        entropy_bits: Option<Estimate<f64>>,
        #[serde(skip_serializing_if = "Option::is_none")]
        distinct_packets: Option<Estimate>,
    },
    Sizes {
        #[serde(flatten)]
        census: Census,
        sizes: Vec<SizeClass>,
    },
    Prefixes {
        by: Measure,
        /// The least that a row has.
        threshold: u64,
        rows: Vec<Prefix>,
        other: Estimate,
    },
    Spreaders {
        /// The fields whose distinct values are counted.
        peers: String,
        rows: Vec<Row>,
        /// The sum over all keys.
        pairs: Estimate,
    },
    Bursts {
        by: Measure,
        window_seconds: f64,
        /// The traffic of an average window.
        mean: f64,
        rows: Vec<Burst>,
    },
}

impl Findings {
    pub fn rows(&self) -> usize {
        match self {
            Self::Flows { rows, .. } | Self::Spreaders { rows, .. } => rows.len(),
            Self::Changes { rows, .. } => rows.len(),
            Self::Prefixes { rows, .. } => rows.len(),
            Self::Bursts { rows, .. } => rows.len(),
            Self::Summary { .. } | Self::Sizes { .. } => 0,
        }
    }
}

#[derive(Serialize)]
pub(crate) struct Burst {
    pub start: String,
    #[serde(flatten)]
    pub size: Estimate,
}

#[derive(Serialize)]
pub(crate) struct Change {
    pub key: NamedKey,
    #[serde(flatten)]
    pub change: Estimate<i128>,
    pub before: Estimate,
    pub after: Estimate,
}

/// One of two stretches of time that are compared.
#[derive(Serialize)]
pub(crate) struct ComparedPeriod {
    #[serde(flatten)]
    pub time: Time,
    #[serde(flatten)]
    pub total: Traffic,
}

impl ComparedPeriod {
    pub fn of(header: &Header, total: Traffic) -> Self {
        Self {
            time: Time::of(header),
            total,
        }
    }
}

#[derive(Serialize)]
pub(crate) struct Census {
    pub distinct: Estimate,
    /// Whether there are too many flows for the sketch to count them well.
    pub saturated: bool,
    /// Whether heavy-only insertion left out small flows.
    pub incomplete: bool,
}

#[derive(Serialize)]
pub(crate) struct SizeClass {
    pub size: u64,
    pub flows: u64,
}

#[derive(Serialize)]
pub(crate) struct Prefix {
    pub key: NamedKey,
    /// Without the parts of the network that have rows of their own.
    #[serde(flatten)]
    pub size: Estimate,
    pub total: Estimate,
}

#[derive(Serialize)]
pub(crate) struct Row {
    pub key: NamedKey,
    #[serde(flatten)]
    pub size: Estimate,
}

impl Answer {
    pub fn new(query: &'static str, header: &Header, body: Body) -> Self {
        Self {
            query,
            monitor: header.identity.monitor.clone(),
            at: header.scope.at,
            reasons: (header.scope.at == Point::Drop).then(|| header.reasons.clone()),
            hosts: header.hosts.clone(),
            agents: header.fleet.agents.clone(),
            missing_hosts: header.fleet.missing.clone(),
            time: Time::of(header),
            totals: header.counts.totals(),
            decayed: None,
            recovery: None,
            body,
            per_host: Vec::new(),
            timeline: None,
            total_timeline: None,
        }
    }

    pub fn note(&mut self, note: impl Into<String>) {
        self.body.notes.push(note.into());
    }

    /// Adds the snapshot's totals of the seconds that overlap `time_ns`.
    pub fn add_total_timeline(&mut self, snapshot: &Snapshot, time_ns: Range<u64>) {
        self.total_timeline = snapshot
            .seconds
            .as_ref()
            .map(|it| peaks::slots(it, time_ns));
        if snapshot.header.tenants.repeated.packets > 0 {
            self.note("in the totals over time, a packet between two of the hosts counts on both");
        }
    }

    pub fn render(&self, args: &QueryArgs) -> String {
        match (args.json, args.csv) {
            (true, _) => to_json(self),
            (_, true) => self.to_csv(),
            _ => self.to_string(),
        }
    }
}

pub(crate) fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("an answer is valid JSON") + "\n"
}
