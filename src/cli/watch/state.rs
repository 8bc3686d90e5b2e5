//! What is on the screen, and what each key does to it.

use std::collections::BTreeMap;
use std::time::Instant;

use ratatui::crossterm::event::KeyCode;
use serde_json::Value;

use super::fetcher::{Update, View};
use super::threads::ThreadCounters;
use super::time::ShownTime;
use crate::packet::{Field, quoted};
use crate::query::units;
use crate::sketch::Estimate;
use crate::snapshot::Measure;

/// With `--tenants`, `k` goes through these too.
const TENANT_KEYS: [Option<&str>; 4] =
    [Some("vm"), Some("to_vm"), Some("network"), Some("project")];
/// So it does through these for drops, and through the last of them for upcalls.
const DROP_KEYS: [&str; 3] = ["reason", "reason,out_port", "port"];
/// The keys that `k` steps through. `None` is the monitor's own key.
const KEYS: [Option<&str>; 8] = [
    None,
    Some("src"),
    Some("dst"),
    Some("src,dst"),
    Some("src/24/64"),
    Some("dst/24/64"),
    Some("proto,dport"),
    Some("proto,sport"),
];
/// How many rates a row remembers.
const HISTORY: usize = 240;
const PAGE: usize = 10;

pub(super) type Key = Vec<(Field, String)>;

pub(super) struct Row {
    pub key: Key,
    pub size: Estimate,
    /// Oldest first.
    pub rates: Vec<f64>,
}

/// A polling thread's load since the previous update.
pub(super) struct Load {
    pub packets_a_second: f64,
    pub busy: Option<f64>,
}

#[derive(Default)]
pub(super) struct State {
    pub view: View,
    /// Whether any row has had a tenant's field.
    has_tenants: bool,
    /// The keys that `k` goes through first, if the monitor is of drops or upcalls.
    event_keys: &'static [&'static str],
    /// The views that the user drilled down from.
    earlier_views: Vec<View>,
    pub monitors: Vec<String>,
    /// Absent until the first answer for this view has come.
    pub answer: Option<Result<Value, String>>,
    pub rows: Vec<Row>,
    /// Absent while the cursor rests on the top row, whichever flow that is.
    chosen: Option<Key>,
    pub loads: BTreeMap<String, Load>,
    threads: Option<(Instant, BTreeMap<String, ThreadCounters>)>,
    pub is_paused: bool,
    pub shows_help: bool,
}

pub(super) fn size(row: &Value) -> Estimate {
    let [estimate, lower, upper] =
        ["estimate", "lower", "upper"].map(|name| row[name].as_u64().unwrap_or(0));
    Estimate {
        estimate,
        lower,
        upper,
    }
}

/// The item that is `step` places after `current`, wrapping around at the end.
fn next<T: PartialEq + Clone>(all: &[T], current: &T, step: usize) -> T {
    let at = all.iter().position(|it| it == current).unwrap_or(0);
    all.get((at + step) % all.len().max(1))
        .unwrap_or(current)
        .clone()
}

impl State {
    pub fn new(view: View) -> Self {
        Self {
            view,
            ..Self::default()
        }
    }

    pub fn cursor(&self) -> usize {
        (self
            .rows
            .iter()
            .position(|row| Some(&row.key) == self.chosen.as_ref()))
        .unwrap_or(0)
    }

    pub fn update(
        &mut self,
        Update {
            view,
            monitors,
            answer,
            threads,
        }: Update,
    ) {
        if view != self.view || (self.is_paused && self.answer.is_some()) {
            return;
        }
        self.monitors = monitors;
        self.measure(threads);
        match (&answer, &self.answer) {
            (Ok(new), Some(Ok(old))) if new["end"] == old["end"] => {}
            (Ok(new), _) => self.rank(new),
            (Err(_), _) => self.rows.clear(),
        }
        self.answer = Some(answer);
    }

    fn measure(&mut self, threads: BTreeMap<String, ThreadCounters>) {
        let (then, earlier) = self
            .threads
            .take()
            .unwrap_or((Instant::now(), BTreeMap::new()));
        let load = |(name, now): (&String, &ThreadCounters)| {
            let since = |count: fn(&ThreadCounters) -> u64| {
                count(now).saturating_sub(count(earlier.get(name).unwrap_or(now))) as f64
            };
            let (busy, idle) = (since(|it| it.busy_cycles), since(|it| it.idle_cycles));
            let load = Load {
                packets_a_second: since(|it| it.packets) / then.elapsed().as_secs_f64().max(1e-3),
                busy: (busy + idle > 0.0)
                    .then(|| busy / (busy + idle))
                    .or(now.busy_percent.map(|it| it.min(100) as f64 / 100.0)),
            };
            (name.clone(), load)
        };
        self.loads = threads.iter().map(load).collect();
        self.threads = Some((Instant::now(), threads));
    }

