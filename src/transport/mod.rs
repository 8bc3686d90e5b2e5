//! How packets leave a forwarding thread.
//!
//! For the daemon, keys go through rings in shared memory and all else by a socket; see
//! docs/daemon.md. For a VNF, samples go through a queue and then as sFlow; see docs/vnf.md.

mod link;
mod mapping;
mod records;
mod ring;
pub(crate) mod samples;
pub(crate) mod sflow;

pub(crate) use link::{FromDaemon, FromSwitch, Link, Origin, SOCKET, VERSION};
pub(crate) use records::{Reader, Record, Writer};
