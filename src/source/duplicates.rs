//! Recognises snapshots whose packets have been read before, so that they count once.

use std::collections::{BTreeMap, BTreeSet};

use super::error::SourceError;
use crate::snapshot::{Header, Identity};

const PARTLY_READ: &str =
    "a merged snapshot has hosts' snapshots that were read before it; give the merged source first";

/// A host's snapshot, which may also be inside a merged one.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Part {
    host: String,
    checksum: u32,
}

#[derive(Default)]
pub(super) struct Duplicates {
    pub seen: BTreeSet<Identity>,
    /// Whether a host's snapshot may come both alone and inside a merged one. One store never gives both.
    pub checks_parts: bool,
    /// By monitor and epoch.
    parts: BTreeMap<(String, u64), BTreeSet<Part>>,
}

impl Duplicates {
    /// Remembers a snapshot, and says whether its packets are new. It is an error if only some are.
    pub fn insert(&mut self, header: &Header) -> Result<bool, SourceError> {
        let identity = &header.identity;
        if !self.seen.insert(identity.clone()) {
            return Ok(false);
        }
        if !self.checks_parts {
            return Ok(true);
        }
        let parts = parts_of(header);
        let known = self
            .parts
            .entry((identity.monitor.clone(), identity.epoch))
            .or_default();
        match parts.intersection(known).count() {
            0 => known.extend(parts),
            all if all == parts.len() => return Ok(false),
            _ => return Err(PARTLY_READ.into()),
        }
        Ok(true)
    }
}

fn parts_of(
    Header {
        identity, fleet, ..
    }: &Header,
) -> BTreeSet<Part> {
    let part = |host: &str, checksum| Part {
        host: host.to_owned(),
        checksum,
    };
    if fleet.members.is_empty() {
        return BTreeSet::from([part(&identity.host, identity.checksum())]);
    }
    let mut parts = BTreeSet::new();
    for (host, member) in &fleet.members {
        parts.extend(member.parts.iter().map(|&checksum| part(host, checksum)));
    }
    parts
}
