//! What the view shows, fetched from the local switch or from sources.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;

use super::threads::{self, ThreadCounters};
use super::time::ShownTime;
use crate::monitor::duration_text;
use crate::query::{TOP, to_json};
use crate::service::daemon::call_monitors;
use crate::snapshot::Measure;
use crate::source::query_runner::QueryRunner;
use crate::store::HostArgs;
use crate::transport::unixctl::CallError;

const ROWS: usize = 200;

/// The question, as the user has set it.
#[derive(Clone, Default, PartialEq)]
pub(super) struct View {
    pub monitor: Option<String>,
    pub key: Option<String>,
    /// Terms of a match.
    pub filter: Vec<String>,
    pub by: Measure,
    pub pmd: Option<String>,
    pub time: ShownTime,
}

pub(super) struct Update {
    pub view: View,
    pub monitors: Vec<String>,
    /// The JSON of `top`.
    pub answer: Result<Value, String>,
    /// By core, or "main".
    pub threads: BTreeMap<String, ThreadCounters>,
}

pub(super) struct Fetcher {
    /// If it has no sources, the local switch is asked, and its options apply to the daemon's store.
    pub runner: QueryRunner,
    pub interval: Duration,
    /// The monitors' names. They are read only once from files, which do not change.
    pub monitors: Vec<String>,
}

#[derive(Deserialize)]
struct ShowReply {
    store: Option<String>,
    host: Option<String>,
    monitors: Vec<Value>,
}

impl Fetcher {
    fn is_local(&self) -> bool {
        self.runner.sources.sources.is_empty()
    }

    pub fn is_live(&self) -> bool {
        self.is_local() || self.runner.store().is_some()
    }

    pub fn fetch(&mut self, view: &View) -> Update {
        let answer = self
            .answer(view)
            .and_then(|json| serde_json::from_str(&json).map_err(|error| error.to_string()));
        Update {
            view: view.clone(),
            monitors: self.monitors.clone(),
            answer,
            threads: self.is_local().then(threads::fetch).unwrap_or_default(),
        }
    }

    fn answer(&mut self, view: &View) -> Result<String, String> {
        if !self.is_local() {
            if self.is_live() || self.monitors.is_empty() {
                self.monitors = self
                    .runner
                    .monitors()?
                    .into_iter()
                    .map(|it| it.name)
                    .collect();
            }
            return self.ask(&self.runner, view);
        }
        let show = call_monitors("sketch/show", &["--json".to_owned()]);
        let show = show.map_err(CallError::explain)?;
        let ShowReply {
            store,
            host,
            mut monitors,
        } = serde_json::from_str(&show).map_err(|error| error.to_string())?;
        monitors.retain(|monitor| monitor["forward"].is_null());
        monitors.sort_by_key(|monitor| monitor["at"].as_str().is_some_and(|at| at != "receive"));
        self.monitors = monitors
            .iter()
            .filter_map(|monitor| monitor["name"].as_str().map(str::to_owned))
            .collect();
        let chosen = view.monitor.as_ref().or(self.monitors.first());
        let is_counted_by_daemon = |monitor: &Value| {
            monitor["name"].as_str() == chosen.map(String::as_str) && monitor["paths"].is_object()
        };
        let needs_store = view.time.is_moved() || monitors.iter().any(is_counted_by_daemon);
        match store.filter(|_| view.pmd.is_none() && needs_store) {
            Some(store) => {
                let mut runner = self.runner.clone();
                runner.sources.sources = vec![Path::new(&store).to_owned()];
                runner.sources.hosts = HostArgs::only(host.as_deref());
                self.ask(&runner, view)
            }
            None if view.time.is_moved() => Err(
                "other times come from the store of ovs-sketch daemon, for all threads together; n shows the present".to_owned(),
            ),
            None => {
                call_monitors("sketch/top", &self.words(view)).map_err(|error| error.to_string())
            }
        }
    }

    fn ask(&self, runner: &QueryRunner, view: &View) -> Result<String, String> {
        let mut words = self.words(view);
        match runner.store() {
            _ if view.time.is_moved() => words.extend(view.time.words()),
            Some(_) => words.push(format!("--last={}", duration_text(self.interval))),
            None => words.push("--timeline".to_owned()),
        }
        Ok(to_json(&runner.ask(&TOP, &words)?.0))
    }

    fn words(&self, view: &View) -> Vec<String> {
        let filter = Some(view.filter.join(",")).filter(|it| !it.is_empty());
        let monitor = view.monitor.as_ref().or(self.monitors.first());
        let options = [
            ("monitor", monitor),
            ("key", view.key.as_ref()),
            ("filter", filter.as_ref()),
            ("pmd", view.pmd.as_ref()),
        ];
        let options = options
            .into_iter()
            .filter_map(|(name, value)| Some(format!("--{name}={}", value?)));
        options
            .chain([
                format!("--by={}", view.by.name()),
                format!("-n{ROWS}"),
                "--json".to_owned(),
            ])
            .collect()
    }
}
