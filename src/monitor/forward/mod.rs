//! Forward mode. Forwarding threads only queue their samples. Another thread packs and sends them,
//! so that no port can hold forwarding up, and an idle thread's last samples still leave.

mod picker;
mod sender;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, RandomState};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

pub(super) use picker::Picker;
use sender::Sender;
use serde::Serialize;

use super::Thread;
use super::handoff::SLOTS;
use super::live::panic_message;
use super::options::Forward;
use super::ports::Ports;
use super::switch::lock;
use crate::packet::{FlowKey, Link};
use crate::transport::samples::Queue;
use crate::transport::sflow::{SOURCE_PORT, SubAgent};

/// A sub-agent's id is its monitor's slot above these bits, and its core in them.
const CORE_BITS: u32 = 16;
const MAIN_THREAD: u32 = (1 << CORE_BITS) - 1;
const REST: Duration = Duration::from_millis(1);

/// The switch's ports, as the sending thread sees them.
pub(crate) trait Egress {
    /// Sends the frames, which may be none. Returns the port's MTU, or `None` if there is no such port.
    /// With no frames, the MTU is 0 while its link is down.
    fn send(&mut self, port: &str, frames: &[Vec<u8>]) -> Option<usize>;

    /// How many frames the port has failed to send, if it knows. This may be slow.
    fn dropped(&mut self, port: &str) -> Option<u64>;
}

/// What has become of a monitor's samples, for `sketch/show`.
#[derive(Clone, Default, Serialize)]
pub(crate) struct Outflow {
    pub port: String,
    /// What the port was given.
    pub datagrams: u64,
    pub samples: u64,
    /// The samples that found a queue full, and those that had no port to leave by.
    pub queue_drops: u64,
    pub no_port_drops: u64,
    /// The frames that the port itself has dropped since, ours or not.
    pub port_drops: u64,
    /// Why nothing can be sent now.
    pub problem: Option<&'static str>,
    /// The port's own count of those frames, and when it was read.
    #[serde(skip)]
    port_count: Option<u64>,
    #[serde(skip)]
    port_counted_ns: u64,
}

/// What a monitor's threads share.
pub(super) struct Destination {
    options: Forward,
    slot: usize,
    epoch_length_ns: u64,
    outflow: Mutex<Outflow>,
    /// Set if sending panicked.
    pub failure: OnceLock<String>,
}

impl Destination {
    pub fn outflow(&self) -> Outflow {
        lock(&self.outflow).clone()
    }
}

/// One thread's queue for one monitor.
pub(super) struct Tap {
    queue: Queue,
    sub_agent: SubAgent,
    destination: Arc<Destination>,
    own_flows: Arc<OwnFlows>,
}

impl Tap {
    pub const BYTES: usize = Queue::BYTES;
}

/// The flows of all monitors' datagrams, by a secret hash. A loop may bring them back.
#[derive(Default)]
struct OwnFlows {
    hasher: RandomState,
    hashes: [AtomicU64; SLOTS],
}

impl OwnFlows {
    fn hash(&self, key: FlowKey) -> u64 {
        self.hasher
            .hash_one((key.src(), key.dst(), key.proto(), key.dport()))
    }

    #[inline]
    fn contains(&self, key: FlowKey) -> bool {
        key.sport() == SOURCE_PORT && {
            let hash = self.hash(key);
            self.hashes.iter().any(|it| it.load(Relaxed) == hash)
        }
    }
}

#[derive(Default)]
pub(super) struct Forwarder {
    own_flows: Arc<OwnFlows>,
    /// Those that have no sender yet.
    new_taps: Mutex<Vec<Weak<Tap>>>,
    /// Only the sending thread takes this lock.
    senders: Mutex<Vec<Sender>>,
}

impl Forwarder {
    pub fn new_destination(
        &self,
        options: &Forward,
        slot: usize,
        epoch_length_ns: u64,
    ) -> Arc<Destination> {
        let flow = FlowKey::parse(&options.addresses.frame(&[]), Link::Ethernet);
        self.own_flows.hashes[slot].store(self.own_flows.hash(flow.unwrap_or_default()), Relaxed);
        Arc::new(Destination {
            options: options.clone(),
            slot,
            epoch_length_ns,
            failure: OnceLock::new(),
            outflow: Mutex::new(Outflow {
                port: options.port.clone(),
                ..Outflow::default()
            }),
        })
    }

    pub fn new_tap(
        &self,
        destination: &Arc<Destination>,
        thread: Thread,
        epoch_ns: u64,
    ) -> Result<Arc<Tap>, String> {
        let core = match thread {
            Thread::Pmd(core) => core % MAIN_THREAD,
            Thread::Main => MAIN_THREAD,
        };
        let tap = Arc::new(Tap {
            queue: Queue::new(epoch_ns)?,
            sub_agent: SubAgent {
                addresses: destination.options.addresses,
                id: (destination.slot as u32) << CORE_BITS | core,
                enterprise: destination.options.enterprise,
            },
            destination: Arc::clone(destination),
            own_flows: Arc::clone(&self.own_flows),
        });
        let mut new_taps = lock(&self.new_taps);
        new_taps.retain(|it| it.strong_count() > 0);
        new_taps.push(Arc::downgrade(&tap));
        Ok(tap)
    }

    /// Sends what is due. Returns how long to rest, or `None` if there are no threads to send for.
    pub fn send(
        &self,
        egress: &mut dyn Egress,
        ports: &Mutex<Ports>,
        now_ns: u64,
    ) -> Option<Duration> {
        let new_taps = std::mem::take(&mut *lock(&self.new_taps));
        let mut senders = lock(&self.senders);
        senders.extend(
            (new_taps.iter().filter_map(Weak::upgrade)).map(|tap| Sender::new(tap, now_ns)),
        );
        senders.retain_mut(|sender| {
            let goes_on = catch_unwind(AssertUnwindSafe(|| sender.send(egress, ports, now_ns)));
            goes_on.unwrap_or_else(|panic| {
                (sender.tap.destination.failure).get_or_init(|| panic_message(&*panic));
                false
            })
        });
        let is_pressed = senders.iter().any(Sender::is_pressed);
        (!senders.is_empty()).then_some(if is_pressed { Duration::ZERO } else { REST })
    }
}
