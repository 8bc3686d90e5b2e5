//! An answer as a table.

use std::fmt::{self, Display, Formatter};

use super::answer::{Answer, Bounds, Findings, Row, Value};
use super::table::{Align, Table, printable};
use super::{Measure, units};
use crate::packet::{Field, Filter};
use crate::sketch::Estimate;

impl Display for Answer {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.write_totals(f)?;
        writeln!(f)?;
        match &self.body.findings {
            Findings::Flows { rows, .. } if rows.is_empty() => writeln!(f, "No flows.")?,
            Findings::Flows { by, rows, other } => self.flow_table(*by, rows, *other).fmt(f)?,
        }
        self.body
            .notes
            .iter()
            .try_for_each(|note| writeln!(f, "Note: {}.", printable(note)))
    }
}

impl Answer {
    fn write_totals(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}:", printable(&self.monitor))?;
        if let Some(start) = &self.start {
            write!(f, " {} from {start},", units::duration(self.seconds))?;
        }
        match self.totals.skipped_packets {
            0 => write!(f, " every packet counted")?,
            skipped => {
                let counted = self.totals.packets.saturating_sub(skipped);
                write!(
                    f,
                    " {} of packets sampled",
                    units::share(counted, self.totals.packets)
                )?;
            }
        }
        if !self.body.filter.is_empty() {
            write!(f, ", filter {}", printable(&self.body.filter))?;
        }
        writeln!(f)?;
        for (total, measure) in [
            (self.totals.packets, Measure::Packets),
            (self.totals.bytes, Measure::Bytes),
        ] {
            write!(f, "{}", units::amount(total, measure))?;
            match units::rate(total, measure, self.seconds) {
                Some(rate) => write!(f, " ({rate}), ")?,
                None => write!(f, ", ")?,
            }
        }
        let about = if self.totals.estimated.contains(&"unkeyed_packets") {
            "about "
        } else {
            ""
        };
        writeln!(
            f,
            "{about}{} unkeyed",
            units::count(self.totals.unkeyed_packets)
        )
    }

    fn flow_table(&self, by: Measure, rows: &[Row], other: Option<Estimate>) -> Table {
        let fields: Vec<Field> = rows[0].key.0.iter().map(|(field, _)| *field).collect();
        let key_columns = fields.iter().map(|&field| match field {
            Field::Src | Field::Dst | Field::Proto | Field::Port => (field.name(), Align::Left),
            _ => (field.name(), Align::Right),
        });
        let error = match self.body.bounds {
            Bounds::Certain => "error (certain)",
            Bounds::Likely => "error (99%)",
        };
        let size_columns = [by.name(), "rate", "share"].map(|name| (name, Align::Right));
        let mut table = Table::new(
            key_columns
                .chain(size_columns)
                .chain([(error, Align::Left)]),
        );

        let total = if by == Measure::Packets {
            self.totals.packets
        } else {
            self.totals.bytes
        };
        let size_cells = |size: Estimate| {
            [
                units::cell(size.estimate, by),
                units::rate(size.estimate, by, self.seconds).unwrap_or_else(|| "-".to_owned()),
                units::share(size.estimate, total),
                error_cell(size, by),
            ]
        };
        for row in rows {
            table.push(row.key.0.iter().map(key_cell).chain(size_cells(row.size)));
        }
        if let Some(other) = other.filter(|other| other.upper > 0) {
            let label = (0..fields.len()).map(|at| if at == 0 { "other" } else { "" }.to_owned());
            table.push(label.chain(size_cells(other)));
        }
        table
    }
}

fn key_cell((field, value): &(Field, Value)) -> String {
    match (field, value) {
        (_, Value::Text(text)) => text.clone(),
        (Field::Proto, &Value::Number(proto)) => {
            Filter::protocol_name(proto as u8).map_or_else(|| proto.to_string(), str::to_owned)
        }
        (_, Value::Number(number)) => number.to_string(),
    }
}

/// How far below and above the estimate the truth may be.
fn error_cell(size: Estimate, by: Measure) -> String {
    let gaps = [("-", size.lower), ("+", size.upper)].map(|(sign, bound)| {
        let gap = bound.abs_diff(size.estimate);
        (gap > 0).then(|| format!("{sign}{}", units::cell(gap, by)))
    });
    let gaps: Vec<String> = gaps.into_iter().flatten().collect();
    if gaps.is_empty() {
        "exact".to_owned()
    } else {
        gaps.join(" / ")
    }
}
