//! What a long-running command makes of each epoch: alerts, metrics, IPFIX and the web page.
//!
//! All of it runs on threads of its own, behind queues that drop rather than wait.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use clap::{Args, value_parser};

use crate::export::{Alerts, Ipfix, Loss, Metrics, RecentAlerts};
use crate::snapshot::Snapshot;
use crate::source::query_runner::QueryRunner;
use crate::sys::process::spawn;
use crate::sys::queue::{self, QueueError, QueueSender};
use crate::web::{self, ListenArgs, Site};

/// Room for two epochs of each of a switch's monitors.
const QUEUE_LENGTH: usize = 32;
/// How soon a SIGHUP is noticed.
const RELOAD_CHECK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Args)]
#[command(next_help_heading = "Output options")]
pub(crate) struct OutputArgs {
    #[command(flatten)]
    listen: ListenArgs,

    /// The flows of each monitor in /metrics, by each measure
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = value_parser!(u16).range(..=1000), requires = "listen")]
    metrics_flows: u16,

    /// A file of alert rules. SIGHUP reloads it
    #[arg(long, value_name = "FILE")]
    alerts: Option<PathBuf>,

    /// Send each epoch's largest flows to this collector, over UDP [default port: 4739]
    #[arg(long, value_name = "ADDR")]
    ipfix: Option<String>,

    /// How many
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = value_parser!(u16).range(1..=10_000), requires = "ipfix")]
    ipfix_flows: u16,
}

impl OutputArgs {
    pub fn listens(&self) -> bool {
        self.listen.is_given()
    }

    pub fn needs_every_epoch(&self) -> bool {
        self.alerts.is_some() || self.ipfix.is_some()
    }
}

/// When it is dropped, it finishes what it has been given.
pub(crate) struct Outputs {
    queue: Option<QueueSender<Snapshot>>,
    thread: Option<JoinHandle<()>>,
}

impl Outputs {
    /// `None` if the user asked for none. `runner` answers the web page.
    pub fn start(args: &OutputArgs, runner: QueryRunner) -> Result<Option<Self>, String> {
        if !args.listens() && !args.needs_every_epoch() {
            return Ok(None);
        }
        let recent_alerts = Arc::<RecentAlerts>::default();
        let load = |path| Alerts::load(path, &runner, Arc::clone(&recent_alerts));
        let mut alerts = args.alerts.as_deref().map(load).transpose()?;
        let ipfix = |address| Ipfix::new(address, args.ipfix_flows.into());
        let mut ipfix = args.ipfix.as_deref().map(ipfix).transpose()?;
        let metrics = Arc::new(Metrics::new(
            args.metrics_flows.into(),
            runner.store().is_some(),
        ));
        let (seed, listens) = (
            runner.sources.monitor.seed.unwrap_or_default(),
            args.listens(),
        );
        let site = Site {
            runner,
            metrics: Arc::clone(&metrics),
            recent_alerts,
        };
        web::start(&args.listen, site)?;
        let (queue, epochs) = queue::bounded::<Snapshot>(QUEUE_LENGTH);
        let work = move || {
            loop {
                let epoch = epochs.receive_within(RELOAD_CHECK_INTERVAL);
                alerts.iter_mut().for_each(Alerts::reload_if_told);
                let mut epoch = match epoch {
                    Ok(epoch) => epoch,
                    Err(QueueError::TimedOut) => continue,
                    Err(QueueError::Closed) => return,
                };
                epoch.unlock(&seed);
                let epoch = Arc::new(epoch);
                alerts.iter_mut().for_each(|alerts| alerts.observe(&epoch));
                ipfix.iter_mut().for_each(|ipfix| ipfix.export(&epoch));
                if listens {
                    metrics.observe(epoch);
                }
            }
        };
        Ok(Some(Self {
            queue: Some(queue),
            thread: Some(spawn("outputs", work)?),
        }))
    }

    /// Queues a copy of the epoch, or counts it as lost if the queue is full.
    pub fn offer(&self, epoch: &Snapshot) {
        if self
            .queue
            .as_ref()
            .is_some_and(|queue| queue.try_send(epoch.clone()).is_err())
        {
            Loss::Epochs.add(1);
        }
    }

    /// Queues the epoch, and waits for room if the queue is full.
    pub fn give(&self, epoch: Snapshot) {
        if self
            .queue
            .as_ref()
            .is_some_and(|queue| queue.send(epoch).is_err())
        {
            Loss::Epochs.add(1);
        }
    }
}

impl Drop for Outputs {
    fn drop(&mut self) {
        self.queue = None;
        // A panic there has been printed.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
