//! All of a switch's monitors and forwarding threads. The caller supplies the time and the lock.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;

use super::counting::{Hook, Plan, ThreadReport};
use super::datapath::Datapath;
use super::entry::{Entry, Refusal};
use super::epochs::{Reading, Status, Window};
use super::handoff::SLOTS;
use super::kernel::{self, KernelStatus};
use super::lane::LaneControl;
use super::memory::{Footprint, MemoryLimit};
use super::monitor::Monitor;
use super::outputs::Definition;
use super::settings::{Placement, Settings};
use super::thread::Thread;
use crate::monitor::Options;
use crate::packet::Point;
use crate::sys::lock;

pub(crate) const NO_MONITOR: &str = "No monitor is configured. Start one with:\n  \
    ovs-vsctl set Open_vSwitch . other_config:sketch-all=\"--mode inline\"";

/// One monitor in `sketch/show`.
#[derive(Serialize)]
pub(crate) struct MonitorReport {
    pub name: String,
    pub running: bool,
    pub error: Option<String>,
    #[serde(skip)]
    pub warnings: Vec<String>,
    #[serde(flatten)]
    pub status: Option<Status>,
}

/// What `sketch/show` says about all monitors together.
pub(super) struct SwitchReport {
    pub polling_threads: Vec<Thread>,
    pub counting_threads: Vec<ThreadReport>,
    /// Whether a counting thread keeps a ring's shards from being collected.
    pub is_stalled: bool,
    pub counting_failure: Option<String>,
    pub placement: Placement,
    pub settings: Settings,
    /// What tables and rings take.
    pub reserved_bytes: usize,
    pub kernel: Option<KernelStatus>,
}

#[derive(Default)]
pub(super) struct MonitorRegistry {
    entries: BTreeMap<String, Entry>,
    pub datapath: Datapath,
}

impl MonitorRegistry {
    /// Makes the monitors those of `wanted`, by name. Returns a message for each new refusal.
    pub fn configure(&mut self, wanted: &BTreeMap<&str, &str>, now_ns: u64) -> Vec<String> {
        self.tick(now_ns);
        self.entries.retain(|name, entry| {
            let stays = wanted.contains_key(name.as_str());
            if !stays {
                entry.finish(&mut self.datapath, now_ns);
            }
            stays
        });
        let mut refused = self.stop_those_over_the_limit(now_ns);
        for (&name, &text) in wanted {
            let entry = self.entries.entry(name.to_owned()).or_default();
            let is_new = entry.text.replace(text.to_owned()).as_deref() != Some(text);
            if is_new && !self.try_options(name, now_ns) {
                refused.push(name.to_owned());
            }
        }
        self.rearrange(now_ns);
        let message = |name: &String| {
            Some(format!(
                "monitor {name:?}: {}",
                self.entries[name].error_text()?
            ))
        };
        refused.iter().filter_map(message).collect()
    }

    /// Tries to put an entry's text in force. Returns whether that worked.
    fn try_options(&mut self, name: &str, now_ns: u64) -> bool {
        let mut entry = self.entries.remove(name).unwrap_or_default();
        let text = entry.text.as_deref().unwrap_or_default();
        entry.error = self.apply(name, text, &mut entry.monitor, now_ns).err();
        let worked = entry.error.is_none();
        self.entries.insert(name.to_owned(), entry);
        worked
    }

    /// `monitor` is not among the entries meanwhile.
    fn apply(
        &mut self,
        name: &str,
        text: &str,
        monitor: &mut Option<Monitor>,
        now_ns: u64,
    ) -> Result<(), Refusal> {
        if name.is_empty() {
            return Err(Refusal::Other(
                "a monitor needs a name, as in sketch-all".to_owned(),
            ));
        }
        let mut options = Options::parse(text).map_err(Refusal::Other)?;
        if self.datapath.kernel.is_some() {
            kernel::adapt(&mut options).map_err(Refusal::Other)?;
        }
        if !options.scope.at.is_receive() && !self.datapath.has_events {
            return Err(Refusal::Other(format!(
                "--at {} needs a switch that was built with events.patch, and this one was not",
                options.scope.at.name()
            )));
        }
        if (monitor.as_ref()).is_some_and(|running| running.options == options) {
            return Ok(());
        }
        let free_slot = (0..SLOTS).find(|&slot| self.monitors().all(|other| other.slot != slot));
        let slot = monitor.as_ref().map(|running| running.slot).or(free_slot);
        let slot = slot.ok_or(Refusal::NoSlot)?;
        let all = self.footprints().chain([Footprint::of(&options)]);
        MemoryLimit::of(&self.datapath)
            .check(all)
            .map_err(Refusal::NoMemory)?;
        let definition = Definition {
            name,
            text,
            options,
            slot,
        };
        let started = Monitor::start(definition, monitor, &mut self.datapath, now_ns);
        *monitor = Some(started.map_err(Refusal::Other)?);
        Ok(())
    }

