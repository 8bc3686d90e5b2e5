//! What leaves for other systems after each epoch: alerts, Prometheus metrics and IPFIX.

mod alerts;
mod ipfix;
mod losses;
mod metrics;

#[cfg(any(test, fuzzing))]
pub(crate) use alerts::fuzz_rules;
pub(crate) use alerts::{Alerts, RecentAlerts};
pub(crate) use ipfix::Ipfix;
pub(crate) use losses::Loss;
pub(crate) use metrics::Metrics;
