//! A monitor's options, and counting into a shard. Nothing here knows of a switch.

mod divert;
mod frame;
mod normal;
mod options;
mod picker;
mod rehearsal;
mod shard;
mod sketches;

pub(crate) use frame::Frame;
pub(crate) use normal::NormalPath;
pub(crate) use options::{
    Forward, MonitorArgs, Options, Selection, duration_text, one_line, parse_duration,
    parse_memory, parse_snapshot_size, parse_socket_address, parse_words, size_text, sketch_names,
};
pub(crate) use rehearsal::rehearse;
pub(crate) use shard::Shard;
