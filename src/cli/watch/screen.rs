//! Draws the view. It uses no colour, and fits in 80 by 24.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Paragraph, Row as Cells, Table, TableState, Wrap};
use serde::Deserialize;
use serde_json::Value;

use super::state::{Load, Row, State, size};
use crate::packet::{Field, Filter};
use crate::query::units;
use crate::snapshot::{Measure, Reasons};
use crate::sys::printable;

const HINTS: &str = "k key  b measure  enter drill  esc back  [ ] time  m monitor  ? help  q quit";
const HELP: &str = "\
up, down    choose a row; also page up, page down, home, end
enter       the flows that make up the row
s, d        all flows from its source, or to its destination
esc         back
k, K        the next key, or the one before
b           rank by packets or by bytes
m           the next monitor
p           only the next polling thread
[, ]        the step of time before, or after; n returns to the present
+, -        longer steps of time, or shorter ones
space       pause
q           quit";
/// The cursor, and the columns of the rate and the share with the spaces before them.
const CURSOR: &str = "> ";
const RATE_WIDTH: usize = 11;
const SHARE_WIDTH: usize = 6;
const MIN_TREND_WIDTH: usize = 8;
const LOAD_WIDTH: usize = 39;
const MAX_LOAD_LINES: usize = 4;
const MAX_NOTES: usize = 3;

fn rate(amount: u64, by: Measure, answer: &Value) -> String {
    units::rate(amount, by, answer["seconds"].as_f64().unwrap_or(0.0))
        .unwrap_or_else(|| units::cell(amount, by))
}

fn cell((field, value): &(Field, String)) -> String {
    let protocol = value
        .parse()
        .ok()
        .filter(|_| *field == Field::Proto)
        .and_then(Filter::protocol_name);
    printable(protocol.unwrap_or(value))
}

/// Cuts out the middle of a text that is too wide, since the ends of an address tell more.
fn shortened(text: String, width: usize) -> String {
    let letters = Vec::from_iter(text.chars());
    match letters.len() > width {
        true => String::from_iter(
            [
                &letters[..width.saturating_sub(1) / 2],
                &['~'],
                &letters[letters.len() - width / 2..],
            ]
            .concat(),
        ),
        false => text,
    }
}

fn trend(rates: &[f64], width: usize, is_live: bool, has_unicode: bool) -> String {
    let shown = match is_live {
        true => rates[rates.len().saturating_sub(width)..].to_vec(),
        false => (rates
            .chunks(rates.len().div_ceil(width.max(1)).max(1))
            .map(|it| it.iter().sum::<f64>() / it.len() as f64))
        .collect(),
    };
    let plain = |bar: char| {
        "_.,-=+*#"
            .chars()
            .nth((bar as usize).wrapping_sub('▁' as usize))
            .unwrap_or(' ')
    };
    (units::sparkline(&shown)
        .chars()
        .map(|it| if has_unicode { it } else { plain(it) }))
    .collect()
}

pub(super) struct Screen {
    pub is_live: bool,
    pub has_unicode: bool,
    pub table: TableState,
}

impl Screen {
    pub fn draw(&mut self, frame: &mut Frame<'_>, state: &State) {
        let (width, answer) = (
            usize::from(frame.area().width),
            state.answer.as_ref().and_then(|it| it.as_ref().ok()),
        );
        let mut head = vec![Line::from(title(state, answer)).bold()];
        head.extend(answer.map(|it| Line::from(totals(it))));
        head.extend(answer.and_then(reasons).map(Line::from));
        head.extend(loads(state, width).into_iter().map(Line::from));
        let foot = answer.map_or(Vec::new(), |it| details(state, it));
        let heights = [head.len() + 1, foot.len(), 1].map(|it| Constraint::Length(it as u16));
        let [above, middle, below, last] =
            Layout::vertical([heights[0], Constraint::Fill(1), heights[1], heights[2]])
                .areas(frame.area());
        frame.render_widget(Paragraph::new(head), above);
        frame.render_widget(
            Paragraph::new(Vec::from_iter(foot.into_iter().map(Line::from))),
            below,
        );
        frame.render_widget(Line::from(HINTS).reversed(), last);
        let message = match &state.answer {
            _ if state.shows_help => HELP.to_owned(),
            Some(Ok(answer)) if !state.rows.is_empty() => {
                return self.draw_rows(frame, middle, state, answer);
            }
            Some(Ok(_)) => "No flows.".to_owned(),
            Some(Err(cause)) => Vec::from_iter(cause.lines().map(printable)).join("\n"),
            None => "Asking...".to_owned(),
        };
        frame.render_widget(Paragraph::new(message).wrap(Wrap { trim: false }), middle);
    }

