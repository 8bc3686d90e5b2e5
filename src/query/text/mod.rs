//! An answer as a table.

mod census;
mod rows;

use std::fmt::{self, Display, Formatter};

use super::answer::{Answer, Bounds, Findings};
use super::table::printable;
use super::{Measure, units};

impl Display for Answer {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.write_totals(f)?;
        writeln!(f)?;
        match &self.body.findings {
            Findings::Flows { rows, .. } if rows.is_empty() => writeln!(f, "No flows.")?,
            Findings::Flows { by, rows, other } => self.flow_table(*by, rows, *other).fmt(f)?,
            Findings::Changes {
                by,
                rows,
                total_change,
                before,
                after,
            } => {
                let [before, after] = [before, after].map(|period| {
                    let amount = units::amount(by.of(period.total), *by);
                    format!("{amount} in {}", units::duration(period.time.seconds))
                });
                let total = units::amount(total_change.estimate, *by);
                let about = if total_change.lower < total_change.upper {
                    "about "
                } else {
                    ""
                };
                writeln!(
                    f,
                    "From {before} to {after}; flows changed by {about}{total} in all.\n"
                )?;
                match rows.is_empty() {
                    true => writeln!(f, "No changes.")?,
                    false => self.change_table(*by, rows, total_change.estimate).fmt(f)?,
                }
            }
            Findings::Summary {
                census,
                entropy_bits,
            } => {
                self.census_table(census, Some(*entropy_bits)).fmt(f)?;
            }
            Findings::Sizes { sizes, .. } if sizes.is_empty() => writeln!(f, "No flows.")?,
            Findings::Sizes { census, sizes } => {
                let (histogram, total) =
                    (census::histogram(sizes), self.census_table(census, None));
                write!(f, "{histogram}\n{total}")?;
            }
            Findings::Prefixes {
                by,
                threshold,
                rows,
                ..
            } if rows.is_empty() => {
                writeln!(
                    f,
                    "No network has {} or more.",
                    units::amount(*threshold, *by)
                )?;
            }
            Findings::Prefixes {
                by, rows, other, ..
            } => self.prefix_table(*by, rows, *other).fmt(f)?,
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
        if let Some(start) = &self.time.start {
            write!(f, " {} from {start},", units::duration(self.time.seconds))?;
        }
        let (packets, counted) = (self.totals.packets, self.body.counted);
        match (counted.sampled, self.totals.skipped_packets) {
            (false, _) => write!(f, " every packet counted")?,
            (true, 0) => {
                write!(f, " sampled within {}", self.body.sketch)?;
            }
            (true, skipped) => {
                let share = units::share(packets.saturating_sub(skipped), packets);
                write!(f, " {share} of packets sampled")?;
            }
        }
        if counted.heavy_only {
            write!(
                f,
                ", {} left out by heavy-only",
                units::share(self.totals.shed_packets, packets)
            )?;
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
            match units::rate(total, measure, self.time.seconds) {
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

    fn error_heading(&self) -> &'static str {
        match self.body.bounds {
            Bounds::Certain => "error (certain)",
            Bounds::Likely => "error (99%)",
        }
    }
}
