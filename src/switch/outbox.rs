//! What a switch has for its daemon: the rings, and the epochs that are not stored yet.
//!
//! Monitors only leave things here. Another thread sends them, so no daemon can hold a monitor up.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::{Duration, Instant};

use super::history::EncodedSnapshot;
use crate::sys::lock;
use crate::transport::{KeyRing, Origin, SouthboundAccess};

/// The most that the epochs of stopped monitors take while they wait for a daemon.
const MAX_KEPT: usize = 32 << 20;

pub(super) struct MonitorSource {
    pub origin: Origin,
    /// The number of the running epoch. It changes under the outbox's lock.
    epoch: AtomicU64,
}

impl MonitorSource {
    pub fn epoch(&self) -> u64 {
        self.epoch.load(Relaxed)
    }
}

/// A ring that some shard or monitor still holds.
struct RingEntry {
    id: u64,
    source: Weak<MonitorSource>,
    ring: Weak<KeyRing>,
}

/// A ring, as the daemon is told of it.
pub(super) struct RingOffer {
    pub id: u64,
    pub origin: Origin,
    pub ring: Arc<KeyRing>,
    /// Its monitor's first epoch that is not stored.
    pub epoch: u64,
}

#[derive(Clone)]
pub(super) struct EndedEpoch {
    pub serial: u64,
    pub source: Arc<MonitorSource>,
    pub epoch: u64,
    /// It waits for as long as the monitor's history keeps it, and so takes no memory of its own.
    pub snapshot: Weak<Vec<u8>>,
    ended_at: Instant,
    /// Keeps it when the history may be gone.
    kept: Option<EncodedSnapshot>,
}

#[derive(Default)]
struct Contents {
    last_id: u64,
    has_had_a_daemon: bool,
    sources: Vec<Weak<MonitorSource>>,
    rings: Vec<RingEntry>,
    ended: VecDeque<EndedEpoch>,
}

/// What there is to send, as of one moment.
pub(super) struct Pending {
    pub rings: Vec<RingOffer>,
    pub ended: Vec<EndedEpoch>,
    pub alive: Vec<u64>,
}

#[derive(Clone, Default)]
pub(crate) struct DaemonStore {
    pub place: String,
    /// The switch's name there, if the store is shared.
    pub host: Option<String>,
}

/// How the switch stands with a daemon.
#[derive(Clone, Default)]
pub(crate) enum Daemon {
    #[default]
    Absent,
    Attached(DaemonStore),
    /// Why none can attach.
    Impossible(String),
}

#[derive(Default)]
pub(super) struct Outbox {
    contents: Mutex<Contents>,
    daemon: Mutex<Daemon>,
    attached: Arc<AtomicBool>,
    /// How to reach OVN's southbound database, and whether any monitor needs it.
    pub southbound: Mutex<(SouthboundAccess, bool)>,
    /// An event counter that wakes the sender, once there is one.
    pub wake_event: OnceLock<OwnedFd>,
}

impl Outbox {
    pub fn wake_sender(&self) {
        if let Some(wake_event) = self.wake_event.get() {
            // It fails only if the counter is full, and then it has rung.
            let _ = rustix::io::write(wake_event, &1u64.to_ne_bytes());
        }
    }

    fn change<T>(&self, change: impl FnOnce(&mut Contents, u64) -> T) -> T {
        let mut contents = lock(&self.contents);
        contents.ended.retain(|it| it.snapshot.strong_count() > 0);
        contents.rings.retain(|it| it.ring.strong_count() > 0);
        contents.sources.retain(|it| it.strong_count() > 0);
        contents.last_id += 1;
        let id = contents.last_id;
        let result = change(&mut contents, id);
        self.wake_sender();
        result
    }

    pub fn new_source(&self, name: &str, options: &str) -> Arc<MonitorSource> {
        self.change(|contents, id| {
            let (name, options) = (name.to_owned(), options.to_owned());
            let source = Arc::new(MonitorSource {
                origin: Origin { id, name, options },
                epoch: AtomicU64::new(0),
            });
            contents.sources.push(Arc::downgrade(&source));
            source
        })
    }

    pub fn new_ring(&self, source: &Arc<MonitorSource>) -> Result<Arc<KeyRing>, String> {
        let ring = KeyRing::new(Arc::clone(&self.attached));
        let ring = Arc::new(ring.map_err(|error| format!("no shared memory for a ring: {error}"))?);
        self.change(|contents, id| {
            contents.rings.push(RingEntry {
                id,
                source: Arc::downgrade(source),
                ring: Arc::downgrade(&ring),
            });
        });
        Ok(ring)
    }

    /// Ends the running epoch of `source`. It has no snapshot if no thread was polling.
    pub fn end_epoch(
        &self,
        source: &Arc<MonitorSource>,
        snapshot: Option<EncodedSnapshot>,
        is_final: bool,
    ) {
        self.change(|contents, serial| {
            let epoch = source.epoch.fetch_add(1, Relaxed);
            contents
                .ended
                .extend(snapshot.as_ref().map(|snapshot| EndedEpoch {
                    serial,
                    source: Arc::clone(source),
                    epoch,
                    snapshot: Arc::downgrade(snapshot),
                    ended_at: Instant::now(),
                    kept: None,
                }));
            if is_final && contents.has_had_a_daemon {
                let mut kept = 0;
                for ended in contents.ended.iter_mut().rev() {
                    if ended.kept.is_some() || ended.source.origin.name == source.origin.name {
                        let snapshot = ended.snapshot.upgrade();
                        ended.kept = snapshot.filter(|_| kept < MAX_KEPT);
                        kept += ended.kept.as_ref().map_or(0, |it| it.len());
                    }
                }
            }
        });
    }

    /// With the epochs after the serial number `sent`.
    pub fn pending(&self, sent: u64) -> Pending {
        let contents = lock(&self.contents);
        let offer = |listed: &RingEntry| {
            let (source, ring) = (listed.source.upgrade()?, listed.ring.upgrade()?);
            let first = (contents.ended.iter()).find(|it| Arc::ptr_eq(&it.source, &source));
            Some(RingOffer {
                id: listed.id,
                origin: source.origin.clone(),
                ring,
                epoch: first.map_or(source.epoch(), |it| it.epoch),
            })
        };
        let rings: Vec<_> = contents.rings.iter().filter_map(offer).collect();
        let sources = contents.sources.iter().filter_map(Weak::upgrade);
        let unsent = contents.ended.partition_point(|it| it.serial <= sent);
        Pending {
            alive: (sources
                .map(|it| it.origin.id)
                .chain(rings.iter().map(|it| it.id)))
            .collect(),
            ended: contents.ended.range(unsent..).cloned().collect(),
            rings,
        }
    }

    pub fn forget_up_to(&self, serial: u64) {
        lock(&self.contents).ended.retain(|it| it.serial > serial);
    }

    /// How long the oldest epoch has waited to be stored.
    pub fn lag(&self) -> Option<Duration> {
        Some(lock(&self.contents).ended.front()?.ended_at.elapsed())
    }

    pub fn daemon(&self) -> Daemon {
        lock(&self.daemon).clone()
    }

    pub fn set_daemon(&self, daemon: Daemon) {
        let is_attached = matches!(daemon, Daemon::Attached(_));
        self.attached.store(is_attached, Relaxed);
        lock(&self.contents).has_had_a_daemon |= is_attached;
        *lock(&self.daemon) = daemon;
    }
}