    fn draw_rows(&mut self, frame: &mut Frame<'_>, area: Rect, state: &State, answer: &Value) {
        let (by, fields) = (
            state.view.by,
            Vec::from_iter(state.rows[0].key.iter().map(|(field, _)| *field)),
        );
        let widest = |at: usize| {
            state
                .rows
                .iter()
                .map(|row| cell(&row.key[at]).chars().count())
                .fold(fields[at].name().len(), usize::max)
        };
        let mut widths = Vec::from_iter((0..fields.len()).map(widest));
        let room = usize::from(area.width)
            .saturating_sub(CURSOR.len() + fields.len() + RATE_WIDTH + SHARE_WIDTH + 2);
        while widths.iter().sum::<usize>() + MIN_TREND_WIDTH > room
            && let Some(widest) = widths.iter_mut().max().filter(|it| **it > 3)
        {
            *widest -= 1;
        }
        let trend_width = room.saturating_sub(widths.iter().sum());
        let (total, other) = (
            answer[by.name()].as_u64().unwrap_or(0),
            size(&answer["other"]).estimate,
        );
        let numbers = |amount: u64| {
            [
                format!("{:>RATE_WIDTH$}", rate(amount, by, answer)),
                format!("{:>SHARE_WIDTH$}", units::share(amount.min(total), total)),
            ]
        };
        let line = |row: &Row| {
            let key = row
                .key
                .iter()
                .zip(&widths)
                .map(|(part, &width)| shortened(cell(part), width));
            Cells::new(key.chain(numbers(row.size.estimate)).chain([trend(
                &row.rates,
                trend_width,
                self.is_live,
                self.has_unicode,
            )]))
        };
        let headings = [
            format!("{:>RATE_WIDTH$}", "RATE"),
            format!("{:>SHARE_WIDTH$}", "SHARE"),
            "TREND".to_owned(),
        ];
        let header = Cells::new(
            fields
                .iter()
                .map(|it| it.name().to_uppercase())
                .chain(headings),
        );
        let label = (0..fields.len()).map(|at| if at == 0 { "other" } else { "" }.to_owned());
        let rows = state
            .rows
            .iter()
            .map(line)
            .chain((other > 0).then(|| Cells::new(label.chain(numbers(other)))));
        let all = widths
            .iter()
            .copied()
            .chain([RATE_WIDTH, SHARE_WIDTH, trend_width]);
        let table = Table::new(rows, all.map(|it| it as u16))
            .header(header.bold())
            .highlight_symbol(CURSOR)
            .row_highlight_style(Style::new().reversed());
        self.table.select(Some(state.cursor()));
        frame.render_stateful_widget(table, area, &mut self.table);
    }
}

fn title(state: &State, answer: Option<&Value>) -> String {
    let (view, paused) = (&state.view, state.is_paused.then(|| "PAUSED".to_owned()));
    let monitor = answer
        .and_then(|it| it["monitor"].as_str())
        .or(view.monitor.as_deref());
    let parts = [
        paused,
        Some(monitor.unwrap_or("ovs-sketch").to_owned()),
        answer.and_then(|it| Some(format!("{}s", it["at"].as_str()?))),
        Some(format!(
            "{} by {}",
            view.key.as_deref().unwrap_or("flows"),
            view.by.name()
        )),
        view.time.text(),
        view.pmd.as_ref().map(|it| format!("thread {it}")),
        Some(view.filter.join(",")).filter(|it| !it.is_empty()),
    ];
    printable(&Vec::from_iter(parts.into_iter().flatten()).join(" | "))
}

