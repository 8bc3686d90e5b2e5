//! An answer as a table.

mod census;
mod hosts;
mod rows;

use std::fmt::{self, Display, Formatter};

use super::answer::{Answer, Bounds, Findings};
use super::units;
use crate::snapshot::Measure;
use crate::sys::printable;

impl Display for Answer {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.write_totals(f)?;
        self.write_hosts(f)?;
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
                distinct_packets,
            } => {
                self.census_table(census, *entropy_bits, *distinct_packets)
                    .fmt(f)?;
            }
            Findings::Sizes { sizes, .. } if sizes.is_empty() => writeln!(f, "No flows.")?,
            Findings::Sizes { census, sizes } => {
                let (histogram, total) = (
                    census::histogram(sizes),
                    self.census_table(census, None, None),
                );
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
            Findings::Spreaders { rows, .. } if rows.is_empty() => writeln!(f, "No spreaders.")?,
            Findings::Spreaders { peers, rows, pairs } => {
                let about = if pairs.lower < pairs.upper {
                    "about "
                } else {
                    ""
                };
                writeln!(
                    f,
                    "A peer is a distinct {peers}; all keys together have {about}{}.\n",
                    units::count(pairs.estimate)
                )?;
                self.spreader_table(rows, pairs.estimate).fmt(f)?;
            }
            Findings::Bursts { rows, .. } if rows.is_empty() => writeln!(f, "No bursts.")?,
            Findings::Bursts {
                by,
                window_seconds,
                mean,
                rows,
            } => {
                writeln!(
                    f,
                    "The busiest stretches of {}:\n",
                    units::duration(*window_seconds)
                )?;
                self.burst_table(*by, rows, *window_seconds, *mean).fmt(f)?;
            }
        }
        self.write_timeline(f)?;
        for note in &self.body.notes {
            writeln!(f, "Note: {}.", printable(note))?;
        }
        self.write_per_host(f)
    }
}

impl Answer {
    fn write_totals(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}:", printable(&self.monitor))?;
        if !self.at.is_receive() && !self.monitor.starts_with(self.at.name()) {
            write!(f, " {}s,", self.at.name())?;
        }
        if let Some(start) = &self.time.start {
            write!(f, " {} from {start},", units::duration(self.time.seconds))?;
        }
        let (packets, counted) = (self.totals.packets, self.body.counted);
        let reception = self.totals.reception.unwrap_or_default();
        let lost = reception.lost.packets;
        let is_whole = lost == 0 && reception.silences == 0 && reception.doubtful.packets == 0;
        match (counted.sampled, self.totals.skipped_packets) {
            (false, _) if !is_whole => write!(f, " not sampled")?,
            (false, _) => write!(f, " every packet counted")?,
            (true, 0) => {
                write!(f, " sampled within {}", self.body.sketch)?;
            }
            (true, skipped) => {
                let share = units::share(packets.saturating_sub(skipped), packets);
                write!(f, " {share} of packets sampled")?;
            }
        }
        if lost > 0 {
            write!(f, ", {} lost", units::share(lost, packets))?;
        }
        if counted.heavy_only {
            write!(
                f,
                ", {} left out by heavy-only",
                units::share(self.totals.shed_packets, packets)
            )?;
        }
        if let Some(paths) = self.totals.paths.filter(|it| it.fast.packets > 0) {
            write!(
                f,
                ", {} on the fast path",
                units::share(paths.fast.packets, packets)
            )?;
        }
        if !self.body.filter.is_empty() {
            write!(f, ", filter {}", printable(&self.body.filter))?;
        }
        writeln!(f)?;
        let about = |total| {
            if self.totals.estimated.contains(&total) {
                "about "
            } else {
                ""
            }
        };
        for (total, measure) in [
            (self.totals.packets, Measure::Packets),
            (self.totals.bytes, Measure::Bytes),
        ] {
            write!(
                f,
                "{}{}",
                about(measure.name()),
                units::amount(total, measure)
            )?;
            match units::rate(total, measure, self.time.seconds) {
                Some(rate) => write!(f, " ({rate}), ")?,
                None => write!(f, ", ")?,
            }
        }
        let unkeyed = units::count(self.totals.unkeyed_packets);
        writeln!(f, "{}{unkeyed} unkeyed", about("unkeyed_packets"))?;
        if let Some(reasons) = self.reasons.as_ref().and_then(units::reasons) {
            writeln!(f, "Packets by reason: {}", printable(&reasons))?;
        }
        if let Some(decayed) = &self.decayed {
            let half_life = units::duration(decayed.half_life_seconds);
            writeln!(
                f,
                "Below, traffic counts half for every {half_life} of its age."
            )?;
        }
        Ok(())
    }

    fn write_timeline(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if let (Some(steps), Findings::Flows { rows, .. }) = (&self.timeline, &self.body.findings) {
            for (at, row) in rows.iter().enumerate() {
                let rates = steps.iter().flat_map(|it| {
                    units::rates_of_step(it.rows[at].estimate, it.time.seconds, it.gap_seconds)
                });
                let bars = units::sparkline(&Vec::from_iter(rates));
                writeln!(
                    f,
                    "\n{}\n{}",
                    printable(&row.key.to_string()),
                    bars.trim_end()
                )?;
            }
        }
        Ok(())
    }

    fn error_heading(&self) -> &'static str {
        match self.body.bounds {
            Bounds::Certain => "error (certain)",
            Bounds::Likely => "error (99%)",
        }
    }
}
