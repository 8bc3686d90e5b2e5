//! Keeps the events of alerts, in the store and in memory, and lists the alerts that they tell of.

use std::collections::{BTreeMap, VecDeque};
use std::path::PathBuf;
use std::sync::Mutex;
use std::thread::sleep;
use std::time::Duration;

use serde_json::Value;

use crate::store::alerts::{AlertName, MAX_ALERTS};
use crate::store::nats::NatsArgs;
use crate::store::{self, StoreError, StoreReader};
use crate::sys::{Log, lock};

const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// This process's own events. They are all that there is if the source is no store.
#[derive(Default)]
pub(crate) struct RecentAlerts(Mutex<VecDeque<String>>);

impl RecentAlerts {
    pub(super) fn add(&self, event: String) {
        let mut events = lock(&self.0);
        events.push_front(event);
        events.truncate(MAX_ALERTS);
    }

    /// The alerts of these events and of the `stored` ones, newest first. Each is the event that
    /// it fired with, and has the `state` and the `until` of the one that cleared it.
    pub fn list(&self, mut stored: Vec<String>) -> Vec<Value> {
        stored.extend(lock(&self.0).iter().cloned());
        let events = stored
            .iter()
            .filter_map(|event| serde_json::from_str(event).ok());
        let mut events = Vec::<Value>::from_iter(events.filter(Value::is_object));
        events.sort_by_key(|event| event["state"] != "firing");
        let mut alerts = BTreeMap::new();
        for event in events {
            let id = ["since", "rule", "monitor", "key"].map(|name| event[name].to_string());
            let alert = alerts.entry(id).or_insert_with(|| event.clone());
            for name in ["state", "until"] {
                alert[name] = event[name].clone();
            }
        }
        alerts.into_values().rev().collect()
    }
}

pub(super) struct AlertStorer {
    pub store: PathBuf,
    pub nats: NatsArgs,
}

impl AlertStorer {
    /// Stores each event. It waits for a server that is down.
    pub fn store_all(&self, events: impl Iterator<Item = (AlertName, String)>) {
        let (mut opened, mut log) = (None::<Box<dyn StoreReader>>, Log::default());
        for (name, event) in events {
            let mut put = || {
                if opened.is_none() {
                    opened = store::open_reader(&self.store, &self.nats)?;
                }
                opened
                    .as_ref()
                    .ok_or(StoreError::Empty)?
                    .put_alert(name, &event)
            };
            while let Err(error) = put() {
                log.say(format!("warning: cannot store an alert: {error}"));
                match error {
                    StoreError::Server(_) => sleep(RETRY_INTERVAL),
                    _ => break,
                }
            }
        }
    }
}