fn totals(answer: &Value) -> String {
    let [packets, bytes] =
        Measure::BOTH.map(|by| rate(answer[by.name()].as_u64().unwrap_or(0), by, answer));
    let end = answer["end"]
        .as_str()
        .and_then(|it| it.get(11..19))
        .map_or(String::new(), |it| format!("{it} UTC  "));
    let about = if answer["estimated"][0] == "packets" {
        "about "
    } else {
        ""
    };
    let hosts = answer["hosts"]
        .as_array()
        .map(Vec::len)
        .filter(|&it| it > 1)
        .map_or(String::new(), |it| format!("  {it} hosts"));
    format!(
        "{end}{about}{packets}  {bytes}  {}{hosts}",
        answer["counted"].as_str().unwrap_or_default()
    )
}

/// For drops: the rate of each reason, most first.
fn reasons(answer: &Value) -> Option<String> {
    let reasons = Reasons::deserialize(&answer["reasons"]).ok()?;
    let all = reasons.largest_first(Measure::Packets).into_iter();
    let all =
        all.map(|(name, it)| format!("{name} {}", rate(it.packets, Measure::Packets, answer)));
    Some(printable(&Vec::from_iter(all).join("  ")))
}

/// The busiest threads, side by side.
fn loads(state: &State, width: usize) -> Vec<String> {
    let mut loads = Vec::from_iter(&state.loads);
    let across = (width / (LOAD_WIDTH + 1)).max(1);
    loads.sort_by(|a, b| b.1.packets_a_second.total_cmp(&a.1.packets_a_second));
    loads.truncate(across * MAX_LOAD_LINES);
    loads.sort_by_key(|&(name, _)| (name.len(), name));
    let load = |(name, load): &(&String, &Load)| {
        let bar = load.busy.map(|busy| {
            format!(
                "[{:10}] {:3.0}%",
                "#".repeat((busy * 10.0).round() as usize),
                busy * 100.0
            )
        });
        let name = if *name == "main" {
            "main".to_owned()
        } else {
            format!("pmd {name}")
        };
        let text = format!(
            "{name:7} {:>9} {}",
            units::scaled(load.packets_a_second.round(), "pps"),
            bar.unwrap_or_default()
        );
        format!("{text:LOAD_WIDTH$}")
    };
    loads
        .chunks(across)
        .map(|it| Vec::from_iter(it.iter().map(load)).join(" "))
        .collect()
}

/// The chosen row in full, and what the answer may be missing.
fn details(state: &State, answer: &Value) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some(Row { key, size, .. }) = state.rows.get(state.cursor()) {
        let [lower, upper] = [size.lower, size.upper].map(|it| rate(it, state.view.by, answer));
        lines.push(Vec::from_iter(key.iter().map(cell)).join(" "));
        lines.push(match size.lower == size.upper {
            true => format!("exactly {lower}"),
            false => format!(
                "from {lower} to {upper} ({})",
                answer["bounds"].as_str().unwrap_or_default()
            ),
        });
    }
    let list = |name: &str| answer[name].as_array().into_iter().flatten();
    let missing = Vec::from_iter(list("missing_hosts").filter_map(|it| it["host"].as_str()));
    let missing = (!missing.is_empty())
        .then(|| format!("Missing hosts ({}): {}", missing.len(), missing.join(", ")));
    // A store's warnings come last, and matter most.
    let notes = list("notes")
        .rev()
        .filter_map(|it| Some(format!("Note: {}", it.as_str()?)));
    lines.extend(
        missing
            .into_iter()
            .chain(notes)
            .take(MAX_NOTES)
            .map(|it| printable(&it)),
    );
    lines
}
