//! Recognises snapshots whose packets have been read before, so that they count once.

use std::collections::{BTreeMap, BTreeSet};

use super::error::SourceError;
use crate::snapshot::{Contents, Header, Identity, Overlap};

const PARTLY_READ: &str =
    "a merged snapshot has hosts' snapshots that were read before it; give the merged source first";

const ROLLUP_PARTLY_READ: &str = "a roll-up has snapshots that were read before it; give the source with the longer history first";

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
    /// By monitor: what is in the roll-ups so far, and in all other snapshots if it `checks_parts`.
    pub contents: BTreeMap<String, Contents>,
    has_rollups: bool,
}

impl Duplicates {
    /// How much of a snapshot has been read already, where roll-ups have a part in that.
    fn overlap(&self, header: &Header) -> Overlap {
        let read = self.contents.get(&header.identity.monitor);
        let read = read.filter(|_| self.has_rollups || header.rollup.is_some());
        read.map_or(Overlap::Nothing, |read| read.overlap(&Contents::of(header)))
    }

    /// Whether [`Self::insert`] is sure to say so.
    pub fn is_new(&self, header: &Header) -> bool {
        !self.checks_parts
            && !self.seen.contains(&header.identity)
            && self.overlap(header) == Overlap::Nothing
    }

    /// Remembers a snapshot, and says whether its packets are new. It is an error if only some are.
    pub fn insert(&mut self, header: &Header) -> Result<bool, SourceError> {
        let is_new = self.seen.insert(header.identity.clone())
            && match self.overlap(header) {
                Overlap::Nothing => {
                    !self.checks_parts || header.rollup.is_some() || self.insert_parts(header)?
                }
                Overlap::Part => return Err(ROLLUP_PARTLY_READ.into()),
                Overlap::All => false,
            };
        if is_new && (self.checks_parts || header.rollup.is_some()) {
            let read = self.contents.entry(header.identity.monitor.clone());
            read.or_default().add(&Contents::of(header));
            self.has_rollups |= header.rollup.is_some();
        }
        Ok(is_new)
    }

    fn insert_parts(&mut self, header: &Header) -> Result<bool, SourceError> {
        let identity = &header.identity;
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
