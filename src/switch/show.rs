//! `sketch/show`: every monitor's options, memory, totals, losses and cost.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::advice;
use super::counting::ThreadReport;
use super::epochs::Status;
use super::forward::ForwardStatus;
use super::kernel::KernelStatus;
use super::memory::size;
use super::outbox::Daemon;
use super::ports::PortLosses;
use super::registry::{MonitorReport, NO_MONITOR};
use super::runtime::Switch;
use super::thread::Thread;
use crate::packet::Point;
use crate::query::units;
use crate::sketch::elastic::vector_path;
use crate::sys::printable;

pub(super) const OFFLOAD_WARNING: &str =
    "hw-offload is on, and packets that the hardware forwards are not counted";
pub(super) const NO_DAEMON: &str =
    "no daemon is attached, so the fast path alone is counting; start \"ovs-sketch daemon\"";
/// Below this load a counting thread mostly wakes for nothing, so its cycles per packet mean little.
const BUSY: f64 = 0.05;

#[derive(Serialize)]
pub(super) struct Show {
    version: &'static str,
    vector_path: &'static str,
    /// Those that poll ports.
    threads: Vec<String>,
    counting_threads: Vec<ThreadReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    kernel: Option<KernelStatus>,
    /// What tables and rings take, and the limit on those and the histories together.
    reserved_bytes: usize,
    max_memory_bytes: usize,
    warnings: Vec<String>,
    /// The attached daemon's.
    store: Option<String>,
    /// The switch's name there, if the store is shared.
    host: Option<String>,
    monitors: Vec<MonitorReport>,
    /// Beside a monitor of drops, since it cannot see all of these.
    #[serde(skip_serializing_if = "Option::is_none")]
    port_losses: Option<Vec<PortLosses>>,
}

pub(super) fn lag_warning(switch: &Switch) -> Option<String> {
    let lag = units::duration(switch.daemon_lag()?.as_secs_f64());
    Some(format!(
        "the daemon's store is {lag} behind; the daemon is stopped or overloaded, or cannot write"
    ))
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
        let mut warnings = Vec::from_iter(
            switch
                .offloads_to_hardware()
                .then(|| OFFLOAD_WARNING.to_owned()),
        );
        let mut statuses = monitors.iter().flat_map(|it| &it.status);
        let store = match switch.daemon() {
            Daemon::Attached(store) => Some(store),
            Daemon::Impossible(cause) => {
                warnings.push(cause);
                None
            }
            Daemon::Absent => {
                let is_missed = statuses.any(|it| it.totals.paths.is_some());
                warnings.extend(is_missed.then(|| NO_DAEMON.to_owned()));
                None
            }
        };
        warnings.extend(lag_warning(switch));
        let report = switch.switch_report();
        warnings.extend(advice::warnings(&report, &monitors));
        for MonitorReport {
            name,
            warnings: own,
            ..
        } in &monitors
        {
            warnings.extend(
                own.iter()
                    .map(|warning| format!("monitor {name:?}: {warning}")),
            );
        }
        let forwarding = monitors
            .iter()
            .flat_map(|it| &it.status)
            .flat_map(|it| &it.forward);
        warnings.extend(forwarding.filter_map(|it| {
            Some(format!(
                "samples cannot leave by {:?}: {}",
                it.port, it.problem?
            ))
        }));
        let has_drops = (monitors.iter().flat_map(|it| &it.status)).any(|it| it.at == Point::Drop);
        Ok(Self {
            port_losses: has_drops.then(|| switch.port_losses()),
            version: env!("CARGO_PKG_VERSION"),
            vector_path: vector_path(),
            threads: report
                .polling_threads
                .iter()
                .map(Thread::to_string)
                .collect(),
            counting_threads: report.counting_threads,
            kernel: report.kernel,
            reserved_bytes: report.reserved_bytes,
            max_memory_bytes: report.settings.max_memory,
            warnings,
            host: store.as_ref().and_then(|it| it.host.clone()),
            store: store.map(|it| it.place),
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
        write!(f, "ovs-sketch {version}, {vector_path} path, ")?;
        match &self.kernel {
            Some(kernel) => write_kernel(f, kernel)?,
            None => writeln!(f, "polling threads: {threads}")?,
        }
        for thread in &self.counting_threads {
            writeln!(f, "{}", thread_line(thread))?;
        }
        if !self.monitors.is_empty() {
            let [reserved, limit] = [self.reserved_bytes, self.max_memory_bytes].map(size);
            writeln!(f, "Tables and rings take {reserved} of at most {limit}")?;
        }
        if let Some(store) = &self.store {
            writeln!(f, "A daemon stores the epochs in {}", printable(store))?;
        }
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
            for (label, text) in error.chain(
                monitor
                    .status
                    .iter()
                    .flat_map(|it| lines(it, self.kernel.is_none())),
            ) {
                writeln!(f, "  {label:<8} {}", printable(&text))?;
            }
        }
        (self.port_losses.iter()).try_for_each(|ports| write_losses(f, ports))
    }
}

