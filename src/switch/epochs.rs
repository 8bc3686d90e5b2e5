//! One monitor's snapshots over time: the running epoch, the history, and the totals of both.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::datapath::Datapath;
use super::forward::ForwardStatus;
use super::history::{EncodedSnapshot, History};
use super::live_shard::LiveShard;
use super::thread::Thread;
use crate::monitor::{Options, Shard, duration_text};
use crate::packet::{Field, Point};
use crate::sketch::{Measures, Traffic};
use crate::snapshot::{Counts, Fading, Identity, Paths, Reasons, Snapshot, Totals};
use crate::sys::cycles::Meter;

pub(super) struct Epochs {
    /// Of the running epoch.
    identity: Identity,
    started_ns: u64,
    epoch_start_ns: u64,
    running: BTreeMap<Thread, Arc<Snapshot>>,
    pub history: History,
    /// Since the monitor started.
    counts: Counts,
    reasons: Reasons,
    missed_epochs: u64,
    running_cost: Meter,
    /// Of the last epoch that had packets.
    cost: Meter,
    /// By lane.
    held: BTreeMap<u64, Held>,
    by_pmds: PmdShare,
    /// Those of the running epoch's packets that PMDs counted.
    running_by_pmds: u64,
}

/// The traffic in a shard that a stalled counting thread has. It is in the totals, without detail.
#[derive(Default)]
struct Held {
    total: Traffic,
    /// The part that is in epochs which have ended.
    in_ended_epochs: Traffic,
}

/// The packets that PMDs counted for themselves, where a counting thread might have.
#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct PmdShare {
    /// Since the monitor started.
    pub packets: u64,
    /// Their share of the last epoch that had packets, or else of the running one.
    pub share: Option<f64>,
}

/// The stretch of traffic that a query is about.
#[derive(Clone, Copy)]
pub(crate) enum Window {
    /// The last complete epoch, of one thread or of all.
    LastEpoch(Option<Thread>),
    /// The running epoch, and as many before it as span these nanoseconds.
    Last(u64),
}

/// A window's snapshots. Merging them is slow, so it happens after the switch's lock is released.
pub(crate) struct Reading {
    running: Vec<Arc<Snapshot>>,
    stored: Vec<EncodedSnapshot>,
    /// About as long a stretch from just before the window, or why there is none.
    earlier: Result<Vec<EncodedSnapshot>, &'static str>,
    pub name: String,
    pub options: Options,
    /// What stands for the last epoch in a monitor with a half-life.
    pub fading: Option<Arc<Fading>>,
    /// Whether the window reaches back further than the history.
    pub cut_short: bool,
}

/// What `sketch/show` says about a monitor that is counting.
#[derive(Serialize)]
pub(crate) struct Status {
    pub options: String,
    pub at: Point,
    pub seconds: f64,
    #[serde(flatten)]
    pub totals: Totals,
    #[serde(skip_serializing_if = "Reasons::is_empty")]
    pub reasons: Reasons,
    pub missed_epochs: u64,
    pub compacted_epochs: u64,
    pub epochs: usize,
    pub table_bytes: usize,
    pub history_bytes: usize,
    /// Whether the history has dropped epochs to stay within the switch's memory limit.
    pub history_shortened: bool,
    /// On whichever thread counted.
    pub cycles_per_packet: Option<f64>,
    pub counted_by_pmds: PmdShare,
    /// With a budget: the share of its cycles that the busiest thread spent in the last epoch.
    pub cycle_share: Option<f64>,
    pub heavy_slots: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forward: Option<ForwardStatus>,
}

impl Epochs {
    pub fn new(name: &str, options: &Options, now_ns: u64) -> Self {
        Self {
            identity: Identity {
                epoch: now_ns / options.epoch_ns(),
                ..Identity::new_run(name)
            },
            started_ns: now_ns,
            epoch_start_ns: now_ns,
            running: BTreeMap::new(),
            history: History::default(),
            counts: Counts::default(),
            reasons: Reasons::default(),
            missed_epochs: 0,
            running_cost: Meter::default(),
            cost: Meter::default(),
            held: BTreeMap::new(),
            by_pmds: PmdShare::default(),
            running_by_pmds: 0,
        }
    }

    /// Whether the clock has left the running epoch, forwards or backwards.
    pub fn is_due(&self, options: &Options, now_ns: u64) -> bool {
        now_ns / options.epoch_ns() != self.identity.epoch
    }

    /// The packets of the running epoch that have been collected from `thread`.
    pub fn collected(&self, thread: Thread) -> u64 {
        self.running
            .get(&thread)
            .map_or(0, |part| part.header.counts.total.packets)
    }

