//! The commands of the daemon's control socket.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::query::Query;
use crate::snapshot::Seed;
use crate::source::query_runner::QueryRunner;
use crate::switch::{Switch, command_names, run_command};
use crate::sys::lock;
use crate::transport::unixctl::{self, ASK_STORE, CallError, SWITCH, UNKNOWN_COMMAND};

/// Those of the monitors in daemon mode, by name.
pub(super) type Seeds = Arc<Mutex<BTreeMap<String, Seed>>>;

/// Who runs the monitors.
pub(super) enum Monitors {
    /// The patched switch with this run directory.
    InSwitch(PathBuf),
    Here(Arc<Switch>),
}

pub(super) struct Commands {
    pub monitors: Monitors,
    pub store: QueryRunner,
    pub seeds: Seeds,
}

fn sketch_commands() -> impl Iterator<Item = &'static str> {
    command_names().filter_map(|name| name.to_str().ok())
}

impl Commands {
    pub fn run(&self, command: &str, words: Vec<String>) -> Result<String, String> {
        match (command, &self.monitors) {
            ("version", _) => Ok(format!("ovs-sketch {}\n", env!("CARGO_PKG_VERSION"))),
            ("list-commands", _) => {
                let names = ["list-commands"]
                    .into_iter()
                    .chain(sketch_commands())
                    .chain(["version"]);
                Ok(
                    names.fold("The available commands are:\n".to_owned(), |text, name| {
                        format!("{text}  {name}\n")
                    }),
                )
            }
            (ASK_STORE, _) => self.ask_store(&words),
            _ if sketch_commands().all(|name| name != command) => Err(format!(
                "{command:?} {UNKNOWN_COMMAND}; \"list-commands\" shows those that are"
            )),
            (_, Monitors::Here(switch)) => {
                run_command(switch, &[vec![command.to_owned()], words].concat())
            }
            (_, Monitors::InSwitch(directory)) => {
                unixctl::call(directory, SWITCH, command, &words).map_err(CallError::explain)
            }
        }
    }

    /// What has no JSON form is wrapped, as OVS does it.
    pub fn run_as_json(&self, command: &str, mut words: Vec<String>) -> Result<Value, String> {
        if command.starts_with("sketch/") && !words.iter().any(|it| it == "--json" || it == "--csv")
        {
            words.insert(0, "--json".to_owned());
        }
        let text = self.run(command, words)?;
        let object = serde_json::from_str(&text).ok().filter(Value::is_object);
        Ok(object.unwrap_or_else(|| json!({"reply-format": "plain", "reply": text})))
    }

    fn ask_store(&self, words: &[String]) -> Result<String, String> {
        let [query, monitor, options @ ..] = words else {
            return Err("expected a query and a monitor".to_owned());
        };
        let query = Query::named(query).ok_or_else(|| format!("unknown query {query:?}"))?;
        let mut store = self.store.clone();
        store.sources.monitor.seed = lock(&self.seeds).get(monitor).copied();
        store.monitor = Some(monitor.clone());
        let (answer, args) = store.ask(query, options)?;
        Ok(answer.render(&args))
    }
}
