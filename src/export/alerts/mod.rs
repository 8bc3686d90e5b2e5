//! Alerts: when a rule fires for a key, and when that clears. Time is the epochs' own.

mod condition;
mod delivery;
mod journal;
mod rules;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use serde::Serialize;
use signal_hook::consts::SIGHUP;

use self::condition::{Evidence, Measurement};
use self::delivery::Deliveries;
use self::journal::AlertStorer;
pub(crate) use self::journal::RecentAlerts;
use self::rules::Rule;
#[cfg(any(test, fuzzing))]
pub(crate) use self::rules::fuzz_rules;
use super::Loss;
use crate::packet::Point;
use crate::query::{NamedKey, Time, units};
use crate::snapshot::Snapshot;
use crate::source::query_runner::QueryRunner;
use crate::sys::Log;

/// The most alerts that one rule has at once.
const MAX_ALERTS: usize = 1000;
/// Evidence takes a query, so only this many of a rule's events in one epoch have it.
const MAX_WITH_EVIDENCE: usize = 20;
/// A rule whose monitor has had no epoch for this long gets a warning.
const MONITOR_TIMEOUT: Duration = Duration::from_secs(60);

/// Its members, under these names, are the JSON that receivers rely on.
#[derive(Serialize)]
struct Event<'a> {
    state: &'static str,
    rule: &'a str,
    monitor: &'a str,
    #[serde(skip_serializing_if = "Point::is_receive")]
    at: Point,
    key: &'a NamedKey,
    /// When the condition began to hold.
    since: String,
    /// Once it has cleared: when the condition last held.
    #[serde(skip_serializing_if = "Option::is_none")]
    until: Option<String>,
    /// The later of those two.
    #[serde(skip)]
    time_ns: u64,
    /// The epoch that caused the event.
    #[serde(flatten)]
    time: Time,
    /// The measurement in the last epoch in which the condition held.
    #[serde(flatten)]
    measurement: Measurement,
    hosts: Vec<&'a String>,
    missing_hosts: Vec<&'a String>,
    #[serde(flatten)]
    evidence: Evidence,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct AlertId {
    monitor: String,
    key: NamedKey,
}

/// The epoch that caused an event.
#[derive(Clone, Copy)]
struct Trigger<'a> {
    epoch: &'a Snapshot,
    /// Whether to look in it for the flows behind the event.
    wants_evidence: bool,
}

struct Alert {
    /// The start of the first epoch in which the condition held, and the end of the last.
    since_ns: u64,
    last_ns: u64,
    measurement: Measurement,
    at: Point,
    is_firing: bool,
}

struct RuleState {
    rule: Rule,
    alerts: BTreeMap<AlertId, Alert>,
    /// The monitors that cannot answer the rule, and that have had their warning.
    unsuitable_monitors: BTreeSet<String>,
    /// When the rule was loaded. It is cleared once an epoch of its monitor comes, or the lack of
    /// one is logged.
    waiting_since: Option<Instant>,
}

pub(crate) struct Alerts {
    path: PathBuf,
    rules: Vec<RuleState>,
    /// Each monitor's last epoch, while a rule needs that.
    earlier: BTreeMap<String, Arc<Snapshot>>,
    deliveries: Deliveries,
    is_told_to_reload: Arc<AtomicBool>,
}

impl Alert {
    /// An alert that a reload of the rules clears has no `trigger`.
    fn event<'a>(
        &self,
        state: &'static str,
        rule: &'a Rule,
        AlertId { monitor, key }: &'a AlertId,
        trigger: Option<Trigger<'a>>,
    ) -> Event<'a> {
        let header = trigger.map(|trigger| &trigger.epoch.header);
        let evidence = trigger
            .filter(|trigger| trigger.wants_evidence)
            .map(|trigger| rule.evidence(trigger.epoch, key))
            .unwrap_or_default();
        let until_ns = (state == "cleared").then_some(self.last_ns);
        Event {
            state,
            rule: rule.name(),
            monitor,
            at: self.at,
            key,
            since: units::timestamp(self.since_ns),
            until: until_ns.map(units::timestamp),
            time_ns: until_ns.unwrap_or(self.since_ns),
            time: header.map_or(Time::between(self.last_ns, self.last_ns), |header| {
                Time::between(header.start_ns, header.end_ns)
            }),
            measurement: self.measurement,
            hosts: header.iter().flat_map(|header| &header.hosts).collect(),
            missing_hosts: header
                .iter()
                .flat_map(|header| header.fleet.missing.keys())
                .collect(),
            evidence,
        }
    }
}

impl RuleState {
    fn warn_if_no_epoch_for(&mut self, timeout: Duration) {
        let is_overdue = self
            .waiting_since
            .take_if(|since| since.elapsed() >= timeout)
            .is_some();
        if let Some(monitor) = self.rule.monitor.as_ref().filter(|_| is_overdue) {
            Log::default().say(format!(
                "warning: rule {:?} has had no epoch of monitor {monitor:?}",
                self.rule.name()
            ));
        }
    }

