//! `/metrics`. Each scrape makes its series anew from the last epochs, so none outlives its flow.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use prometheus::TextEncoder;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};

use super::Loss;
use crate::monitor::Selection;
use crate::query::{Findings, Query, QueryArgs, Row, TOP};
use crate::sketch::Estimate;
use crate::snapshot::{Counts, Measure, Reasons, Snapshot};
use crate::sys::lock;

const MAX_MONITORS: usize = 64;
/// A monitor's gauges go once it has been silent for this long and two epochs.
const GAUGE_TIMEOUT: Duration = Duration::from_secs(5);
/// A monitor's counters go once it has been silent for this long and two epochs.
const COUNTER_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Clone)]
struct MonitorMetrics {
    last: Arc<Snapshot>,
    heard: Instant,
    counts: Counts,
    reasons: Reasons,
    epochs: u64,
}

pub(crate) struct Metrics {
    flows: usize,
    /// Whether more epochs may come. If not, no series times out.
    is_live: bool,
    monitors: Mutex<BTreeMap<String, MonitorMetrics>>,
}

type Labels = Vec<(&'static str, String)>;

/// What all the series of one name share.
#[derive(Clone, Copy)]
struct Family<'a> {
    /// Without the prefix. One that ends in `_total` is a counter's.
    name: &'a str,
    help: &'a str,
}

impl<'a> Family<'a> {
    fn new(name: &'a str, help: &'a str) -> Self {
        Self { name, help }
    }
}

#[derive(Default)]
struct Page(BTreeMap<String, MetricFamily>);

impl Page {
    fn add(&mut self, Family { name, help }: Family<'_>, labels: &[&Labels], value: f64) {
        let (family, mut metric) = (
            self.0.entry(name.to_owned()).or_default(),
            Metric::default(),
        );
        family.set_name(format!("ovs_sketch_{name}"));
        family.set_help(help.to_owned());
        let pair = |(name, value): &(&str, String)| {
            let mut pair = LabelPair::default();
            pair.set_name((*name).to_owned());
            pair.set_value(value.clone());
            pair
        };
        metric.set_label(labels.iter().copied().flatten().map(pair).collect());
        if name.ends_with("_total") {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
            family.set_field_type(MetricType::COUNTER);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
            family.set_field_type(MetricType::GAUGE);
        }
        family.mut_metric().push(metric);
    }

    fn add_estimate(&mut self, family: Family<'_>, labels: [&Labels; 2], size: Estimate<f64>) {
        for (bound, value) in [
            ("estimate", size.estimate),
            ("lower", size.lower),
            ("upper", size.upper),
        ] {
            self.add(
                family,
                &[labels[0], labels[1], &label("bound", bound)],
                value,
            );
        }
    }

    fn add_counters(
        &mut self,
        monitor: &Labels,
        MonitorMetrics {
            counts,
            reasons,
            epochs,
            last,
            ..
        }: &MonitorMetrics,
    ) {
        let (paths, reception) = (
            counts.paths.unwrap_or_default(),
            counts.reception.unwrap_or_default(),
        );
        for (family, count) in [
            (
                Family::new("packets_total", "All frames, before any filter."),
                counts.total.packets,
            ),
            (
                Family::new("bytes_total", "Their bytes."),
                counts.total.bytes,
            ),
            (
                Family::new("unkeyed_packets_total", "The frames with no IP key."),
                counts.about_ip().unkeyed.packets,
            ),
            (
                Family::new("epochs_total", "The epochs that have ended."),
                *epochs,
            ),
            (
                Family::new(
                    "unfinished_epochs_total",
                    "The epochs whose end the switch never reported.",
                ),
                counts.unfinished_epochs,
            ),
            (
                Family::new(
                    "fast_path_packets_total",
                    "The packets that the daemon had no time for.",
                ),
                paths.fast.packets,
            ),
        ] {
            self.add(family, &[monitor], count as f64);
        }
        for (cause, count) in [
            ("sampling", counts.skipped_packets),
            ("heavy_only", counts.shed_packets),
            ("ring", paths.lost.packets),
            ("reception", reception.lost.packets),
        ] {
            let family = Family::new(
                "unattributed_packets_total",
                "Packets that are in the totals and were counted for no flow.",
            );
            self.add(family, &[monitor, &label("cause", cause)], count as f64);
        }
        for (cause, count) in [
            ("lost", reception.lost_datagrams),
            ("duplicate", reception.duplicates),
            ("malformed", reception.malformed),
            ("refused", reception.refused),
        ] {
            let family = Family::new(
                "uncounted_datagrams_total",
                "sFlow datagrams that were not counted.",
            );
            self.add(family, &[monitor, &label("cause", cause)], count as f64);
        }
        for by in Measure::BOTH {
            let name = format!("datapath_drop_{}_total", by.name());
            let family = Family::new(&name, "What the datapath dropped, by reason.");
            for (reason, total) in reasons.largest_first(by) {
                self.add(
                    family,
                    &[monitor, &label("reason", reason)],
                    by.of(total) as f64,
                );
            }
        }
        let family = Family::new("epoch_end_timestamp_seconds", "When the last epoch ended.");
        self.add(family, &[monitor], last.header.end_ns as f64 / 1e9);
    }

