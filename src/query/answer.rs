//! An answer. Its members, under these names, are the JSON that programs rely on.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Serialize, Serializer};

use super::{Measure, units};
use crate::packet::{Field, FlowKey, KeyMask};
use crate::sketch::Estimate;
use crate::snapshot::{Header, Totals};

#[derive(Serialize)]
pub(crate) struct Answer {
    pub query: &'static str,
    pub monitor: String,
    pub hosts: BTreeSet<String>,
    /// The time covered, in RFC 3339 form. Absent where packets had no times.
    pub start: Option<String>,
    pub end: Option<String>,
    pub seconds: f64,
    #[serde(flatten)]
    pub totals: Totals,
    #[serde(flatten)]
    pub body: Body,
}

/// The part of an answer that depends on the query.
#[derive(Serialize)]
pub(crate) struct Body {
    pub bounds: Bounds,
    /// The match that applies, from the monitor and the query together.
    pub filter: String,
    #[serde(flatten)]
    pub findings: Findings,
    /// What a reader must know so as not to be misled.
    pub notes: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
pub(crate) enum Bounds {
    #[serde(rename = "certain")]
    Certain,
    #[serde(rename = "99%")]
    Likely,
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
}

#[derive(Serialize)]
pub(crate) struct Row {
    pub key: NamedKey,
    #[serde(flatten)]
    pub size: Estimate,
}

#[derive(Serialize)]
#[serde(untagged)]
pub(crate) enum Value {
    Number(u64),
    Text(String),
}

/// A key's fields as users see them, in order.
pub(crate) struct NamedKey(pub Vec<(Field, Value)>);

impl NamedKey {
    pub fn new(key: &FlowKey, mask: &KeyMask, ports: &BTreeMap<u32, String>) -> Self {
        let value = |field: Field| match field {
            Field::Src | Field::Dst => Value::Text(match mask.prefix_length(field, key) {
                Some(length) => format!("{}/{length}", key.address(field)),
                None => key.address(field).to_string(),
            }),
            Field::Port => {
                let id = key.get(field) as u32;
                Value::Text(
                    ports
                        .get(&id)
                        .cloned()
                        .unwrap_or_else(|| format!("#{id:08x}")),
                )
            }
            _ => Value::Number(key.get(field) as u64),
        };
        Self(mask.fields().map(|field| (field, value(field))).collect())
    }
}

impl Serialize for NamedKey {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_map(self.0.iter().map(|(field, value)| (field.name(), value)))
    }
}

impl Answer {
    pub fn new(query: &'static str, header: &Header, body: Body) -> Self {
        let time = |ns| (header.end_ns != 0).then(|| units::timestamp(ns));
        Self {
            query,
            monitor: header.identity.monitor.clone(),
            hosts: header.hosts.clone(),
            start: time(header.start_ns),
            end: time(header.end_ns),
            seconds: header.end_ns.saturating_sub(header.start_ns) as f64 / 1e9,
            totals: header.counts.totals(),
            body,
        }
    }

    pub fn note(&mut self, note: impl Into<String>) {
        self.body.notes.push(note.into());
    }

    pub fn render(&self, json: bool) -> String {
        if json {
            to_json(self)
        } else {
            self.to_string()
        }
    }
}

pub(super) fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("an answer is valid JSON") + "\n"
}