fn write_kernel(f: &mut Formatter<'_>, kernel: &KernelStatus) -> fmt::Result {
    let ports = Vec::from_iter(kernel.ports.iter().map(|port| printable(port)));
    writeln!(f, "kernel datapath")?;
    match ports.is_empty() {
        true => writeln!(f, "No port is counted")?,
        false => writeln!(f, "Ports, by {}: {}", kernel.method, ports.join(", "))?,
    }
    writeln!(
        f,
        "The kernel has seen {} packets, and {} found their CPU's ring full. Its rings take {}",
        units::count(kernel.cpus.iter().map(|cpu| cpu.packets).sum()),
        units::count(kernel.overflowed_packets),
        size(kernel.memory_bytes)
    )
}

fn write_losses(f: &mut Formatter<'_>, ports: &[PortLosses]) -> fmt::Result {
    if ports.is_empty() {
        return writeln!(f, "\nThe ports' own counters show no lost packets.");
    }
    writeln!(f, "\nThe ports' own counters, since each port was made:")?;
    for port in ports {
        let counter = |(name, count)| format!("{name} {}", units::count(count));
        let counters = Vec::from_iter(port.counters().map(counter)).join(", ");
        writeln!(f, "  {}: {counters}", printable(&port.port))?;
    }
    writeln!(
        f,
        "No monitor sees what a NIC or the kernel loses, as in rx_missed and rx_errors."
    )
}

fn thread_line(thread: &ThreadReport) -> String {
    let plural = |count| if count == 1 { "" } else { "s" };
    let cores = Vec::from_iter(thread.cores.iter().map(u32::to_string));
    let cycles = (thread.cycles_per_packet)
        .filter(|_| thread.load >= BUSY)
        .map(|cycles| format!(", {cycles:.1} cycles per packet"));
    format!(
        "Counting thread for PMD{} {}, on core{} {}: {:.1}% busy{}",
        plural(thread.pmds.len()),
        thread.pmds.join(", "),
        plural(cores.len()),
        cores.join(", "),
        100.0 * thread.load,
        cycles.unwrap_or_default()
    )
}

fn lines(status: &Status, has_pmds: bool) -> impl Iterator<Item = (&'static str, String)> {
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
    if let Some(share) = status
        .counted_by_pmds
        .share
        .filter(|_| has_pmds && status.forward.is_none())
    {
        cost += &format!(", {:.1}% of packets counted by PMDs", 100.0 * share);
    }
    if let Some(share) = status.cycle_share {
        cost += &format!(", {:.1}% of the busiest thread's cycles", 100.0 * share);
    }
    let options = status.options.clone();
    let paths = status.totals.paths.map(|paths| {
        let [normal, fast] = [paths.normal, paths.fast].map(|it| units::count(it.packets));
        (
            "paths",
            format!("{normal} packets to the daemon, {fast} to the fast path"),
        )
    });
    let reasons = units::reasons(&status.reasons).map(|text| ("reasons", text));
    let forward = status.forward.iter().flat_map(forward_lines);
    [
        ("options", options),
        ("memory", memory),
        ("totals", totals),
        ("loss", loss),
        ("cost", cost),
    ]
    .into_iter()
    .chain(reasons)
    .chain(paths)
    .chain(forward)
}

fn forward_lines(status: &ForwardStatus) -> [(&'static str, String); 2] {
    let [samples, datagrams] = [status.samples, status.datagrams].map(units::count);
    let [queue, no_port, port] =
        [status.queue_drops, status.no_port_drops, status.port_drops].map(units::count);
    [
        (
            "sent",
            format!("{samples} samples in {datagrams} datagrams"),
        ),
        (
            "dropped",
            format!(
                "{queue} samples at a full queue, {no_port} for want of the port, {port} frames by the port"
            ),
        ),
    ]
}
