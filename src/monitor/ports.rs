//! The names behind the `port` field.

use std::collections::BTreeMap;

use crate::packet::port_id;

/// A removed port's name outlasts the longest epoch, which may still hold its packets.
const KEPT_NS: u64 = 2 * 3600 * 1_000_000_000;

#[derive(Default)]
pub(super) struct Ports {
    /// When each port was removed, if it was.
    removed_at: BTreeMap<String, Option<u64>>,
    changed: bool,
}

impl Ports {
    pub fn add(&mut self, name: &str) -> u32 {
        self.removed_at.insert(name.to_owned(), None);
        self.changed = true;
        port_id(name)
    }

    pub fn remove(&mut self, name: &str, now_ns: u64) {
        self.removed_at.insert(name.to_owned(), Some(now_ns));
        let recent = |removed_at: u64| now_ns.saturating_sub(removed_at) < KEPT_NS;
        self.removed_at
            .retain(|_, removed_at| removed_at.is_none_or(recent));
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
