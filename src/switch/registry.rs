//! All of a switch's monitors and forwarding threads. The caller supplies the time and the lock.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::Serialize;

use super::datapath::{Datapath, LaneControl};
use super::epochs::{Reading, Status, Window};
use super::handoff::{self, SLOTS, User};
use super::live_shard::LiveShard;
use super::monitor::Monitor;
use super::outputs::Definition;
use super::thread::Thread;
use crate::monitor::Options;
use crate::sys::panic_message;

pub(crate) const NO_MONITOR: &str = "No monitor is configured. Start one with:\n  \
    ovs-vsctl set Open_vSwitch . other_config:sketch-all=\"--mode inline\"";

/// Why a monitor's options are not in force.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    /// The options are tried again when a slot is free.
    #[error("at most {SLOTS} monitors can run")]
    NoSlot,
    #[error("disabled until its options change: {0}")]
    Disabled(String),
    #[error("{0}")]
    Other(String),
}

/// A `sketch-NAME` key of the database.
#[derive(Default)]
struct Entry {
    /// The value that was last tried.
    text: Option<String>,
    monitor: Option<Monitor>,
    /// Why `text` is not in force.
    error: Option<Refusal>,
}

impl Entry {
    /// Runs `work` on the monitor. An error or a panic disables this monitor alone.
    fn guard<T>(
        &mut self,
        datapath: &mut Datapath,
        work: impl FnOnce(&mut Monitor, &mut Datapath) -> Result<T, String>,
    ) -> Option<T> {
        let monitor = self.monitor.as_mut()?;
        let outcome = catch_unwind(AssertUnwindSafe(|| work(monitor, datapath)));
        let outcome = outcome.unwrap_or_else(|panic| Err(panic_message(&*panic)));
        outcome.map_err(|cause| self.disable(datapath, &cause)).ok()
    }

    fn error_text(&self) -> Option<String> {
        self.error.as_ref().map(Refusal::to_string)
    }

    fn disable(&mut self, datapath: &mut Datapath, cause: &str) {
        if let Some(monitor) = self.monitor.take() {
            monitor.stop(datapath);
            self.error = Some(Refusal::Disabled(cause.to_owned()));
        }
    }

    /// Brings the running epoch up to the present.
    fn catch_up(&mut self, datapath: &mut Datapath, now_ns: u64) {
        self.guard(datapath, |monitor, datapath| {
            monitor.catch_up(datapath, now_ns)
        });
    }
}

/// One monitor in `sketch/show`.
#[derive(Serialize)]
pub(crate) struct MonitorReport {
    pub name: String,
    pub running: bool,
    pub error: Option<String>,
    #[serde(skip)]
    pub misses_transit: bool,
    #[serde(flatten)]
    pub status: Option<Status>,
}

#[derive(Default)]
pub(super) struct MonitorRegistry {
    entries: BTreeMap<String, Entry>,
    pub datapath: Datapath,
    next_lane: u64,
}

impl MonitorRegistry {
    /// Makes the monitors those of `wanted`, by name. Returns a message for each new refusal.
    pub fn configure(&mut self, wanted: &BTreeMap<&str, &str>, now_ns: u64) -> Vec<String> {
        self.tick(now_ns);
        self.entries.retain(|name, entry| {
            let stays = wanted.contains_key(name.as_str());
            if !stays {
                entry.guard(&mut self.datapath, |it, datapath| {
                    it.finish(datapath, now_ns)
                });
            }
            stays
        });
        let mut refusals = Vec::new();
        for (&name, &text) in wanted {
            let mut entry = self.entries.remove(name).unwrap_or_default();
            let free_slot = (0..SLOTS).find(|&slot| self.monitors().all(|it| it.slot != slot));
            let waited_for_a_slot = matches!(entry.error, Some(Refusal::NoSlot));
            if entry.text.as_deref() != Some(text) || (waited_for_a_slot && free_slot.is_some()) {
                entry.text = Some(text.to_owned());
                entry.error = self
                    .apply(name, text, &mut entry.monitor, free_slot, now_ns)
                    .err();
                refusals.extend(
                    entry
                        .error
                        .iter()
                        .map(|error| format!("monitor {name:?}: {error}")),
                );
            }
            self.entries.insert(name.to_owned(), entry);
        }
        refusals
    }

