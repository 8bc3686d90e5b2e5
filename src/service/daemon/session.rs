//! The daemon's work for as long as one switch runs.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::commands::Seeds;
use super::monitor::DaemonMonitor;
use super::southbound::SouthboundReader;
use crate::service::snapshot_sink::SnapshotSink;
use crate::snapshot::Snapshot;
use crate::sys::{Log, lock, now_ns};
use crate::transport::{
    Attachment, FromDaemon, FromSwitch, Link, Origin, Reader, SouthboundAccess, VERSION,
};

/// The switch cannot wake the daemon without a system call, so the daemon polls the rings, less
/// often while nothing comes. A ring holds far more than can arrive in the longest interval.
const MIN_POLL_INTERVAL: Duration = Duration::from_micros(500);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(8);
/// With no ring, only the socket and signals matter.
const IDLE_POLL_INTERVAL: Duration = Duration::from_millis(500);
/// A turn that read fewer words than this has caught up.
const CAUGHT_UP_WORDS: usize = 2048;
/// How long a switch gets to answer a goodbye.
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_MESSAGE: usize = 2 << 30;

/// What outlasts a session.
pub(super) struct Context {
    pub sink: SnapshotSink,
    pub log: Log,
    /// From `--ovn-sb`.
    pub southbound_remotes: Option<String>,
    pub seeds: Seeds,
}

pub(super) struct Session<'a> {
    link: Link,
    seeds: &'a Seeds,
    sink: &'a mut SnapshotSink,
    log: &'a mut Log,
    /// By id. `None` is a monitor that this daemon cannot count for.
    monitors: BTreeMap<u64, Option<DaemonMonitor>>,
    /// The ids of the monitors and rings that the switch still has.
    alive: Vec<u64>,
    southbound_remotes: Option<&'a str>,
    southbound: Option<SouthboundReader>,
}

fn invalid(cause: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.to_string())
}

impl<'a> Session<'a> {
    /// Returns `Ok` only once the daemon is `stopping`, and an error if the switch goes first.
    pub fn run(
        stream: UnixStream,
        context: &'a mut Context,
        stopping: &AtomicBool,
    ) -> io::Result<()> {
        let mut session = Self {
            link: Link::new(stream, MAX_MESSAGE)?,
            seeds: &context.seeds,
            sink: &mut context.sink,
            log: &mut context.log,
            monitors: BTreeMap::new(),
            alive: Vec::new(),
            southbound_remotes: context.southbound_remotes.as_deref(),
            southbound: None,
        };
        let outcome = session.serve(stopping);
        if outcome
            .as_ref()
            .is_err_and(|error| error.kind() != ErrorKind::InvalidData)
        {
            session.alive.clear();
            session.retire();
        }
        outcome
    }

    /// Errors are ignored: if the switch has gone, a read says so once all that it sent is read.
    fn send(&self, message: &FromDaemon) {
        let _ = self.link.send(message, Attachment::None, || true);
    }

    fn serve(&mut self, stopping: &AtomicBool) -> io::Result<()> {
        self.send(&FromDaemon::Hello {
            version: VERSION,
            store: self.sink.place.clone(),
            host: self.sink.host.clone(),
            reads_southbound: true,
        });
        let (mut interval, mut goodbye_at) = (MIN_POLL_INTERVAL, None);
        loop {
            while let Some((message, snapshot)) = self.link.receive()? {
                if matches!(message, FromSwitch::Done) {
                    return Ok(());
                }
                self.handle(message, &snapshot)?;
                self.say_goodbye(stopping, &mut goodbye_at);
            }
            self.say_goodbye(stopping, &mut goodbye_at);
            if goodbye_at.is_some_and(|since| since.elapsed() > GOODBYE_TIMEOUT) {
                self.log
                    .say("warning: the switch did not hand over the running epoch".to_owned());
                return Ok(());
            }
            if let Some(file) = self
                .southbound
                .as_ref()
                .and_then(SouthboundReader::take_news)
            {
                let _ = self.link.send(
                    &FromDaemon::Southbound,
                    Attachment::File(file.as_fd()),
                    || true,
                );
            }
            let read: usize = self
                .monitors
                .values_mut()
                .flatten()
                .map(DaemonMonitor::work)
                .sum();
            if read < CAUGHT_UP_WORDS {
                interval = if read > 0 {
                    MIN_POLL_INTERVAL
                } else {
                    MAX_POLL_INTERVAL.min(2 * interval)
                };
                self.wait_for_switch(if self.monitors.is_empty() && self.southbound.is_none() {
                    IDLE_POLL_INTERVAL
                } else {
                    interval
                });
            }
        }
    }

