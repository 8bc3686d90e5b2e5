//! The commands that run until they are stopped: the daemon, the VNF and the collector.

pub(crate) mod collector;
pub(crate) mod daemon;
pub(crate) mod follow;
pub(crate) mod outputs;
pub(crate) mod replay;
pub mod ring_reader;
pub(crate) mod snapshot_sink;
pub mod vnf;
