//! A switch's ports: the names behind the `port` field, and what the ports say they have lost.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use crate::packet::port_id;
use crate::transport::sflow::Port;

/// A removed port's name outlasts the longest epoch, which may still hold its packets.
const KEPT_NS: u64 = 2 * 3600 * 1_000_000_000;
/// The largest ifIndex that sFlow's compact samples allow.
const LAST_IFINDEX: u32 = (1 << 24) - 1;

#[derive(Default)]
pub(super) struct Ports {
    /// When each port was removed, if it was.
    removed_at: BTreeMap<String, Option<u64>>,
    changed: bool,
    by_id: BTreeMap<u32, Port<Arc<str>>>,
    losses: Vec<PortLosses>,
}

/// A port's own counters of lost packets, since it was made.
#[derive(Clone, Serialize)]
pub(crate) struct PortLosses {
    pub port: String,
    pub rx_missed: u64,
    pub rx_dropped: u64,
    pub rx_errors: u64,
    pub tx_dropped: u64,
    pub tx_errors: u64,
}

impl PortLosses {
    /// Those that are not 0.
    pub(super) fn counters(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let all = [
            ("rx_missed", self.rx_missed),
            ("rx_dropped", self.rx_dropped),
            ("rx_errors", self.rx_errors),
            ("tx_dropped", self.tx_dropped),
            ("tx_errors", self.tx_errors),
        ];
        all.into_iter().filter(|&(_, count)| count > 0)
    }
}

/// For a port that has no ifIndex of its own.
fn made_up(id: u32, name: &str) -> Port<Arc<str>> {
    Port {
        ifindex: id % LAST_IFINDEX + 1,
        id,
        name: name.into(),
    }
}

impl Ports {
    pub fn add(&mut self, name: &str) -> u32 {
        self.removed_at.insert(name.to_owned(), None);
        self.changed = true;
        let id = port_id(name);
        self.by_id.insert(id, made_up(id, name));
        id
    }

    pub fn set_ifindex(&mut self, id: u32, ifindex: u32) {
        if let (Some(port), 1..=LAST_IFINDEX) = (self.by_id.get_mut(&id), ifindex) {
            port.ifindex = ifindex;
        }
    }

    pub fn set_losses(&mut self, mut losses: Vec<PortLosses>) {
        losses.retain(|port| port.counters().next().is_some());
        losses.sort_by(|first, second| first.port.cmp(&second.port));
        self.losses = losses;
    }

    /// Of the ports that have any.
    pub fn losses(&self) -> &[PortLosses] {
        &self.losses
    }

    /// The port as datagrams show it.
    pub fn describe(&self, id: u32) -> Port<Arc<str>> {
        self.by_id
            .get(&id)
            .cloned()
            .unwrap_or_else(|| made_up(id, ""))
    }

    pub fn remove(&mut self, name: &str, now_ns: u64) {
        self.removed_at.insert(name.to_owned(), Some(now_ns));
        let recent = |removed_at: u64| now_ns.saturating_sub(removed_at) < KEPT_NS;
        self.removed_at
            .retain(|_, removed_at| removed_at.is_none_or(recent));
        (self.by_id).retain(|_, port| self.removed_at.contains_key(&*port.name));
    }

    /// All names, if a port was added since the last call. Ports whose ids collide are counted
    /// together, and so are named together.
    pub fn changed_names(&mut self) -> Option<BTreeMap<u32, String>> {
        if !std::mem::take(&mut self.changed) {
            return None;
        }
        let mut names = BTreeMap::new();
        for name in self.removed_at.keys() {
            let join = |earlier: &mut String| *earlier = format!("{earlier} or {name}");
            names
                .entry(port_id(name))
                .and_modify(join)
                .or_insert_with(|| name.clone());
        }
        Some(names)
    }
}
