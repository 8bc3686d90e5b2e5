//! How a switch reaches its daemon: keys through rings in shared memory, all else by a socket.
//!
//! docs/daemon.md describes both.

mod link;
mod mapping;
mod records;
mod ring;

pub(crate) use link::{FromDaemon, FromSwitch, Link, Origin, SOCKET, VERSION};
pub(crate) use records::{Reader, Record, Writer};