    /// What the monitor cannot answer has no series.
    fn add_gauges(&mut self, monitor: &Labels, epoch: &Snapshot, flows: usize) {
        let (header, none) = (&epoch.header, &Labels::new());
        self.add(
            Family::new("hosts", "The hosts in the last epoch."),
            &[monitor],
            header.hosts.len() as f64,
        );
        self.add(
            Family::new("missing_hosts", "The hosts that it lacks."),
            &[monitor],
            header.fleet.missing.len() as f64,
        );
        let ask = |query: &Query, by| {
            let args = QueryArgs {
                by,
                rows: Some(flows),
                ..QueryArgs::default()
            };
            query
                .ask(epoch, &Selection::default(), &args)
                .ok()
                .map(|it| it.body.findings)
        };
        let key = |row: &Row| {
            row.key
                .0
                .iter()
                .map(|(field, value)| (field.name(), value.to_string()))
                .collect()
        };
        for by in Measure::BOTH.into_iter().filter(|_| header.seconds() > 0.0) {
            if let Some(Findings::Flows {
                rows,
                other: Some(other),
                ..
            }) = ask(&TOP, by)
            {
                let rate = |size: Estimate| size.map(|it| it as f64 / header.seconds());
                let [flow, rest] =
                    ["flow", "other"].map(|subject| format!("{subject}_{}_per_second", by.name()));
                for row in rows {
                    self.add_estimate(
                        Family::new(&flow, "A large flow's rate in the last epoch."),
                        [monitor, &key(&row)],
                        rate(row.size),
                    );
                }
                self.add_estimate(
                    Family::new(&rest, "The rate of all but the large flows."),
                    [monitor, none],
                    rate(other),
                );
            }
        }
        let named = |name| ask(Query::named(name)?, Measure::Packets);
        if let Some(Findings::Summary {
            census,
            entropy_bits,
            ..
        }) = named("summary")
        {
            let family = Family::new("distinct_flows", "The flows in the last epoch.");
            self.add_estimate(family, [monitor, none], census.distinct.map(|it| it as f64));
            let family = Family::new(
                "flow_entropy",
                "The Shannon entropy of their packets, in bits.",
            );
            (entropy_bits.into_iter())
                .for_each(|bits| self.add_estimate(family, [monitor, none], bits));
        }
        if let Some(Findings::Spreaders { rows, .. }) =
            epoch.distinct().and_then(|_| named("spreaders"))
        {
            for row in rows {
                let family = Family::new(
                    "spreader_peers",
                    "A key's distinct peers in the last epoch.",
                );
                self.add_estimate(family, [monitor, &key(&row)], row.size.map(|it| it as f64));
            }
        }
    }
}

fn label(name: &'static str, value: &str) -> Labels {
    vec![(name, value.to_owned())]
}

impl Metrics {
    pub fn new(flows: usize, is_live: bool) -> Self {
        Self {
            flows,
            is_live,
            monitors: Mutex::default(),
        }
    }

    fn was_heard_within(&self, monitor: &MonitorMetrics, timeout: Duration) -> bool {
        let epoch = Duration::from_nanos(monitor.last.header.epoch_ns().unwrap_or(0));
        !self.is_live || monitor.heard.elapsed() < timeout + 2 * epoch
    }

    pub fn observe(&self, last: Arc<Snapshot>) {
        let (mut monitors, name) = (lock(&self.monitors), last.header.identity.monitor.clone());
        let (mut counts, mut reasons, epochs) = monitors
            .remove(&name)
            .map(|monitor| (monitor.counts, monitor.reasons, monitor.epochs))
            .unwrap_or_default();
        reasons.merge(&last.header.reasons);
        let best = last.best_first().next();
        counts.merge(&best.map_or(last.header.counts, |sketch| last.counts_by(sketch)));
        let stalest = monitors
            .iter()
            .min_by_key(|(_, monitor)| monitor.heard)
            .map(|(name, _)| name.clone());
        if let Some(stalest) = stalest.filter(|_| monitors.len() >= MAX_MONITORS) {
            monitors.remove(&stalest);
        }
        monitors.insert(
            name,
            MonitorMetrics {
                last,
                heard: Instant::now(),
                counts,
                reasons,
                epochs: epochs + 1,
            },
        );
    }

    /// In Prometheus's text format.
    pub fn render(&self) -> Result<String, String> {
        let (mut page, monitors) = (Page::default(), lock(&self.monitors).clone());
        for loss in Loss::ALL {
            let family = Family::new("dropped_total", "What this process has dropped.");
            page.add(
                family,
                &[&label("what", loss.describe().0)],
                loss.count() as f64,
            );
        }
        for (name, monitor) in monitors
            .iter()
            .filter(|(_, monitor)| self.was_heard_within(monitor, COUNTER_TIMEOUT))
        {
            page.add_counters(&label("monitor", name), monitor);
            if self.was_heard_within(monitor, GAUGE_TIMEOUT) {
                page.add_gauges(&label("monitor", name), &monitor.last, self.flows);
            }
        }
        let families = Vec::from_iter(page.0.into_values());
        TextEncoder::new()
            .encode_to_string(&families)
            .map_err(|error| error.to_string())
    }
}
