//! The time that an answer, or a part of one, is about.

use serde::Serialize;

use super::units;
use crate::snapshot::Header;

/// The time covered, in RFC 3339 form. Absent where packets had no times.
#[derive(Serialize)]
pub(crate) struct Time {
    pub start: Option<String>,
    pub end: Option<String>,
    /// Without the missing time, so that amounts divided by it are rates.
    pub seconds: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missing_seconds: Option<f64>,
}

impl Time {
    pub(super) fn of(header: &Header) -> Self {
        Self {
            seconds: header.seconds(),
            missing_seconds: (header.missing_ns > 0).then(|| header.missing_ns as f64 / 1e9),
            ..Self::between(header.start_ns, header.end_ns)
        }
    }

    /// The same time, of which no snapshot covers `missing_ns`.
    pub fn lacking(self, missing_ns: u64) -> Self {
        let missing = missing_ns as f64 / 1e9;
        Self {
            seconds: (self.seconds - missing).max(0.0),
            missing_seconds: (missing_ns > 0).then_some(missing),
            ..self
        }
    }

    pub fn between(start_ns: u64, end_ns: u64) -> Self {
        let time = |ns| (end_ns != 0).then(|| units::timestamp(ns));
        Self {
            start: time(start_ns),
            end: time(end_ns),
            seconds: end_ns.saturating_sub(start_ns) as f64 / 1e9,
            missing_seconds: None,
        }
    }
}
