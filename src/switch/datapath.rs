//! What all monitors of a switch share.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::forward::Forwarder;
use super::handoff::Owner;
use super::live_shard::LiveShard;
use super::outbox::Outbox;
use super::thread::Thread;

/// The controlling end of one forwarding thread's slots.
pub(super) struct LaneControl {
    pub id: u64,
    pub thread: Thread,
    pub slots: Owner<LiveShard>,
}

#[derive(Default)]
pub(super) struct Datapath {
    pub lanes: BTreeMap<u64, LaneControl>,
    pub port_names: BTreeMap<u32, String>,
    pub outbox: Arc<Outbox>,
    pub forwarder: Arc<Forwarder>,
}
