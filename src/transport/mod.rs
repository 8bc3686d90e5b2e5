//! How packets leave a forwarding thread.
//!
//! For a counting thread, records go through a ring in the switch's own memory. For the daemon, keys go through rings in shared memory and all else by a socket; see
//! docs/daemon.md. For a VNF, samples go through a queue and then as sFlow; see docs/vnf.md.

mod key_ring;
mod link;
mod mapping;
#[cfg(test)]
mod models;
mod record_ring;
mod records;
mod ring;
mod sample_queue;
pub(crate) mod samples;
mod seqlock;
pub(crate) mod sflow;
mod southbound;
pub(crate) mod unixctl;

use crate::sys::sync;
pub(crate) use key_ring::KeyRing;
pub(crate) use link::{Attachment, FromDaemon, FromSwitch, Link, Origin, SOCKET, VERSION};
pub(crate) use record_ring::{RecordRing, WriteCursor};
#[cfg(any(test, fuzzing))]
pub(crate) use records::Writer;
pub(crate) use records::{Reader, Record};
pub(crate) use sample_queue::{OwnFlows, SampleQueue};
pub(crate) use seqlock::SeqLock;
pub(crate) use southbound::{LogicalPort, RouterPort, Southbound, SouthboundAccess};
