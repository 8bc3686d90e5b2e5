//! Follows OVN's southbound database on a thread of its own, so that a slow one delays nothing.
//!
//! It only reads. While the database is out of reach, the switch keeps what it was last told.

mod replica;

use std::fs::File;
use std::io;
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use self::replica::{COLUMNS, Replica};
use super::ovsdb::Subscription;
use crate::sys::{Log, lock};
use crate::transport::SouthboundAccess;

const DATABASE: &str = "OVN_Southbound";
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// Each change makes the switch index all ports anew, so after one this many times as long passes
/// as it took to prepare.
const REST_FACTOR: u32 = 30;

#[derive(Default)]
struct Shared {
    replica: Mutex<Replica>,
    /// The replica for the switch, until that is taken.
    news: Mutex<Option<File>>,
}

/// Its threads end soon after it is dropped.
pub(super) struct SouthboundReader {
    shared: Arc<Shared>,
}

impl SouthboundReader {
    /// `remotes` are tried in turn.
    pub fn start(remotes: String, access: SouthboundAccess) -> io::Result<Self> {
        let shared = Arc::<Shared>::default();
        let (changed, changes) = std::sync::mpsc::sync_channel(1);
        let weak = Arc::downgrade(&shared);
        spawn(move || {
            while changes.recv().is_ok()
                && let Some(rest) = publish(&weak)
            {
                thread::sleep(rest);
            }
        })?;
        let weak = Arc::downgrade(&shared);
        spawn(move || {
            let mut log = Log::default();
            for remote in remotes
                .split(',')
                .map(str::trim)
                .cycle()
                .take_while(|_| weak.strong_count() > 0)
            {
                if let Err(error) = follow(remote, &access, &weak, || _ = changed.try_send(())) {
                    log.say(format!(
                        "warning: cannot read OVN's southbound database at {remote}: {error}"
                    ));
                    thread::sleep(RETRY_INTERVAL);
                }
            }
        })?;
        Ok(Self { shared })
    }

    /// It never waits for the database.
    pub fn take_news(&self) -> Option<File> {
        lock(&self.shared.news).take()
    }
}

fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    thread::Builder::new()
        .name("southbound".to_owned())
        .spawn(work)
}

/// Returns how long to rest, or `None` if nobody is waiting for news any more.
fn publish(shared: &Weak<Shared>) -> Option<Duration> {
    let (shared, start) = (shared.upgrade()?, Instant::now());
    let southbound = lock(&shared.replica).for_the_switch();
    match southbound.to_file() {
        Ok(file) => *lock(&shared.news) = Some(file),
        Err(error) => {
            Log::default().say(format!("warning: cannot pass names to the switch: {error}"))
        }
    }
    Some(start.elapsed() * REST_FACTOR)
}

/// Returns `Ok` only once the reader is dropped.
fn follow(
    remote: &str,
    access: &SouthboundAccess,
    shared: &Weak<Shared>,
    changed: impl Fn(),
) -> io::Result<()> {
    let (mut subscription, contents) = Subscription::start(remote, access, DATABASE, COLUMNS)?;
    let mut replica = Replica::default();
    replica.apply(&contents)?;
    drop(contents);
    if let Some(shared) = shared.upgrade() {
        *lock(&shared.replica) = replica;
        changed();
    }
    loop {
        let updates = subscription.next()?;
        let Some(shared) = shared.upgrade() else {
            return Ok(());
        };
        if let Some(updates) = updates {
            lock(&shared.replica).apply(&updates)?;
            changed();
        }
    }
}

/// The fuzzer's way from the database to what a switch is told.
#[cfg(any(test, fuzzing))]
pub(super) fn southbound_after(updates: &super::ovsdb::Updates) -> crate::transport::Southbound {
    let mut replica = Replica::default();
    let _ = replica.apply(updates);
    replica.for_the_switch()
}
