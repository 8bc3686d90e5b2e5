//! Monitors: their options, their per-thread shards, and their epochs and history in a switch.

mod budget;
mod clock;
mod courier;
mod cycles;
mod divert;
mod epochs;
mod faults;
mod forward;
mod handoff;
mod history;
mod live;
mod normal;
mod options;
mod outbox;
mod outlet;
mod ports;
mod rehearsal;
mod roster;
mod shard;
mod sketches;
mod switch;
#[cfg(test)]
mod tests;

pub(crate) use epochs::{Reading, Status, Window};
pub(crate) use forward::{Egress, Outflow};
pub(crate) use normal::NormalPath;
pub(crate) use options::{
    MonitorArgs, Options, Selection, duration_text, one_line, parse_duration, parse_memory,
    parse_snapshot_size, parse_socket_address, parse_words, size_text, sketch_names,
};
pub(crate) use outbox::{Daemon, DaemonStore};
pub(crate) use rehearsal::rehearse;
pub(crate) use roster::{NO_MONITOR, Report, Thread};
pub(crate) use shard::{Frame, Shard};
pub(crate) use switch::{Lane, Switch, lock, now_ns};