    fn apply(
        &mut self,
        name: &str,
        text: &str,
        monitor: &mut Option<Monitor>,
        free_slot: Option<usize>,
        now_ns: u64,
    ) -> Result<(), Refusal> {
        let keeps = if monitor.is_some() {
            " (the earlier options stay in force)"
        } else {
            ""
        };
        let refused = |error: String| Refusal::Other(format!("{error}{keeps}"));
        if name.is_empty() {
            return Err(Refusal::Other(
                "a monitor needs a name, as in sketch-all".to_owned(),
            ));
        }
        let options = Options::parse(text).map_err(refused)?;
        if monitor
            .as_ref()
            .is_none_or(|running| running.options != options)
        {
            let slot = monitor
                .as_ref()
                .map(|it| it.slot)
                .or(free_slot)
                .ok_or(Refusal::NoSlot)?;
            let started = Monitor::start(
                Definition {
                    name,
                    text,
                    options,
                    slot,
                },
                monitor,
                &mut self.datapath,
                now_ns,
            );
            *monitor = Some(started.map_err(refused)?);
        }
        Ok(())
    }

    pub fn monitors(&self) -> impl Iterator<Item = &Monitor> {
        self.entries
            .values()
            .filter_map(|entry| entry.monitor.as_ref())
    }

    pub fn add_lane(&mut self, thread: Thread) -> (u64, User<LiveShard>) {
        let (user, slots) = handoff::new();
        self.next_lane += 1;
        let id = self.next_lane;
        let mut lane = LaneControl { id, thread, slots };
        for entry in self.entries.values_mut() {
            entry.guard(&mut self.datapath, |monitor, datapath| {
                monitor.add_lane(&mut lane, datapath)
            });
        }
        self.datapath.lanes.insert(id, lane);
        (id, user)
    }

    pub fn remove_lane(&mut self, id: u64, now_ns: u64) {
        self.tick(now_ns);
        if let Some(mut lane) = self.datapath.lanes.remove(&id) {
            for entry in self.entries.values_mut() {
                entry.guard(&mut self.datapath, |monitor, datapath| {
                    monitor.remove_lane(&mut lane, datapath, now_ns)
                });
            }
        }
    }

    /// Closes the epochs that have ended.
    pub fn tick(&mut self, now_ns: u64) {
        self.close_epochs(|monitor| monitor.is_due(now_ns), now_ns);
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

    /// The monitor that a query means.
    pub fn resolve(&self, name: Option<&str>) -> Result<String, String> {
        let names = || {
            self.entries
                .keys()
                .map(|name| format!("{name:?}"))
                .collect::<Vec<_>>()
        };
        let running: Vec<_> = self
            .entries
            .iter()
            .filter(|it| (it.1.monitor.as_ref()).is_some_and(|it| it.options.forward.is_none()))
            .collect();
        match (name, self.entries.first_key_value(), &running[..]) {
            (_, None, _) => Err(NO_MONITOR.to_owned()),
            (Some(name), ..) if self.entries.contains_key(name) => Ok(name.to_owned()),
            (Some(name), ..) => Err(format!(
                "no monitor {name:?}; there is {}",
                names().join(", ")
            )),
            (None, _, &[(name, _)]) | (None, Some((name, _)), []) => Ok(name.clone()),
            (None, ..) => Err(format!("choose with --monitor: {}", names().join(", "))),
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
                misses_transit: (entry.monitor.as_ref())
                    .is_some_and(|it| it.options.misses_transit(&self.datapath.port_names)),
                status: entry.monitor.as_ref().map(|monitor| monitor.status(now_ns)),
            }
        };
        self.entries.iter_mut().map(report).collect()
    }
}
