//! An answer as CSV.

use std::fmt::Display;

use super::answer::{Answer, Bounds, Findings};
use super::named_key::NamedKey;
use super::time::Time;
use crate::sketch::Estimate;
use crate::sys::printable;

/// Each cell with its column's name.
type CsvLine = Vec<(&'static str, String)>;

/// A spreadsheet takes a cell that starts with one of these for a formula, unless a quote is before it.
fn text(text: &str) -> String {
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']);
    format!("{}{}", if is_formula { "'" } else { "" }, printable(text))
}

fn key(key: &NamedKey) -> CsvLine {
    (key.0
        .iter()
        .map(|(field, value)| (field.name(), text(&value.to_string()))))
    .collect()
}

fn size(size: Estimate<impl Display>) -> CsvLine {
    let cells = [
        ("estimate", size.estimate),
        ("lower", size.lower),
        ("upper", size.upper),
    ];
    cells.map(|(name, value)| (name, value.to_string())).into()
}

fn cell(name: &'static str, value: impl Display) -> CsvLine {
    vec![(name, value.to_string())]
}

impl Answer {
    /// What each line is about, and its numbers.
    fn lines(&self) -> Vec<(&Time, CsvLine)> {
        let lines: Vec<Vec<CsvLine>> = match (&self.body.findings, &self.timeline) {
            (Findings::Flows { by, rows, .. }, Some(steps)) => {
                let line = |(row, &amount): (&super::Row, _)| {
                    [key(&row.key), cell("by", by.name()), size(amount)].concat()
                };
                let steps = steps
                    .iter()
                    .flat_map(|step| rows.iter().zip(&step.rows).map(|it| (&step.time, it)));
                return steps.map(|(time, it)| (time, line(it))).collect();
            }
            (Findings::Flows { by, rows, .. }, None) => (rows
                .iter()
                .map(|it| vec![key(&it.key), cell("by", by.name()), size(it.size)]))
            .collect(),
            (Findings::Changes { by, rows, .. }, _) => (rows.iter())
                .map(|it| {
                    let sides = [
                        cell("before", it.before.estimate),
                        cell("after", it.after.estimate),
                    ];
                    vec![
                        key(&it.key),
                        cell("by", by.name()),
                        size(it.change),
                        sides.concat(),
                    ]
                })
                .collect(),
            (Findings::Prefixes { by, rows, .. }, _) => (rows.iter())
                .map(|it| {
                    vec![
                        key(&it.key),
                        cell("by", by.name()),
                        size(it.size),
                        cell("total", it.total.estimate),
                    ]
                })
                .collect(),
            (Findings::Spreaders { peers, rows, .. }, _) => (rows
                .iter()
                .map(|it| vec![key(&it.key), cell("peers", peers), size(it.size)]))
            .collect(),
            (Findings::Bursts { by, rows, .. }, _) => (rows
                .iter()
                .map(|it| vec![cell("at", &it.start), cell("by", by.name()), size(it.size)]))
            .collect(),
            (Findings::Sizes { sizes, .. }, _) => (sizes
                .iter()
                .map(|it| vec![cell("size", it.size), cell("flows", it.flows)]))
            .collect(),
            (
                Findings::Summary {
                    census,
                    entropy_bits,
                    distinct_packets,
                },
                _,
            ) => {
                let it = &self.totals;
                let totals = [
                    ("packets", it.packets),
                    ("bytes", it.bytes),
                    ("unkeyed_packets", it.unkeyed_packets),
                ];
                let total = |(name, amount)| {
                    let mut cells = size(Estimate::exact(amount));
                    (cells[1..]
                        .iter_mut()
                        .filter(|_| it.estimated.contains(&name)))
                    .for_each(|it| it.1.clear());
                    (name, cells)
                };
                let figures = (totals.map(total).into_iter())
                    .chain([("distinct", size(census.distinct))])
                    .chain(entropy_bits.map(|it| ("entropy_bits", size(it))))
                    .chain(distinct_packets.map(|it| ("distinct_packets", size(it))));
                figures
                    .map(|(name, cells)| vec![cell("figure", name), cells])
                    .collect()
            }
        };
        lines
            .into_iter()
            .map(|it| (&self.time, it.concat()))
            .collect()
    }

    /// The notes, and a sentence on each missing host.
    pub fn caveats(&self) -> Vec<String> {
        let missing = self
            .missing_hosts
            .iter()
            .map(|(host, cause)| format!("host {host:?} is missing: {cause}"));
        missing.chain(self.body.notes.iter().cloned()).collect()
    }

    /// Each line stands alone. The first of each answer has its notes.
    pub(super) fn to_csv(&self) -> String {
        let each = self.per_host.iter().map(|it| (&*it.host, &it.answer));
        let mut table: Vec<CsvLine> = Vec::new();
        for (host, answer) in [("", self)].into_iter().chain(each) {
            let mut notes = text(&answer.caveats().join(". "));
            let bounds = if answer.body.bounds == Bounds::Certain {
                "certain"
            } else {
                "99%"
            };
            for (Time { start, end, .. }, line) in answer.lines() {
                let mut first = vec![("monitor", text(&answer.monitor))];
                first.extend((!self.per_host.is_empty()).then(|| ("host", text(host))));
                first.extend(
                    [("start", start), ("end", end)]
                        .map(|(name, it)| (name, it.clone().unwrap_or_default())),
                );
                table.push(
                    [
                        first,
                        line,
                        cell("bounds", bounds),
                        cell("notes", std::mem::take(&mut notes)),
                    ]
                    .concat(),
                );
            }
        }
        let mut writer = csv::Writer::from_writer(Vec::new());
        let headings = table
            .first()
            .map(|line| Vec::from_iter(line.iter().map(|it| it.0)));
        for record in headings.into_iter().chain(
            table
                .iter()
                .map(|line| line.iter().map(|it| &*it.1).collect()),
        ) {
            writer
                .write_record(record)
                .expect("all lines have the same columns");
        }
        String::from_utf8_lossy(&writer.into_inner().unwrap_or_default()).into_owned()
    }
}