    fn footprints(&self) -> impl Iterator<Item = Footprint> {
        self.monitors().map(|monitor| monitor.footprint)
    }

    /// After a lower limit or with more lanes: stops the largest monitors until the rest fit, and
    /// returns their names.
    fn stop_those_over_the_limit(&mut self, now_ns: u64) -> Vec<String> {
        let (limit, mut stopped) = (MemoryLimit::of(&self.datapath), Vec::new());
        while let Err(excess) = limit.check(self.footprints()) {
            let size =
                |entry: &Entry| Some(limit.sum([entry.monitor.as_ref()?.footprint].into_iter()));
            let running = self
                .entries
                .iter_mut()
                .filter(|(_, entry)| entry.monitor.is_some());
            let Some((name, entry)) = running.max_by_key(|(_, entry)| size(entry)) else {
                break;
            };
            entry.finish(&mut self.datapath, now_ns);
            entry.error = Some(Refusal::NoMemory(excess));
            stopped.push(name.clone());
        }
        stopped
    }

    /// After any change of monitors, lanes or settings: starts the monitors that now have room,
    /// and brings the rings, the counting threads and the histories' limits into line.
    fn rearrange(&mut self, now_ns: u64) {
        let waiting = self.entries.iter().filter(|(_, entry)| entry.is_waiting());
        for name in Vec::from_iter(waiting.map(|(name, _)| name.clone())) {
            self.try_options(&name, now_ns);
        }
        let add = |plan: Plan, monitor: &Monitor| plan.with(&monitor.options, monitor.slot);
        let plan = self.monitors().fold(Plan::default(), add);
        self.datapath.counting_failure = None;
        while plan.uses_the_ring() && self.datapath.placement().threads > 0 {
            match self.datapath.new_ring_lane() {
                Ok(Some(lane)) => self.give_shards(lane),
                outcome => {
                    self.datapath.counting_failure = outcome.err().map(str::to_owned);
                    break;
                }
            }
        }
        self.datapath.follow(plan);
        let points = self.monitors().map(|it| 1 << it.options.scope.at as u32);
        (self.datapath.points).store(points.fold(0, |all, point| all | point), Relaxed);
        self.share_memory_among_histories();
    }

    /// Each gets a part in proportion to what its options may take.
    fn share_memory_among_histories(&mut self) {
        let limit = MemoryLimit::of(&self.datapath);
        let left = limit.bytes.saturating_sub(limit.sum(self.footprints())) as f64;
        let wish =
            |options: &Options| options.stored_epoch_size() as f64 * f64::from(options.history);
        let all: f64 = self.monitors().map(|monitor| wish(&monitor.options)).sum();
        for monitor in self
            .entries
            .values_mut()
            .flat_map(|entry| &mut entry.monitor)
        {
            monitor.epochs.history.max_bytes =
                (all > left).then(|| (left * wish(&monitor.options) / all) as usize);
        }
    }

    /// The bytes of tables, rings and history.
    pub fn memory(&self) -> usize {
        let histories = self.monitors().map(|it| it.epochs.history.memory());
        MemoryLimit::of(&self.datapath).sum(self.footprints()) + histories.sum::<usize>()
    }

    pub fn monitors(&self) -> impl Iterator<Item = &Monitor> {
        self.entries
            .values()
            .filter_map(|entry| entry.monitor.as_ref())
    }

    pub fn add_lane(&mut self, thread: Thread, now_ns: u64) -> (u64, Hook) {
        let (lane, hook) = self.datapath.new_lane(thread);
        let id = lane.id;
        // The limit is checked with the new lane, before any monitor has tables for it.
        self.datapath.lanes.insert(id, lane);
        self.stop_those_over_the_limit(now_ns);
        if let Some(lane) = self.datapath.lanes.remove(&id) {
            self.give_shards(lane);
        }
        self.rearrange(now_ns);
        (id, hook)
    }

    /// Gives every monitor a shard on a new lane, and then adds it.
    fn give_shards(&mut self, mut lane: LaneControl) {
        for entry in self.entries.values_mut() {
            entry.guard(&mut self.datapath, |monitor, datapath| {
                monitor.add_lane(&mut lane, datapath)
            });
        }
        self.datapath.lanes.insert(lane.id, lane);
    }

    pub fn remove_lane(&mut self, id: u64, now_ns: u64) {
        self.tick(now_ns);
        let mut next = Some(id);
        while let Some(mut lane) = next.and_then(|id| self.datapath.lanes.remove(&id)) {
            for entry in self.entries.values_mut() {
                entry.guard(&mut self.datapath, |monitor, datapath| {
                    monitor.remove_lane(&mut lane, datapath, now_ns)
                });
            }
            next = lane.ring_lane();
        }
        self.stop_those_over_the_limit(now_ns);
        self.rearrange(now_ns);
    }