    /// Empties a shard that `thread` has been counting into the running epoch.
    pub fn collect(
        &mut self,
        thread: Thread,
        live: &mut LiveShard,
        datapath: &Datapath,
        now_ns: u64,
    ) {
        let (shard, cost) = (&mut live.shard, std::mem::take(&mut live.cost));
        if let Some(sum) = self
            .running
            .get_mut(&thread)
            .filter(|_| shard.packets() == 0)
        {
            let header = &mut Arc::make_mut(sum).header;
            header.end_ns = header.end_ns.max(now_ns);
            // A port that is not counted may be the very reason why nothing came.
            datapath.add_kernel_pitfalls(header, self.epoch_start_ns..now_ns);
            shard.stop_consulting();
            return;
        }
        let mut part = shard.drain(&self.identity);
        part.header.start_ns = self.epoch_start_ns.min(now_ns);
        part.header.end_ns = now_ns;
        let (ports, transit) = (&datapath.port_names, &shard.options().transit);
        part.header.pitfalls = datapath.pitfalls(shard.options());
        datapath.add_kernel_pitfalls(&mut part.header, self.epoch_start_ns..now_ns);
        part.header.fleet.edge &= transit.is_empty()
            || !transit
                .iter()
                .all(|port| part.header.pitfalls.has_port(port));
        match part.overflow.is_some() && part.header.scope.key.has(Field::Port) {
            // Only the daemon will know which ports the normal path saw.
            true => part.header.ports.clone_from(ports),
            false => part.name_ports(ports),
        }
        self.counts.merge(&part.header.counts);
        self.reasons.merge(&part.header.reasons);
        self.running_cost.merge(cost);
        match self.running.get_mut(&thread) {
            Some(sum) => Arc::make_mut(sum)
                .merge(&part)
                .expect("one monitor's snapshots merge"),
            None => drop(self.running.insert(thread, Arc::new(part))),
        }
    }

    pub fn note_counted_by_a_pmd(&mut self, packets: u64) {
        self.by_pmds.packets += packets;
        self.running_by_pmds += packets;
    }

    fn running_pmd_share(&self) -> Option<f64> {
        let all: u64 = self
            .running
            .keys()
            .map(|&thread| self.collected(thread))
            .sum();
        (all > 0).then(|| self.running_by_pmds as f64 / all as f64)
    }

    /// Books the `total` of a shard that a stalled counting thread has, as far as it is new.
    pub fn note_held(&mut self, lane: u64, thread: Thread, total: Traffic) {
        let booked = std::mem::replace(&mut self.held.entry(lane).or_default().total, total);
        self.change_counts(thread, |counts| counts.add_uncounted(total.minus(booked)));
    }

    /// Call it for each shard before it is collected, in case it was held.
    ///
    /// If no epoch has ended since, nothing is lost. Otherwise some of its packets are of an ended
    /// epoch, and cannot be told from the rest, so it is emptied and its traffic stays without detail.
    pub fn settle(&mut self, lane: u64, thread: Thread, shard: &mut Shard) {
        let Some(held) = self.held.remove(&lane) else {
            return;
        };
        if held.in_ended_epochs.is_zero() {
            return self.change_counts(thread, |counts| counts.remove_uncounted(held.total));
        }
        let header = shard.drain(&self.identity).header;
        self.reasons.merge(&header.reasons);
        let more = header.counts.total.minus(held.total);
        shard.add_counts(&{
            let mut counts = Counts::default();
            counts.add_uncounted(more);
            counts
        });
    }

    /// For when the shards that are held will never be collected.
    pub fn forget_held(&mut self) {
        self.held.clear();
    }

    /// A PMD's own shard is collected before any of its counting thread's is found to be held, so
    /// the running epoch has a snapshot for it.
    fn change_counts(&mut self, thread: Thread, change: impl Fn(&mut Counts)) {
        change(&mut self.counts);
        if let Some(part) = self.running.get_mut(&thread) {
            change(&mut Arc::make_mut(part).header.counts);
        }
    }

    /// Counts the epoch edges that passed unnoticed, which made the running epoch longer.
    pub fn note_lateness(&mut self, options: &Options, now_ns: u64) {
        let passed = (now_ns / options.epoch_ns()).saturating_sub(self.identity.epoch);
        self.missed_epochs += passed.saturating_sub(1);
    }