    fn rank(&mut self, answer: &Value) {
        self.event_keys = match answer["at"].as_str() {
            Some("drop") => &DROP_KEYS,
            Some("upcall") => &DROP_KEYS[2..],
            _ => &[],
        };
        let mut earlier = BTreeMap::from_iter(self.rows.drain(..).map(|row| (row.key, row.rates)));
        let rate = |amount: &Value, time: &Value| {
            let [seconds, gap] =
                ["seconds", "gap_seconds"].map(|name| time[name].as_f64().unwrap_or(0.0));
            units::rates_of_step(size(amount).estimate, seconds, gap)
        };
        let rows = || answer["rows"].as_array().into_iter().flatten();
        // Most drops have none, and a terminal is narrow.
        let has_out_ports = rows().any(|row| !row["key"]["out_port"].is_null());
        let shown = Field::NAMED
            .into_iter()
            .filter(|&it| it != Field::OutPort || has_out_ports);
        for (at, row) in rows().enumerate() {
            let value = |field: Field| {
                let value = row["key"].get(field.name())?;
                Some((
                    field,
                    match value {
                        Value::String(text) => text.clone(),
                        Value::Null => String::new(),
                        number => number.to_string(),
                    },
                ))
            };
            let key: Key = shown.clone().filter_map(value).collect();
            self.has_tenants |= key.iter().any(|(field, _)| field.is_of_tenants());
            let mut rates = earlier.remove(&key).unwrap_or_default();
            match answer["timeline"].as_array() {
                Some(steps) => {
                    rates = steps
                        .iter()
                        .flat_map(|step| rate(&step["rows"][at], step))
                        .collect()
                }
                None => {
                    rates.drain(..rates.len().saturating_sub(HISTORY));
                    rates.extend(rate(row, answer));
                }
            }
            self.rows.push(Row {
                key,
                size: size(row),
                rates,
            });
        }
    }

    fn move_to(&mut self, at: usize) {
        let row = self.rows.get(at).or(self.rows.last());
        self.chosen = row.filter(|_| at > 0).map(|it| it.key.clone());
    }

    /// Shows the monitor's own flows that have the chosen row's values in these fields.
    fn drill(&mut self, is_wanted: impl Fn(Field) -> bool) {
        let key = self
            .rows
            .get(self.cursor())
            .into_iter()
            .flat_map(|row| &row.key);
        let terms = key
            .filter(|(field, _)| is_wanted(*field))
            .map(|(field, value)| {
                format!(
                    "{}={}",
                    field.name(),
                    quoted(Some(value.as_str()).filter(|it| !it.is_empty()))
                )
            });
        let terms = Vec::from_iter(terms.filter(|term| !self.view.filter.contains(term)));
        if !terms.is_empty() {
            self.earlier_views.push(self.view.clone());
            self.view.filter.extend(terms);
            self.view.key = None;
        }
    }

    /// Says whether the question has changed.
    pub fn press(&mut self, key: KeyCode) -> bool {
        let (before, cursor) = (self.view.clone(), self.cursor());
        let answer = self.answer.as_ref().and_then(|it| it.as_ref().ok());
        match key {
            _ if self.shows_help => self.shows_help = false,
            KeyCode::Char('?' | 'h') => self.shows_help = true,
            KeyCode::Char(' ') => self.is_paused = !self.is_paused,
            KeyCode::Up => self.move_to(cursor.saturating_sub(1)),
            KeyCode::Down => self.move_to(cursor + 1),
            KeyCode::PageUp => self.move_to(cursor.saturating_sub(PAGE)),
            KeyCode::PageDown => self.move_to(cursor + PAGE),
            KeyCode::Home => self.move_to(0),
            KeyCode::End => self.move_to(usize::MAX),
            KeyCode::Enter | KeyCode::Right => self.drill(|_| true),
            KeyCode::Char('s') => self.drill(|it| it == Field::Src),
            KeyCode::Char('d') => self.drill(|it| it == Field::Dst),
            KeyCode::Esc | KeyCode::Backspace | KeyCode::Left => {
                if let Some(View { key, filter, .. }) = self.earlier_views.pop() {
                    (self.view.key, self.view.filter) = (key, filter);
                }
            }
            KeyCode::Char(letter @ ('k' | 'K')) => {
                let mut keys = KEYS.to_vec();
                keys.splice(1..1, TENANT_KEYS.into_iter().filter(|_| self.has_tenants));
                keys.splice(1..1, self.event_keys.iter().copied().map(Some));
                let step = if letter == 'k' { 1 } else { keys.len() - 1 };
                self.view.key = next(&keys, &before.key.as_deref(), step).map(str::to_owned);
            }
            KeyCode::Char('[') => self.view.time = before.time.earlier(answer),
            KeyCode::Char(']') => self.view.time = before.time.later(answer),
            KeyCode::Char('+' | '=') => self.view.time = before.time.longer(),
            KeyCode::Char('-') => self.view.time = before.time.shorter(),
            KeyCode::Char('n') => self.view.time = ShownTime::default(),
            KeyCode::Char('b') => self.view.by = next(&Measure::BOTH, &before.by, 1),
            KeyCode::Char('m') => {
                let monitors = Vec::from_iter(self.monitors.iter().cloned().map(Some));
                self.view.monitor = next(&monitors, &before.monitor, 1);
                // The next monitor may not know why packets are dropped.
                self.view.key.take_if(|key| key.starts_with("reason"));
            }
            KeyCode::Char('p') => {
                let threads = Vec::from_iter(
                    [None]
                        .into_iter()
                        .chain(self.loads.keys().cloned().map(Some)),
                );
                self.view.pmd = next(&threads, &before.pmd, 1);
            }
            _ => {}
        }
        if self.view != before {
            (self.answer, self.rows, self.chosen) = (None, Vec::new(), None);
        }
        self.view != before
    }
}
