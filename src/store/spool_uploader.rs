//! The thread that sends a spool's snapshots to NATS, oldest first.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};
use std::{fs, io};

use super::nats::{Address, Nats, NatsArgs, StreamKind};
use super::spool::Spool;
use super::{Name, RetentionArgs, skew_cause};
use crate::snapshot::{Header, Snapshot};
use crate::sys::{Log, lock, now_ns, process};

const RETRY: Duration = Duration::from_millis(500);
/// How long the last snapshots get to go out. The rest wait for the next start.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);
/// How often a host tells that it is alive, and compares its clock.
const REPORT_INTERVAL: Duration = Duration::from_secs(10);
/// A clock that has gained or lost more than this since the last comparison was stepped.
const STEP_NS: u64 = 2_000_000;

pub(crate) struct SpoolUploader {
    spool: Arc<Mutex<Spool>>,
    stopping: Arc<AtomicBool>,
    thread: Thread,
}

/// A comparison of this host's clock with the server's.
struct ClockCheck {
    /// When it was made, by the monotonic clock and by the wall clock.
    made_at: Instant,
    made_at_ns: u64,
    skew_ns: i64,
}

impl ClockCheck {
    /// Whether it is recent, and the clock has not been stepped since.
    fn is_valid(&self) -> bool {
        let expected_ns = self.made_at_ns + self.made_at.elapsed().as_nanos() as u64;
        self.made_at.elapsed() < REPORT_INTERVAL && now_ns().abs_diff(expected_ns) < STEP_NS
    }
}

struct UploadThread {
    address: Address,
    args: NatsArgs,
    limits: RetentionArgs,
    nats: Option<Nats>,
    /// Whether the streams are known to exist.
    is_prepared: bool,
    /// By monitor and host.
    clock_checks: BTreeMap<(String, String), ClockCheck>,
    log: Log,
}

impl SpoolUploader {
    /// A server that is down is no error, but one that refuses us is.
    pub fn start(
        spool: Arc<Mutex<Spool>>,
        address: &Address,
        args: &NatsArgs,
        limits: RetentionArgs,
    ) -> Result<Self, String> {
        let nats = match Nats::connect(address, args) {
            Err(failure) if failure.is_final => {
                return Err(format!("{address}: {}", failure.cause));
            }
            connected => connected.ok(),
        };
        let upload = UploadThread {
            address: address.clone(),
            args: args.clone(),
            limits,
            nats,
            is_prepared: false,
            clock_checks: BTreeMap::new(),
            log: Log::default(),
        };
        let stopping = Arc::<AtomicBool>::default();
        let (thread_spool, thread_stopping) = (Arc::clone(&spool), Arc::clone(&stopping));
        let thread = process::spawn("shipper", move || {
            upload.run(&thread_spool, &thread_stopping)
        })?;
        Ok(Self {
            spool,
            stopping,
            thread: thread.thread().clone(),
        })
    }

    pub fn wake(&self) {
        self.thread.unpark();
    }
}

impl Drop for SpoolUploader {
    fn drop(&mut self) {
        let (start, waiting) = (Instant::now(), || lock(&self.spool).names().len());
        while waiting() > 0 && start.elapsed() < SHUTDOWN_TIMEOUT {
            thread::sleep(Duration::from_millis(10));
        }
        self.stopping.store(true, Relaxed);
        if let count @ 1.. = waiting() {
            let folder = lock(&self.spool).directory().display().to_string();
            Log::default().say(format!(
                "warning: {count} snapshots wait in {folder} for the next start"
            ));
        }
    }
}

impl UploadThread {
    fn run(mut self, spool: &Mutex<Spool>, stopping: &AtomicBool) {
        let mut is_failing = false;
        while !stopping.load(Relaxed) {
            match self.send_oldest(spool) {
                Ok(true) if std::mem::take(&mut is_failing) => {
                    self.log.say(format!("sending to {} again", self.address))
                }
                Ok(true) => {}
                Ok(false) => thread::park_timeout(RETRY),
                Err(cause) => {
                    (is_failing, self.is_prepared) = (true, false);
                    self.log.say(format!(
                        "warning: {}: {cause}; snapshots wait in the spool",
                        self.address
                    ));
                    thread::sleep(RETRY);
                }
            }
        }
    }

    /// Returns whether the spool had a snapshot.
    fn send_oldest(&mut self, spool: &Mutex<Spool>) -> Result<bool, String> {
        let nats = match self.nats.take() {
            Some(nats) => nats,
            None => Nats::connect(&self.address, &self.args)?,
        };
        let outcome = self.send_through(&nats, spool);
        self.nats = Some(nats);
        outcome
    }

    fn send_through(&mut self, nats: &Nats, spool: &Mutex<Spool>) -> Result<bool, String> {
        if !self.is_prepared {
            nats.prepare(StreamKind::Hosts, self.limits)?;
            nats.prepare(StreamKind::Roster, RetentionArgs::default())?;
            self.is_prepared = true;
        }
        let oldest = |spool: &Spool| Some((spool.names().next()?, spool.directory().to_owned()));
        let Some((name, folder)): Option<(Name, _)> = oldest(&lock(spool)) else {
            return Ok(false);
        };
        match fs::read(folder.join(name.to_string())) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(format!("cannot read the spool: {error}")),
            Ok(bytes) => match Snapshot::decode_header(&bytes) {
                Ok(header) => {
                    // The clock may have been set back since.
                    let ahead_ns = header
                        .end_ns
                        .saturating_sub(now_ns())
                        .try_into()
                        .unwrap_or(i64::MAX);
                    nats.send(
                        &header,
                        &bytes,
                        self.skew_ns(nats, &header)?.saturating_add(ahead_ns),
                    )?;
                }
                Err(error) => self
                    .log
                    .say(format!("warning: the spool's {name} is dropped: {error}")),
            },
        }
        let removed = lock(spool).remove(name);
        removed
            .map(|()| true)
            .map_err(|error| format!("cannot empty the spool: {error}"))
    }

    fn skew_ns(&mut self, nats: &Nats, header: &Header) -> Result<i64, String> {
        self.clock_checks.retain(|_, check| check.is_valid());
        let key = (
            header.identity.monitor.clone(),
            header.identity.host.clone(),
        );
        if let Some(check) = self.clock_checks.get(&key) {
            return Ok(check.skew_ns);
        }
        let skew_ns = nats.report(header)?;
        let check = ClockCheck {
            made_at: Instant::now(),
            made_at_ns: now_ns(),
            skew_ns,
        };
        if let Some(cause) = skew_cause(skew_ns, header.epoch_ns().unwrap_or(u64::MAX)) {
            self.log.say(format!(
                "warning: collectors leave this host out: by the server's, {cause}"
            ));
        }
        self.clock_checks.insert(key, check);
        Ok(skew_ns)
    }
}
