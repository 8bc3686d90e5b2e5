//! Which keys meet a rule's condition in an epoch, by the bound that is least in its favour.

use serde::Serialize;

use super::rules::{Condition, Rate, Rule};
use crate::monitor::Selection;
use crate::query::{
    Findings, NONE_STANDS_OUT, NamedKey, Query, QueryArgs, Question, Row, TOP, Threshold,
    stands_out,
};
use crate::sketch::Estimate;
use crate::snapshot::{Measure, Snapshot};

/// One more than a rule can have alerts for, so that an excess shows.
const MAX_KEYS: usize = super::MAX_ALERTS + 1;
const EVIDENCE_ROWS: usize = 5;
/// The entropy of fewer packets says nothing.
const MIN_PACKETS: u64 = 100;

#[derive(Clone, Copy, Serialize)]
pub(super) struct Measurement {
    #[serde(flatten)]
    value: Estimate<f64>,
    threshold: f64,
    unit: &'static str,
}

impl Measurement {
    /// The rate of `size` in so many seconds, in the unit of the rule's `threshold`.
    fn rate(size: Estimate<f64>, seconds: f64, threshold: Rate) -> Self {
        let (scale, unit) = match threshold.by {
            Measure::Bytes => (8.0, "bit/s"),
            Measure::Packets => (1.0, "pps"),
        };
        Self {
            value: size.map(|amount| scale * amount / seconds),
            threshold: scale * threshold.per_second,
            unit,
        }
    }
}

type Measurements = Vec<(NamedKey, Measurement)>;

// Each match on a condition names every variant, so that a new one does not compile until it is
// handled.
impl Condition {
    fn is_met_by(
        self,
        Measurement {
            value, threshold, ..
        }: &Measurement,
    ) -> bool {
        match self {
            Self::Rate(_) | Self::TotalRate(_) | Self::Peers(_) | Self::EntropyAbove(_) => {
                value.lower >= *threshold
            }
            Self::Change(_) => value.lower.max(-value.upper) >= *threshold,
            Self::EntropyBelow(_) => value.upper < *threshold,
        }
    }

    /// What the flows in an event are measured by.
    fn measure(self) -> Measure {
        match self {
            Self::Rate(rate) | Self::TotalRate(rate) | Self::Change(rate) => rate.by,
            Self::Peers(_) | Self::EntropyBelow(_) | Self::EntropyAbove(_) => Measure::Packets,
        }
    }

    pub fn needs_earlier_epoch(self) -> bool {
        match self {
            Self::Change(_) => true,
            Self::Rate(_)
            | Self::TotalRate(_)
            | Self::Peers(_)
            | Self::EntropyBelow(_)
            | Self::EntropyAbove(_) => false,
        }
    }
}

/// One epoch, under a rule's key and filter.
struct RuleInput<'a> {
    epoch: &'a Snapshot,
    earlier: Option<&'a Snapshot>,
    selection: &'a Selection,
}

fn as_float(size: Estimate) -> Estimate<f64> {
    size.map(|amount| amount as f64)
}

fn unexpected_findings<T>() -> Result<T, String> {
    Err("internal error: a query gave the findings of another".to_owned())
}

impl RuleInput<'_> {
    /// With `least`, it asks for the rows of at least that amount. Without, it asks for no rows.
    fn ask(&self, name: &str, by: Measure, least: Option<f64>) -> Result<Findings, String> {
        let query = Query::named(name).ok_or(name)?;
        let args = QueryArgs {
            by,
            rows: Some(least.map_or(0, |_| MAX_KEYS)),
            threshold: Some(Threshold::Amount(least.unwrap_or(0.0) as u64)),
            any_entropy: true,
            ..QueryArgs::default()
        };
        let answer = query.answer(&Question {
            snapshot: self.epoch,
            earlier: self.earlier.filter(|_| query.compares),
            selection: self.selection,
            args: &args,
        })?;
        Ok(answer.body.findings)
    }

    /// All that matches the filter.
    fn total(&self, by: Measure) -> Result<Estimate, String> {
        match self.ask("top", by, None)? {
            Findings::Flows {
                other: Some(all), ..
            } => Ok(all),
            _ => unexpected_findings(),
        }
    }

    fn total_rate(&self, threshold: Rate) -> Result<Measurements, String> {
        let total = as_float(self.total(threshold.by)?);
        Ok(vec![(
            NamedKey::default(),
            Measurement::rate(total, seconds(self.epoch), threshold),
        )])
    }

    fn rates(&self, threshold: Rate) -> Result<Measurements, String> {
        let seconds = seconds(self.epoch);
        let least = Some(threshold.per_second * seconds);
        let Findings::Flows { rows, .. } = self.ask("top", threshold.by, least)? else {
            return unexpected_findings();
        };
        let measurement = |size| Measurement::rate(as_float(size), seconds, threshold);
        Ok(rows
            .into_iter()
            .map(|row| (row.key, measurement(row.size)))
            .collect())
    }

    fn changes(&self, threshold: Rate) -> Result<Measurements, String> {
        let seconds = seconds(self.epoch);
        let least = Some(threshold.per_second * seconds);
        let Findings::Changes { rows, .. } = self.ask("changers", threshold.by, least)? else {
            return unexpected_findings();
        };
        let measurement = |change: Estimate<i128>| {
            Measurement::rate(change.map(|amount| amount as f64), seconds, threshold)
        };
        Ok(rows
            .into_iter()
            .map(|row| (row.key, measurement(row.change)))
            .collect())
    }

    fn peers(&self, threshold: f64) -> Result<Measurements, String> {
        let findings = self.ask("spreaders", Measure::Packets, Some(threshold))?;
        let Findings::Spreaders { rows, .. } = findings else {
            return unexpected_findings();
        };
        let measurement = |size| Measurement {
            value: as_float(size),
            threshold,
            unit: "peers",
        };
        Ok(rows
            .into_iter()
            .map(|row| (row.key, measurement(row.size)))
            .collect())
    }

    fn entropy(&self, threshold: f64) -> Result<Measurements, String> {
        let all_packets = self.epoch.header.counts.total.packets;
        let matching = self.total(Measure::Packets);
        if matching.map_or(all_packets, |total| total.estimate) < MIN_PACKETS {
            return Ok(Vec::new());
        }
        let Findings::Summary {
            census,
            entropy_bits,
            ..
        } = self.ask("summary", Measure::Packets, None)?
        else {
            return unexpected_findings();
        };
        if census.distinct.upper == 0 {
            return Ok(Vec::new());
        }
        let value = entropy_bits.ok_or("entropy needs --sketch elastic, univmon or aroma")?;
        Ok(vec![(
            NamedKey::default(),
            Measurement {
                value,
                threshold,
                unit: "bits",
            },
        )])
    }
}

