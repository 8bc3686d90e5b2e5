//! `sketch/show`: every monitor's options, memory, totals, losses and cost.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::table::printable;
use super::{Measure, units};
use crate::monitor::{NO_MONITOR, Report, Status, Switch, Thread};
use crate::sketch::elastic::vector_path;

pub(super) const OFFLOAD_WARNING: &str =
    "hw-offload is on, and packets that the hardware forwards are not counted";

#[derive(Serialize)]
pub(super) struct Show {
    version: &'static str,
    vector_path: &'static str,
    threads: Vec<String>,
    warnings: Vec<&'static str>,
    monitors: Vec<Report>,
}

impl Show {
    pub fn new(switch: &Switch, only: Option<&str>) -> Result<Self, String> {
        let mut monitors = switch.report();
        if let Some(name) = only {
            monitors.retain(|monitor| monitor.name == name);
            monitors
                .first()
                .ok_or_else(|| format!("no monitor {name:?}"))?;
        }
        Ok(Self {
            version: env!("CARGO_PKG_VERSION"),
            vector_path: vector_path(),
            threads: switch.threads().iter().map(Thread::to_string).collect(),
            warnings: Vec::from_iter(switch.offloads_to_hardware().then_some(OFFLOAD_WARNING)),
            monitors,
        })
    }
}

impl Display for Show {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self {
            version,
            vector_path,
            ..
        } = self;
        let threads = if self.threads.is_empty() {
            "none".into()
        } else {
            self.threads.join(", ")
        };
        writeln!(
            f,
            "ovs-sketch {version}, {vector_path} path, polling threads: {threads}"
        )?;
        self.warnings
            .iter()
            .try_for_each(|warning| writeln!(f, "Warning: {warning}."))?;
        if self.monitors.is_empty() {
            writeln!(f, "{NO_MONITOR}")?;
        }
        for monitor in &self.monitors {
            let state = if monitor.running {
                "running"
            } else {
                "not running"
            };
            writeln!(f, "\n{}: {state}", printable(&monitor.name))?;
            let error = monitor.error.iter().map(|error| ("error", error.clone()));
            for (label, text) in error.chain(monitor.status.iter().flat_map(lines)) {
                writeln!(f, "  {label:<8} {}", printable(&text))?;
            }
        }
        Ok(())
    }
}

fn lines(status: &Status) -> [(&'static str, String); 5] {
    let size = |bytes: usize| units::cell(bytes as u64, Measure::Bytes);
    let heavy = (status.heavy_slots)
        .map(|slots| format!(" with {} heavy slots each", units::count(slots as u64)));
    let memory = format!(
        "{} of tables{}, {} of history in {} epochs",
        size(status.table_bytes),
        heavy.unwrap_or_default(),
        size(status.history_bytes),
        status.epochs
    );
    let totals = format!(
        "{} packets, {} bytes, {}{} unkeyed, in {}",
        units::count(status.totals.packets),
        units::count(status.totals.bytes),
        if status.totals.estimated.is_empty() {
            ""
        } else {
            "about "
        },
        units::count(status.totals.unkeyed_packets),
        units::duration(status.seconds)
    );
    let loss = format!(
        "{} packets skipped by sampling, {} left out by heavy-only, {} epochs missed, \
         {} epochs compacted",
        units::count(status.totals.skipped_packets),
        units::count(status.totals.shed_packets),
        status.missed_epochs,
        status.compacted_epochs
    );
    let mut cost = match status.cycles_per_packet {
        Some(cycles) => format!("{cycles:.1} cycles per packet"),
        None => "no cycles per packet measured".to_owned(),
    };
    if let Some(share) = status.cycle_share {
        cost += &format!(", {:.1}% of the busiest thread's cycles", 100.0 * share);
    }
    let options = status.options.clone();
    [
        ("options", options),
        ("memory", memory),
        ("totals", totals),
        ("loss", loss),
        ("cost", cost),
    ]
}
