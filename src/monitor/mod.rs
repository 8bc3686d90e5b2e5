//! A monitor's options, and counting into a shard. Nothing here knows of a switch.

mod destination;
mod field_counter;
mod key_queue;
mod normal_path;
mod options;
mod ring_sink;
mod sample_sink;
mod shard;
mod simulation;
mod sketches;
mod tenants;

pub(crate) use destination::{EpochLabel, Exit};
pub(crate) use normal_path::NormalPath;
pub(crate) use options::{
    DurationError, Forward, HeavyOnly, MonitorArgs, Options, Selection, check_needs_no_switch,
    duration_text, in_any_case, one_line, parse_any_duration, parse_command, parse_duration,
    parse_memory, parse_snapshot_size, parse_socket_address, parse_words, size_text, sketch_names,
};
pub(crate) use shard::Shard;
pub(crate) use simulation::simulate_daemon_mode;
pub(crate) use tenants::{Directories, Interface, Inventory, TUNNEL_DEVICE};
