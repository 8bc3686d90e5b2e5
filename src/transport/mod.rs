//! How packets leave a forwarding thread.
//!
//! For the daemon, keys go through rings in shared memory and all else by a socket; see
//! docs/daemon.md. For a VNF, samples go through a queue and then as sFlow; see docs/vnf.md.

mod key_ring;
mod link;
mod mapping;
#[cfg(test)]
mod models;
mod records;
mod ring;
mod sample_queue;
pub(crate) mod samples;
mod seqlock;
pub(crate) mod sflow;

use crate::sys::sync;
pub(crate) use key_ring::KeyRing;
pub(crate) use link::{Attachment, FromDaemon, FromSwitch, Link, Origin, SOCKET, VERSION};
#[cfg(any(test, fuzzing))]
pub(crate) use records::Writer;
pub(crate) use records::{Reader, Record};
pub(crate) use sample_queue::{OwnFlows, SampleQueue};
