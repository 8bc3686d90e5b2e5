//! A running switch: its lanes, its monitors' epochs and history, the link to the daemon, forward
//! mode, and the `sketch/` commands.

mod advice;
mod appctl;
mod budget;
mod counting;
mod daemon_sender;
mod datapath;
mod entry;
mod epochs;
mod faults;
mod forward;
mod handoff;
mod history;
mod kernel;
mod lane;
mod live_shard;
mod memory;
mod monitor;
mod outbox;
mod outputs;
mod ports;
mod registry;
mod runtime;
mod settings;
mod shards;
mod show;
#[cfg(test)]
mod tests;
mod thread;

use crate::sys::sync;
pub(crate) use appctl::{command_names, run_command};
pub(crate) use forward::Egress;
pub(crate) use kernel::{KernelDatapath, KernelStatus};
pub(crate) use ports::PortLosses;
pub(crate) use runtime::{KEY_PREFIX, Lane, Switch};
pub(crate) use thread::Thread;
