//! The thread that keeps a long-running command's history.

use std::cell::OnceCell;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{JoinHandle, park_timeout};
use std::time::{Duration, Instant};

use super::{Compactor, FolderHistory, NatsHistory};
use crate::store::nats::{Address, Nats, NatsArgs};
use crate::store::{Author, RetentionArgs};
use crate::sys::{Log, process};

/// The least time between passes. A listing costs a NATS server far more than it does a file system.
const FOLDER_INTERVAL: Duration = Duration::from_millis(500);
const NATS_INTERVAL: Duration = Duration::from_secs(10);
const MAX_INTERVAL: Duration = Duration::from_secs(60);
/// Listing takes at most one part in this many of the time.
const LISTING_TIME_DIVISOR: u32 = 100;
/// In a backlog, the store is trimmed after this long at roll-ups, or after this many times as long
/// as its listing took. On a busy core, any fixed number of them could take minutes.
const MIN_ROLLING_TIME: Duration = Duration::from_secs(1);
const ROLLING_TIME_FACTOR: u32 = 10;
/// Counting comes first where the two share a core.
const NICENESS: i32 = 10;

pub(crate) struct CompactorThread {
    stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
    /// Whether to wait for a last pass at the end. A server may not answer.
    is_local: bool,
}

impl CompactorThread {
    pub fn in_folder(history: FolderHistory) -> Result<Self, String> {
        Self::start(true, move |stopping| {
            keep(Compactor::new(history), FOLDER_INTERVAL, stopping)
        })
    }

    pub fn on_nats(
        address: &Address,
        args: &NatsArgs,
        author: Author,
        limits: RetentionArgs,
    ) -> Result<Self, String> {
        let (address, args) = (address.clone(), args.clone());
        Self::start(false, move |stopping| {
            while !stopping.load(Relaxed) {
                // Whoever writes the epochs says why there is no connection.
                if let Ok(nats) = Nats::connect(&address, &args) {
                    return keep(
                        Compactor::new(NatsHistory::new(nats, author, limits)),
                        NATS_INTERVAL,
                        stopping,
                    );
                }
                park_timeout(NATS_INTERVAL);
            }
        })
    }

    fn start(
        is_local: bool,
        work: impl FnOnce(&AtomicBool) + Send + 'static,
    ) -> Result<Self, String> {
        let stopping = Arc::<AtomicBool>::default();
        let shared = Arc::clone(&stopping);
        let thread = process::spawn("history", move || {
            // On Linux this is for one thread. It works just as well without.
            let _ = rustix::process::nice(NICENESS);
            work(&shared)
        })?;
        Ok(Self {
            stopping,
            thread: Some(thread),
            is_local,
        })
    }
}

fn keep(mut compactor: Compactor, interval: Duration, stopping: &AtomicBool) {
    let (mut log, mut rolling_time) = (Log::default(), MIN_ROLLING_TIME);
    loop {
        let (is_last, start) = (stopping.load(Relaxed), OnceCell::new());
        let goes_on = |made| match stopping.load(Relaxed) {
            // The last pass still makes the one roll-up that may be due, so that it can trim in full.
            true => made == 0,
            false => start.get_or_init(Instant::now).elapsed() < rolling_time,
        };
        let pause = match compactor.pass(&goes_on) {
            Ok(pass) => {
                (pass.warnings.iter()).for_each(|warning| log.say(format!("warning: {warning}")));
                rolling_time = MIN_ROLLING_TIME.max(pass.listing_time * ROLLING_TIME_FACTOR);
                match pass.is_cut_short || (pass.has_more && pass.rollups > 0) {
                    true => Duration::ZERO,
                    false => {
                        (pass.listing_time * LISTING_TIME_DIVISOR).clamp(interval, MAX_INTERVAL)
                    }
                }
            }
            Err(error) => {
                log.say(format!(
                    "warning: cannot roll up or delete old snapshots: {error}"
                ));
                interval
            }
        };
        if is_last {
            return;
        }
        park_timeout(pause);
    }
}

impl Drop for CompactorThread {
    fn drop(&mut self) {
        self.stopping.store(true, Relaxed);
        if let Some(thread) = self.thread.take().filter(|_| self.is_local) {
            thread.thread().unpark();
            // A panic there has been printed.
            let _ = thread.join();
        }
    }
}