    /// Closes the epochs that have ended, and collects what a stalled counting thread has let go. It
    /// also swaps idle shards that keep old directories alive.
    pub fn tick(&mut self, now_ns: u64) {
        self.close_epochs(|monitor| monitor.is_due(now_ns), now_ns);
        let pins_directories = lock(&self.datapath.directories).tidy();
        for entry in self.entries.values_mut() {
            let is_unsettled = |monitor: &Monitor| {
                (self.datapath.rings()).any(|ring| ring.is_unsettled(monitor.slot))
                    || (pins_directories && monitor.options.scope.has_senders())
            };
            if entry.monitor.as_ref().is_some_and(is_unsettled) {
                entry.catch_up(&mut self.datapath, now_ns);
            }
        }
    }

    /// All are cut first, so that none waits for another.
    pub fn close_epochs(&mut self, is_due: impl Fn(&Monitor) -> bool, now_ns: u64) {
        let mut cuts = Vec::new();
        for entry in self.entries.values_mut() {
            if entry.monitor.as_ref().is_some_and(&is_due) {
                let cut = entry.guard(&mut self.datapath, |monitor, datapath| {
                    Ok(monitor.cut(datapath, now_ns))
                });
                cuts.extend(cut.map(|cut| (entry, cut)));
            }
        }
        for (entry, cut) in cuts {
            entry.guard(&mut self.datapath, |monitor, datapath| {
                let collected = monitor.collect(cut, datapath, now_ns)?;
                monitor.close_epoch(collected, &datapath.outbox, now_ns);
                Ok(())
            });
        }
    }

    /// The monitor that a query means. Some queries ask for those `at` one point.
    pub fn resolve(&self, name: Option<&str>, at: Option<Point>) -> Result<String, String> {
        let listed = |names: &[&String]| {
            Vec::from_iter(names.iter().map(|name| format!("{name:?}"))).join(", ")
        };
        if self.datapath.kernel.is_some() {
            at.map_or(Ok(()), kernel::check_point)?;
        }
        let all = Vec::from_iter(self.entries.keys());
        let running = self.entries.iter().filter_map(|(name, entry)| {
            let options = &entry.monitor.as_ref()?.options;
            options
                .forward
                .is_none()
                .then_some((name, options.scope.at))
        });
        let meant = Point::meant(at, running.clone().map(|(_, point)| point));
        let suitable = running.filter(|&(_, point)| meant.is_none_or(|it| it == point));
        let suitable = Vec::from_iter(suitable.map(|(name, _)| name));
        match (name, at, &suitable[..], &all[..]) {
            (None, Some(at), [], _) => Err(at.lacks_a_monitor()),
            (.., []) => Err(NO_MONITOR.to_owned()),
            (Some(name), ..) if self.entries.contains_key(name) => Ok(name.to_owned()),
            (Some(name), ..) => Err(format!("no monitor {name:?}; there is {}", listed(&all))),
            (None, _, &[name], _) | (None, _, [], &[name, ..]) => Ok(name.clone()),
            (None, Some(_), several, _) | (None, None, _, several) => {
                Err(format!("choose with --monitor: {}", listed(several)))
            }
        }
    }

    pub fn read(&mut self, name: &str, window: Window, now_ns: u64) -> Result<Reading, String> {
        self.tick(now_ns);
        let entry = self
            .entries
            .get_mut(name)
            .ok_or("the monitor was removed")?;
        if let Window::Last(_) = window {
            entry.catch_up(&mut self.datapath, now_ns);
        }
        match (&entry.monitor, entry.error_text().unwrap_or_default()) {
            (Some(monitor), _) => monitor.read(window, now_ns),
            (None, error) => Err(format!("monitor {name:?} is not running: {error}")),
        }
    }

    pub fn disable(&mut self, name: &str, cause: &str) {
        if let Some(entry) = self.entries.get_mut(name) {
            entry.disable(&mut self.datapath, cause);
        }
    }

    pub fn report(&mut self, now_ns: u64) -> Vec<MonitorReport> {
        self.tick(now_ns);
        let report = |(name, entry): (&String, &mut Entry)| {
            entry.catch_up(&mut self.datapath, now_ns);
            MonitorReport {
                name: name.clone(),
                running: entry.monitor.is_some(),
                error: entry.error_text(),
                warnings: entry
                    .monitor
                    .iter()
                    .flat_map(|it| self.datapath.warnings_about(&it.options))
                    .collect(),
                status: entry.monitor.as_ref().map(|monitor| monitor.status(now_ns)),
            }
        };
        self.entries.iter_mut().map(report).collect()
    }

    pub fn switch_report(&self) -> SwitchReport {
        let datapath = &self.datapath;
        SwitchReport {
            polling_threads: datapath.polling_threads(),
            counting_threads: datapath.counting.reports(),
            is_stalled: datapath.rings().any(|ring| ring.is_stalled()),
            counting_failure: datapath.counting_failure.clone(),
            placement: datapath.placement(),
            settings: datapath.settings.clone(),
            reserved_bytes: MemoryLimit::of(datapath).sum(self.footprints()),
            kernel: datapath.kernel.as_ref().map(|kernel| kernel.status()),
        }
    }
}