/// The time that rates are over. It is at least a whole epoch, so that a burst in a short part of
/// one does not pass for a high rate.
fn seconds(epoch: &Snapshot) -> f64 {
    epoch
        .header
        .seconds()
        .max(epoch.header.epoch_ns().unwrap_or(1) as f64 / 1e9)
}

/// Whether two epochs are neighbours of about one length, which alone can be compared.
fn are_alike(earlier: &Snapshot, epoch: &Snapshot) -> bool {
    let (a, b) = (&earlier.header, &epoch.header);
    a.identity.epoch.wrapping_add(1) == b.identity.epoch
        && a.variant() == b.variant()
        && a.fleet.missing == b.fleet.missing
        && (a.seconds() - b.seconds()).abs() < seconds(epoch) / 10.0
}

impl Rule {
    /// The keys that meet the condition, or `None` if this epoch cannot tell.
    pub fn met(
        &self,
        epoch: &Snapshot,
        earlier: Option<&Snapshot>,
    ) -> Result<Option<Measurements>, String> {
        let input = RuleInput {
            epoch,
            earlier: earlier.filter(|earlier| are_alike(earlier, epoch)),
            selection: &self.selection,
        };
        if self.condition.needs_earlier_epoch() && input.earlier.is_none() {
            return Ok(None);
        }
        let mut measurements = match self.condition {
            Condition::Rate(threshold) => input.rates(threshold),
            Condition::TotalRate(threshold) => input.total_rate(threshold),
            Condition::Change(threshold) => input.changes(threshold),
            Condition::Peers(threshold) => input.peers(threshold as f64),
            Condition::EntropyBelow(bits) | Condition::EntropyAbove(bits) => input.entropy(bits),
        }?;
        measurements.retain(|(_, measurement)| self.condition.is_met_by(measurement));
        Ok(Some(measurements))
    }

    /// The largest of the monitor's flows that make up `key`, if the monitor can tell.
    pub fn evidence(&self, epoch: &Snapshot, key: &NamedKey) -> Evidence {
        let by = self.condition.measure();
        let rows = || {
            let filter = self
                .selection
                .filter
                .clone()
                .unwrap_or_default()
                .and(&key.to_string().parse().ok()?)
                .ok();
            let selection = Selection {
                filter: Some(filter?),
                ..Selection::default()
            };
            let args = QueryArgs {
                by,
                rows: Some(EVIDENCE_ROWS),
                ..QueryArgs::default()
            };
            match TOP.ask(epoch, &selection, &args).ok()?.body.findings {
                Findings::Flows { rows, other, .. } => Some((rows, other)),
                _ => None,
            }
        };
        let (flows, other) = rows().unwrap_or_default();
        let whole: Estimate = flows.iter().map(|row| row.size).chain(other).sum();
        let is_flat = (flows.first()).is_some_and(|row| !stands_out(row.size, whole.estimate));
        let note = is_flat.then_some(NONE_STANDS_OUT);
        Evidence { by, flows, note }
    }
}

/// The flows behind an event.
#[derive(Default, Serialize)]
pub(super) struct Evidence {
    by: Measure,
    flows: Vec<Row>,
    #[serde(skip_serializing_if = "Option::is_none")]
    note: Option<&'static str>,
}
