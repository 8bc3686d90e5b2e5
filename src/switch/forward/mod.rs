//! Forward mode. Forwarding threads only queue their samples. Another thread packs and sends them,
//! so that no port can hold forwarding up, and an idle thread's last samples still leave.

mod sender;
#[cfg(test)]
mod tests;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use sender::Sender;
use serde::Serialize;

use super::handoff::SLOTS;
use super::ports::Ports;
use super::thread::Thread;
use crate::monitor::Forward;
use crate::packet::{FlowKey, Link};
use crate::sys::{lock, panic_message};
use crate::transport::samples::Queue;
use crate::transport::sflow::SubAgent;
use crate::transport::{OwnFlows, SampleQueue};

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
pub(crate) struct ForwardStatus {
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
pub(super) struct ForwardTarget {
    options: Forward,
    slot: usize,
    epoch_length_ns: u64,
    status: Mutex<ForwardStatus>,
    /// Set if sending panicked.
    pub failure: OnceLock<String>,
}

impl ForwardTarget {
    pub fn status(&self) -> ForwardStatus {
        lock(&self.status).clone()
    }
}

/// A queue that has no sender yet, and where its samples go.
struct NewQueue {
    output: Weak<SampleQueue>,
    sub_agent: SubAgent,
    target: Arc<ForwardTarget>,
}

pub(super) struct Forwarder {
    own_flows: Arc<OwnFlows>,
    new_queues: Mutex<Vec<NewQueue>>,
    /// Only the sending thread takes this lock.
    senders: Mutex<Vec<Sender>>,
}

impl Default for Forwarder {
    fn default() -> Self {
        Self {
            own_flows: Arc::new(OwnFlows::new(SLOTS)),
            new_queues: Mutex::default(),
            senders: Mutex::default(),
        }
    }
}

impl Forwarder {
    pub fn new_target(
        &self,
        options: &Forward,
        slot: usize,
        epoch_length_ns: u64,
    ) -> Arc<ForwardTarget> {
        let flow = FlowKey::parse(&options.addresses.frame(&[]), Link::Ethernet);
        self.own_flows.set(slot, flow.unwrap_or_default());
        Arc::new(ForwardTarget {
            options: options.clone(),
            slot,
            epoch_length_ns,
            failure: OnceLock::new(),
            status: Mutex::new(ForwardStatus {
                port: options.port.clone(),
                ..ForwardStatus::default()
            }),
        })
    }

    pub fn new_queue(
        &self,
        target: &Arc<ForwardTarget>,
        thread: Thread,
        epoch_ns: u64,
    ) -> Result<Arc<SampleQueue>, String> {
        let core = match thread {
            Thread::Pmd(core) => core % MAIN_THREAD,
            Thread::Main => MAIN_THREAD,
        };
        let output = Arc::new(SampleQueue {
            queue: Queue::new(epoch_ns)?,
            header_bytes: target.options.header_bytes,
            own_flows: Arc::clone(&self.own_flows),
        });
        let mut new_queues = lock(&self.new_queues);
        new_queues.retain(|it| it.output.strong_count() > 0);
        new_queues.push(NewQueue {
            output: Arc::downgrade(&output),
            sub_agent: SubAgent {
                addresses: target.options.addresses,
                id: (target.slot as u32) << CORE_BITS | core,
                enterprise: target.options.enterprise,
            },
            target: Arc::clone(target),
        });
        Ok(output)
    }

    /// Sends what is due. Returns how long to rest, or `None` if there are no threads to send for.
    pub fn send(
        &self,
        egress: &mut dyn Egress,
        ports: &Mutex<Ports>,
        now_ns: u64,
    ) -> Option<Duration> {
        let new_queues = std::mem::take(&mut *lock(&self.new_queues));
        let mut senders = lock(&self.senders);
        senders.extend(
            new_queues
                .into_iter()
                .filter_map(|new| Sender::new(new, now_ns)),
        );
        senders.retain_mut(|sender| {
            let goes_on = catch_unwind(AssertUnwindSafe(|| sender.send(egress, ports, now_ns)));
            goes_on.unwrap_or_else(|panic| {
                (sender.target.failure).get_or_init(|| panic_message(&*panic));
                false
            })
        });
        let has_backlog = senders.iter().any(Sender::has_backlog);
        (!senders.is_empty()).then_some(if has_backlog { Duration::ZERO } else { REST })
    }
}
