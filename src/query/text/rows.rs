//! Tables of ranked rows.

use crate::packet::{Field, Filter};
use crate::query::answer::{Answer, Burst, Change, Prefix, Row};
use crate::query::named_key::{NamedKey, Value};
use crate::query::table::{Align, Table};
use crate::query::units;
use crate::sketch::{Estimate, Traffic};
use crate::snapshot::Measure;

impl Answer {
    pub(super) fn flow_table(&self, by: Measure, rows: &[Row], other: Option<Estimate>) -> Table {
        let mut table = self.table(&rows[0].key, &[by.name(), "rate", "share"]);
        for row in rows {
            let sizes = self.size_cells(row.size, by).into_iter();
            table.push(
                key_cells(&row.key)
                    .chain(sizes)
                    .chain([error_cell(row.size, by)]),
            );
        }
        if let Some(other) = other.filter(|other| other.upper > 0) {
            let label =
                (0..rows[0].key.0.len()).map(|at| if at == 0 { "other" } else { "" }.to_owned());
            table.push(
                label
                    .chain(self.size_cells(other, by))
                    .chain([error_cell(other, by)]),
            );
        }
        table
    }

    pub(super) fn prefix_table(&self, by: Measure, rows: &[Prefix], other: Estimate) -> Table {
        let mut table = self.table(&rows[0].key, &[by.name(), "rate", "share", "with parts"]);
        let mut push = |label: String, size: Estimate, total: u64| {
            let total = (total != size.estimate).then(|| units::cell(total, by));
            let last = [total.unwrap_or_default(), error_cell(size, by)];
            table.push(
                [label]
                    .into_iter()
                    .chain(self.size_cells(size, by))
                    .chain(last),
            );
        };
        for row in rows {
            push(key_cells(&row.key).collect(), row.size, row.total.estimate);
        }
        if other.upper > 0 {
            push("other".to_owned(), other, other.estimate);
        }
        table
    }

    pub(super) fn change_table(&self, by: Measure, rows: &[Change], total: u64) -> Table {
        let mut table = self.table(&rows[0].key, &["before", "after", "change", "share"]);
        for Change {
            key,
            change,
            before,
            after,
        } in rows
        {
            let amount = change.estimate.unsigned_abs() as u64;
            let sign = if change.estimate < 0 { "-" } else { "+" };
            table.push(key_cells(key).chain([
                units::cell(before.estimate, by),
                units::cell(after.estimate, by),
                format!("{sign}{}", units::cell(amount, by)),
                units::share(amount, total),
                error_cell(*change, by),
            ]));
        }
        table
    }

    pub(super) fn spreader_table(&self, rows: &[Row], pairs: u64) -> Table {
        let mut table = self.table(&rows[0].key, &["peers", "share"]);
        for Row { key, size } in rows {
            let (count, share) = (
                units::count(size.estimate),
                units::share(size.estimate, pairs),
            );
            table.push(key_cells(key).chain([count, share, error_cell(*size, Measure::Packets)]));
        }
        table
    }

    pub(super) fn burst_table(
        &self,
        by: Measure,
        rows: &[Burst],
        seconds: f64,
        mean: f64,
    ) -> Table {
        let numbers = [by.name(), "rate", "times the mean"].map(|name| (name, Align::Right));
        let columns = [("start", Align::Left)].into_iter().chain(numbers);
        let mut table = Table::new(columns.chain([(self.error_heading(), Align::Left)]));
        for Burst { start, size } in rows {
            table.push([
                start.clone(),
                units::cell(size.estimate, by),
                units::rate(size.estimate, by, seconds).unwrap_or_default(),
                format!("{:.1}", size.estimate as f64 / mean),
                error_cell(*size, by),
            ]);
        }
        table
    }

    /// A table of keys like this one, then `numbers`, then their error.
    fn table(&self, key: &NamedKey, numbers: &[&'static str]) -> Table {
        let key_columns = key.0.iter().map(|&(field, _)| match field {
            Field::Sport | Field::Dport | Field::Vlan | Field::Vni | Field::Dscp => {
                (field.name(), Align::Right)
            }
            _ => (field.name(), Align::Left),
        });
        let numbers = numbers.iter().map(|&name| (name, Align::Right));
        Table::new(
            key_columns
                .chain(numbers)
                .chain([(self.error_heading(), Align::Left)]),
        )
    }

    fn size_cells(&self, size: Estimate, by: Measure) -> [String; 3] {
        let (packets, bytes) = (self.totals.packets, self.totals.bytes);
        let (total, seconds) = match &self.decayed {
            Some(decayed) => (decayed.total, decayed.seconds),
            None => (Traffic { packets, bytes }, self.time.seconds),
        };
        [
            units::cell(size.estimate, by),
            units::rate(size.estimate, by, seconds).unwrap_or_else(|| "-".to_owned()),
            units::share(size.estimate.min(by.of(total)), by.of(total)),
        ]
    }
}

fn key_cells(key: &NamedKey) -> impl Iterator<Item = String> {
    key.0.iter().map(|(field, value)| match (field, value) {
        (Field::Proto, &Value::Number(proto)) => {
            Filter::protocol_name(proto as u8).map_or_else(|| proto.to_string(), str::to_owned)
        }
        (Field::EthType, Value::Number(number)) => format!("{number:#06x}"),
        (Field::TcpFlags, Value::Number(number)) => format!("{number:#05x}"),
        (_, Value::Unknown) => "-".to_owned(),
        _ => value.to_string(),
    })
}

/// How far below and above the estimate the truth may be.
pub(super) fn error_cell(size: Estimate<impl Copy + Into<i128>>, by: Measure) -> String {
    let size = size.map(Into::into);
    let gap = |bound: i128| bound.abs_diff(size.estimate).try_into().unwrap_or(u64::MAX);
    gaps(
        [size.lower, size.upper].map(|bound| (gap(bound) > 0).then(|| units::cell(gap(bound), by))),
    )
}

/// Joins the gaps below and above an estimate.
pub(super) fn gaps(gaps: [Option<String>; 2]) -> String {
    match gaps {
        [None, None] => "exact".to_owned(),
        [Some(below), None] => format!("-{below}"),
        [None, Some(above)] => format!("+{above}"),
        [Some(below), Some(above)] => format!("-{below} / +{above}"),
    }
}
