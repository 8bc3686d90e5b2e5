//! Which keys meet a rule's condition in an epoch, by the bound that is least in its favour.

use serde::Serialize;

use super::rules::{Condition, Rule};
use crate::monitor::Selection;
use crate::query::{Findings, NamedKey, Query, QueryArgs, Question, Row, TOP, Threshold};
use crate::sketch::Estimate;
use crate::snapshot::{Measure, Snapshot};

/// One more than can be followed, so that an excess shows.
const MAX_KEYS: usize = super::MAX_ALERTS + 1;
const EVIDENCE: usize = 5;
/// The entropy of fewer packets says nothing.
const MIN_PACKETS: u64 = 100;

#[derive(Clone, Copy, Serialize)]
pub(super) struct Reading {
    #[serde(flatten)]
    value: Estimate<f64>,
    threshold: f64,
    unit: &'static str,
}

impl Reading {
    fn rate(size: Estimate<f64>, seconds: f64, (by, least): (Measure, f64)) -> Self {
        let (scale, unit) = if by == Measure::Bytes {
            (8.0, "bit/s")
        } else {
            (1.0, "pps")
        };
        Self {
            value: size.map(|it| scale * it / seconds),
            threshold: scale * least,
            unit,
        }
    }
}

/// A burst in a short part of an epoch is no rate.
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
    /// `None` if this epoch cannot tell.
    pub fn met(
        &self,
        epoch: &Snapshot,
        earlier: Option<&Snapshot>,
    ) -> Result<Option<Vec<(NamedKey, Reading)>>, String> {
        let seconds = seconds(epoch);
        let ask = |name, by, (least, rows): (f64, usize), earlier| {
            let args = QueryArgs {
                by,
                rows: Some(rows),
                threshold: Some(Threshold::Amount(least as u64)),
                ..QueryArgs::default()
            };
            let question = Question {
                snapshot: epoch,
                earlier,
                selection: &self.selection,
                args: &args,
            };
            Query::named(name)
                .ok_or(name)?
                .answer(&question)
                .map(|it| it.body.findings)
                .map_err(String::from)
        };
        let findings = match self.condition {
            Condition::Rate(by, least) => ask("top", by, (least * seconds, MAX_KEYS), None)?,
            Condition::TotalRate(by, _) => ask("top", by, (0.0, 0), None)?,
            Condition::Change(by, least) => match earlier.filter(|it| are_alike(it, epoch)) {
                None => return Ok(None),
                earlier => ask("changers", by, (least * seconds, MAX_KEYS), earlier)?,
            },
            Condition::Peers(least) => ask(
                "spreaders",
                Measure::Packets,
                (least as f64, MAX_KEYS),
                None,
            )?,
            _ => match ask("top", Measure::Packets, (0.0, 0), None) {
                Ok(Findings::Flows {
                    other: Some(all), ..
                }) if all.estimate < MIN_PACKETS => return Ok(Some(Vec::new())),
                Err(_) if epoch.header.counts.total.packets < MIN_PACKETS => {
                    return Ok(Some(Vec::new()));
                }
                _ => ask("summary", Measure::Packets, (0.0, 0), None)?,
            },
        };
        let float = |size: Estimate| size.map(|it| it as f64);
        let mut readings = match (findings, self.condition) {
            (Findings::Flows { rows, .. }, Condition::Rate(by, least)) => (rows
                .into_iter()
                .map(|it| (it.key, Reading::rate(float(it.size), seconds, (by, least)))))
            .collect(),
            (
                Findings::Flows {
                    other: Some(all), ..
                },
                Condition::TotalRate(by, least),
            ) => {
                vec![(
                    NamedKey::default(),
                    Reading::rate(float(all), seconds, (by, least)),
                )]
            }
            (Findings::Changes { rows, .. }, Condition::Change(by, least)) => (rows.into_iter())
                .map(|it| {
                    (
                        it.key,
                        Reading::rate(it.change.map(|it| it as f64), seconds, (by, least)),
                    )
                })
                .collect(),
            (Findings::Spreaders { rows, .. }, Condition::Peers(least)) => {
                let reading = |size| Reading {
                    value: float(size),
                    threshold: least as f64,
                    unit: "peers",
                };
                rows.into_iter()
                    .map(|it| (it.key, reading(it.size)))
                    .collect()
            }
            (Findings::Summary { census, .. }, _) if census.distinct.upper == 0 => Vec::new(),
            (
                Findings::Summary { entropy_bits, .. },
                Condition::EntropyBelow(threshold) | Condition::EntropyAbove(threshold),
            ) => {
                let value =
                    entropy_bits.ok_or("entropy needs --sketch elastic, univmon or aroma")?;
                vec![(
                    NamedKey::default(),
                    Reading {
                        value,
                        threshold,
                        unit: "bits",
                    },
                )]
            }
            _ => Vec::new(),
        };
        readings.retain(
            |(
                _,
                Reading {
                    value, threshold, ..
                },
            )| match self.condition {
                Condition::EntropyBelow(_) => value.upper < *threshold,
                Condition::Change(..) => value.lower.max(-value.upper) >= *threshold,
                _ => value.lower >= *threshold,
            },
        );
        Ok(Some(readings))
    }

    /// The largest of the monitor's flows that make up `key`, if it can tell.
    pub fn evidence(&self, epoch: &Snapshot, key: &NamedKey) -> (Measure, Vec<Row>) {
        let by = match self.condition {
            Condition::Rate(by, _) | Condition::TotalRate(by, _) | Condition::Change(by, _) => by,
            _ => Measure::Packets,
        };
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
                rows: Some(EVIDENCE),
                ..QueryArgs::default()
            };
            match TOP.ask(epoch, &selection, &args).ok()?.body.findings {
                Findings::Flows { rows, .. } => Some(rows),
                _ => None,
            }
        };
        (by, rows().unwrap_or_default())
    }
}