    fn observe(
        &mut self,
        epoch: &Snapshot,
        earlier: Option<&Snapshot>,
        deliveries: &mut Deliveries,
    ) {
        let (rule, header) = (&self.rule, &epoch.header);
        let (monitor, name) = (&header.identity.monitor, rule.name());
        if rule
            .monitor
            .as_ref()
            .is_some_and(|wanted| wanted != monitor)
        {
            return self.warn_if_no_epoch_for(MONITOR_TIMEOUT);
        }
        self.waiting_since = None;
        let met = match rule.met(epoch, earlier) {
            Ok(Some(met)) => met,
            Ok(None) => return,
            Err(cause) => {
                if self.unsuitable_monitors.insert(monitor.clone()) {
                    Log::default().say(format!(
                        "warning: rule {name:?} cannot watch monitor {monitor:?}: {cause}"
                    ));
                }
                return;
            }
        };
        let (since_ns, last_ns) = (header.start_ns, header.end_ns);
        let id_of = |key| AlertId {
            monitor: monitor.clone(),
            key,
        };
        let met = BTreeMap::from_iter(
            met.into_iter()
                .map(|(key, measurement)| (id_of(key), measurement)),
        );
        let is_complete = met.len() <= MAX_ALERTS;
        let mut with_evidence = 0..MAX_WITH_EVIDENCE;
        let mut trigger = || Trigger {
            epoch,
            wants_evidence: with_evidence.next().is_some(),
        };
        self.alerts.retain(|id, alert| {
            let is_held = |until_ns: u64| {
                alert.is_firing
                    && Duration::from_nanos(until_ns.saturating_sub(alert.last_ns)) < rule.hold_down
            };
            // Time without epochs is a break too.
            let follows =
                since_ns.saturating_sub(alert.last_ns) <= header.epoch_ns().unwrap_or(0) / 2;
            let stays = id.monitor != *monitor
                || match met.contains_key(id) {
                    true => follows || is_held(since_ns),
                    false => is_held(last_ns) || (alert.is_firing && !is_complete),
                };
            if !stays && alert.is_firing {
                deliveries.send(
                    &rule.receivers,
                    &alert.event("cleared", rule, id, Some(trigger())),
                );
            }
            stays
        });
        for (id, measurement) in met {
            if self.alerts.len() >= MAX_ALERTS && !self.alerts.contains_key(&id) {
                Loss::Events.add(1);
                continue;
            }
            let alert = self.alerts.entry(id.clone()).or_insert(Alert {
                since_ns,
                last_ns,
                measurement,
                at: header.scope.at,
                is_firing: false,
            });
            (alert.last_ns, alert.measurement) = (last_ns, measurement);
            // A switch's epochs are a little longer or shorter than they should be.
            let lasted_ns = last_ns
                .saturating_sub(alert.since_ns)
                .saturating_add(header.epoch_ns().unwrap_or(0) / 4);
            if !alert.is_firing && Duration::from_nanos(lasted_ns) >= rule.lasting {
                alert.is_firing = true;
                deliveries.send(
                    &rule.receivers,
                    &alert.event("firing", rule, &id, Some(trigger())),
                );
            }
        }
    }
}

impl Drop for Alerts {
    fn drop(&mut self) {
        (self.rules.iter_mut()).for_each(|state| state.warn_if_no_epoch_for(Duration::ZERO));
    }
}

impl Alerts {
    /// Events go to `recent` too, and to the runner's store if it has one.
    pub fn load(
        path: &Path,
        runner: &QueryRunner,
        recent: Arc<RecentAlerts>,
    ) -> Result<Self, String> {
        let storer = runner.store().map(|store| AlertStorer {
            store: store.to_owned(),
            nats: runner.sources.nats.clone(),
        });
        let mut alerts = Self {
            path: path.to_owned(),
            rules: Vec::new(),
            earlier: BTreeMap::new(),
            deliveries: Deliveries::new(storer, recent)?,
            is_told_to_reload: Arc::default(),
        };
        signal_hook::flag::register(SIGHUP, Arc::clone(&alerts.is_told_to_reload))
            .map_err(|error| error.to_string())?;
        alerts.reload().map(|()| alerts)
    }

    pub fn reload_if_told(&mut self) {
        if self.is_told_to_reload.swap(false, Relaxed)
            && let Err(cause) = self.reload()
        {
            Log::default().say(format!("warning: {cause}; the earlier rules stay in force"));
        }
    }

    /// The alerts of a rule that is changed or gone are cleared.
    fn reload(&mut self) -> Result<(), String> {
        let rules = rules::read(&self.path)?;
        let mut gone = std::mem::take(&mut self.rules);
        for rule in rules {
            let same = gone.iter().position(|state| state.rule.words == rule.words);
            self.rules.push(RuleState {
                rule,
                alerts: same.map(|at| gone.remove(at).alerts).unwrap_or_default(),
                unsuitable_monitors: BTreeSet::new(),
                waiting_since: Some(Instant::now()),
            });
        }
        for RuleState { rule, alerts, .. } in &gone {
            for (id, alert) in alerts.iter().filter(|(_, alert)| alert.is_firing) {
                self.deliveries
                    .send(&rule.receivers, &alert.event("cleared", rule, id, None));
            }
        }
        self.deliveries.keep_only(|receiver| {
            self.rules
                .iter()
                .any(|state| state.rule.receivers.contains(receiver))
        });
        Log::default().say(format!("alert rules in force: {}", self.rules.len()));
        Ok(())
    }

    pub fn observe(&mut self, epoch: &Arc<Snapshot>) {
        let monitor = &epoch.header.identity.monitor;
        let earlier = self.earlier.remove(monitor);
        (self.rules.iter_mut())
            .for_each(|state| state.observe(epoch, earlier.as_deref(), &mut self.deliveries));
        let is_recent = |earlier: &Snapshot| {
            epoch.header.end_ns.saturating_sub(earlier.header.end_ns) / 2
                <= earlier
                    .header
                    .epoch_ns()
                    .unwrap_or(0)
                    .max(MONITOR_TIMEOUT.as_nanos() as u64)
        };
        self.earlier.retain(|_, earlier| is_recent(earlier));
        if self
            .rules
            .iter()
            .any(|state| state.rule.condition.needs_earlier_epoch())
        {
            self.earlier.insert(monitor.clone(), Arc::clone(epoch));
        }
    }
}