    fn say_goodbye(&self, stopping: &AtomicBool, goodbye_at: &mut Option<Instant>) {
        if stopping.load(Relaxed) && goodbye_at.is_none() {
            *goodbye_at = Some(Instant::now());
            self.send(&FromDaemon::Goodbye);
        }
    }

    /// Waits until the switch says something or a signal comes, and at most this long.
    fn wait_for_switch(&mut self, length: Duration) {
        if length == IDLE_POLL_INTERVAL {
            self.sink.tidy();
        }
        let _ = poll(
            &mut [PollFd::new(&self.link, PollFlags::IN)],
            Timespec::try_from(length).ok().as_ref(),
        );
    }

    fn monitor(&mut self, origin: &Origin, epoch: u64) -> Option<&mut DaemonMonitor> {
        let start = || {
            let complain = |error| {
                self.log.say(format!(
                    "warning: cannot count for monitor {:?}: {error}",
                    origin.name
                ))
            };
            let monitor = DaemonMonitor::new(origin, epoch).map_err(complain).ok()?;
            lock(self.seeds).insert(origin.name.clone(), monitor.seed);
            Some(monitor)
        };
        self.monitors
            .entry(origin.id)
            .or_insert_with(start)
            .as_mut()
    }

    fn handle(&mut self, message: FromSwitch, bytes: &[u8]) -> io::Result<()> {
        match message {
            FromSwitch::Hello { version: VERSION } => {
                self.log
                    .say(format!("attached; storing in {}", self.sink.place));
            }
            FromSwitch::Hello { version } => {
                return Err(invalid(format!(
                    "it speaks version {version}, and this daemon {VERSION}"
                )));
            }
            FromSwitch::Ring { id, origin, epoch } => {
                let file = self
                    .link
                    .take_file()
                    .ok_or_else(|| invalid("a ring came without its file"))?;
                let ring = Reader::open(file).map_err(invalid)?;
                self.monitor(&origin, epoch)
                    .map(|monitor| monitor.rings.insert(id, ring));
                self.alive.extend([origin.id, id]);
            }
            FromSwitch::Epoch {
                serial,
                origin,
                epoch,
            } => {
                let snapshot = Snapshot::decode(bytes).map_err(invalid)?;
                self.store(&origin, epoch, snapshot);
                if self.sink.is_up_to_date() {
                    self.send(&FromDaemon::Stored(serial));
                }
            }
            FromSwitch::Alive(alive) => {
                self.alive = alive;
                self.retire();
            }
            FromSwitch::Southbound(access) => {
                let start = |access: SouthboundAccess| {
                    let remotes = self
                        .southbound_remotes
                        .map(str::to_owned)
                        .or(access.remote.clone())?;
                    let complain = |error| {
                        self.log.say(format!(
                            "warning: cannot read OVN's southbound database: {error}"
                        ))
                    };
                    SouthboundReader::start(remotes, access)
                        .map_err(complain)
                        .ok()
                };
                self.southbound = access.and_then(start);
            }
            FromSwitch::Done => {}
        }
        Ok(())
    }

    fn store(&mut self, origin: &Origin, epoch: u64, snapshot: Snapshot) {
        let alive = self.alive.clone();
        let monitor = snapshot
            .overflow
            .is_some()
            .then(|| self.monitor(origin, epoch));
        let Some(monitor) = monitor.flatten() else {
            return self.sink.put(snapshot);
        };
        let snapshots = monitor.complete(epoch, snapshot);
        let damaged = monitor
            .rings
            .values_mut()
            .map(Reader::was_damaged)
            .filter(|&was_damaged| was_damaged)
            .count();
        // A retired thread's ring may hold keys until its last epoch is counted.
        monitor
            .rings
            .retain(|id, ring| alive.contains(id) || ring.next_epoch().is_some());
        snapshots.for_each(|snapshot| self.sink.put(snapshot));
        if damaged > 0 {
            self.log.say(format!(
                "warning: a ring of monitor {:?} held garbage, which was skipped",
                origin.name
            ));
        }
    }

    /// Drops the monitors that are gone, and keeps what was counted for them.
    fn retire(&mut self) {
        self.monitors.retain(|id, monitor| {
            let stays = self.alive.contains(id);
            if let Some(last) = monitor
                .as_mut()
                .filter(|_| !stays)
                .and_then(|monitor| monitor.salvage(now_ns()))
            {
                self.sink.put(last);
            }
            stays
        });
    }
}