    /// Moves the running epoch to the history, and starts the next under `options`. Returns what
    /// the history keeps of it.
    pub fn close(&mut self, options: &Options, now_ns: u64) -> Option<EncodedSnapshot> {
        self.by_pmds.share = self.running_pmd_share().or(self.by_pmds.share);
        self.running_by_pmds = 0;
        (self.held.values_mut()).for_each(|held| held.in_ended_epochs = held.total);
        let whole = |(thread, part)| {
            let mut part: Snapshot = Arc::unwrap_or_clone(part);
            // A thread that retired during the epoch has an earlier end.
            part.header.end_ns = now_ns;
            (thread, part)
        };
        let threads = std::mem::take(&mut self.running)
            .into_iter()
            .map(whole)
            .collect();
        let kept = self.history.push(threads, options);
        let cost = std::mem::take(&mut self.running_cost);
        if cost.per_packet().is_some() {
            self.cost = cost;
        }
        let epoch = now_ns / options.epoch_ns();
        if epoch <= self.identity.epoch {
            self.identity.part += 1;
        }
        self.identity.epoch = epoch;
        self.epoch_start_ns = now_ns;
        kept
    }

    pub fn read(&self, window: Window, options: &Options, now_ns: u64) -> Result<Reading, String> {
        let newest = self.history.newest();
        let mut reading = Reading {
            running: Vec::new(),
            stored: Vec::new(),
            earlier: Err("--pmd has only the last epoch, so there is none to compare it with"),
            name: self.identity.monitor.clone(),
            options: options.clone(),
            fading: None,
            cut_short: false,
        };
        let earlier_ages = match window {
            Window::Last(length_ns) => {
                let running_ns = now_ns.saturating_sub(self.epoch_start_ns);
                let (count, cut_short) =
                    self.history.spanning(length_ns.saturating_sub(running_ns));
                reading.running = self.running.values().cloned().collect();
                (reading.stored, reading.cut_short) = (self.history.aged(0..count), cut_short);
                let one_more = count == 0 || running_ns > options.epoch_ns() / 2;
                count..2 * count + usize::from(one_more)
            }
            Window::LastEpoch(_) if newest.is_empty() && self.history.len() == 0 => {
                let epoch = duration_text(options.epoch);
                return Err(format!(
                    "no epoch is complete yet; --last {epoch} includes the running one"
                ));
            }
            Window::LastEpoch(None) => {
                reading.stored = newest.values().cloned().collect();
                reading.fading.clone_from(&self.history.fading);
                1..2
            }
            Window::LastEpoch(Some(thread)) => {
                let part = newest.get(&thread).ok_or_else(|| {
                    let known: Vec<String> = newest.keys().map(Thread::to_string).collect();
                    let known = known.join(", ");
                    format!("--pmd {thread}: no such thread in the last epoch, which has {known}")
                })?;
                reading.stored.push(Arc::clone(part));
                return Ok(reading);
            }
        };
        reading.earlier = match self.history.aged(earlier_ages) {
            earlier if !earlier.is_empty() => Ok(earlier),
            _ if self.history.len() < options.history as usize => {
                Err("the monitor is too young to have an earlier epoch to compare with")
            }
            _ => Err("there is no earlier epoch to compare with; this needs a larger --history"),
        };
        Ok(reading)
    }

    pub fn status(&self, options: &Options, table_bytes: usize, now_ns: u64) -> Status {
        // The switch knows what it sent, and not what became of it.
        let as_sent = |paths: Paths| Paths {
            normal: paths.lost,
            lost: paths.normal,
            ..paths
        };
        Status {
            options: options.to_string(),
            at: options.scope.at,
            reasons: self.reasons.clone(),
            seconds: now_ns.saturating_sub(self.started_ns) as f64 / 1e9,
            totals: Totals {
                paths: self.counts.paths.map(as_sent),
                ..self
                    .counts
                    .as_asked(&options.scope.key, &options.scope.filter)
                    .totals()
            },
            missed_epochs: self.missed_epochs,
            compacted_epochs: self.history.compacted,
            epochs: self.history.len(),
            table_bytes,
            history_bytes: self.history.memory(),
            cycles_per_packet: self.cost.per_packet().or(self.running_cost.per_packet()),
            history_shortened: self.history.is_shortened,
            counted_by_pmds: PmdShare {
                share: self.by_pmds.share.or(self.running_pmd_share()),
                ..self.by_pmds
            },
            cycle_share: None,
            heavy_slots: None,
            forward: None,
        }
    }
}

impl Reading {
    /// The stretch before this one.
    pub fn earlier(&self) -> Result<Self, String> {
        Ok(Self {
            running: Vec::new(),
            stored: self.earlier.clone()?,
            earlier: Ok(Vec::new()),
            fading: None,
            name: self.name.clone(),
            options: self.options.clone(),
            ..*self
        })
    }

    pub fn merge(self) -> Result<Snapshot, String> {
        let mut sum = None;
        for part in self.running {
            Arc::unwrap_or_clone(part).merge_into(&mut sum)?;
        }
        let stored = self.stored.iter().map(Arc::as_ref);
        let sum = Snapshot::merge_encoded(sum, stored, &self.options.seed)?;
        sum.ok_or_else(|| "no thread is polling ports: there is no userspace datapath".to_owned())
    }
}
