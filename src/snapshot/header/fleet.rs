//! What a header says about many hosts. It is stored as JSON, under these names.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Header;
use crate::snapshot::Mismatch;

/// The options that must be equal among merged hosts, besides the scope. A host that differed would
/// make the merge drop a sketch or lose detail for all hosts.
const SHARED_OPTIONS: [&str; 4] = ["--epoch", "--distinct", "--sketch", "--memory"];

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Fleet {
    /// Whether every packet was counted where it entered the network, and so only once.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub edge: bool,
    /// Whether hosts were merged with `--disjoint`, which promises that no flow is on two of them.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub disjoint: bool,
    /// The hosts whose traffic is wholly or partly lacking, each with the cause.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub missing: BTreeMap<String, String>,
    /// In a shared store a VNF is one host, and these are the sFlow agents that it heard.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub agents: BTreeSet<String>,
    /// In a collector's snapshot: its hosts, and in one of an epoch what each gave. A merge drops it.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub members: BTreeMap<String, Member>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Member {
    /// The checksums of its snapshots' identities.
    pub parts: Vec<u32>,
    /// The `run` and the `part` of each of those. The first release's collector left them out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub runs: Vec<(String, u64)>,
    /// Unless they cover just the epoch: their first start, their last end, and their lengths' sum.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_ns: Option<[u64; 3]>,
}

/// How late a host may end an epoch of this length, and still count as punctual.
pub(crate) fn leeway_ns(epoch_ns: u64) -> u64 {
    (epoch_ns / 2).min(100_000_000)
}

impl Member {
    pub fn of(header: &Header) -> Self {
        let length_ns = header.end_ns.saturating_sub(header.start_ns);
        Self {
            parts: vec![header.identity.checksum()],
            runs: vec![(header.identity.run.clone(), header.identity.part)],
            time_ns: Some([header.start_ns, header.end_ns, length_ns]),
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.time_ns = match (self.time_ns, other.time_ns) {
            (_, theirs) if self.parts.is_empty() => theirs,
            (Some(a), Some(b)) => Some([a[0].min(b[0]), a[1].max(b[1]), a[2].saturating_add(b[2])]),
            _ => None,
        };
        self.parts.extend(&other.parts);
        self.runs.extend_from_slice(&other.runs);
    }

    /// How its snapshots fail to fit `epoch`. A switch ends its epochs late, and never early.
    pub fn misfit(&self, epoch: &Range<u64>) -> Option<&'static str> {
        let ([first, last, sum], leeway) = (self.time_ns?, leeway_ns(epoch.end - epoch.start));
        if last > epoch.end.saturating_add(leeway) {
            Some("an epoch ran long, and holds later traffic too")
        } else if first > epoch.start + leeway || last < epoch.end || sum < last - first {
            Some("only part of an epoch has come")
        } else {
            None
        }
    }
}

impl Fleet {
    /// Adds what `theirs` says about its hosts to `ours`.
    pub(super) fn merge(ours: &mut Header, theirs: &Header) {
        let (fleet, other) = (&mut ours.fleet, &theirs.fleet);
        fleet.edge = match (ours.counts.total.packets, theirs.counts.total.packets) {
            (0, 1..) => other.edge,
            (1.., 0) => fleet.edge,
            _ => fleet.edge && other.edge,
        };
        fleet.disjoint |= other.disjoint;
        fleet.missing.extend(other.missing.clone());
        fleet.agents.extend(other.agents.iter().cloned());
        fleet.members.clear();
    }
}

impl Header {
    /// Whether a packet may have been counted at several points.
    pub fn may_overlap(&self) -> bool {
        self.runs.overlap() && !self.fleet.edge
    }

    pub fn rename_host(&mut self, name: &str) {
        self.hosts.remove(&self.identity.host);
        self.fleet.agents.append(&mut self.hosts);
        self.hosts.insert(name.to_owned());
        name.clone_into(&mut self.identity.host);
        (self.rollup.iter_mut()).for_each(|rollup| rollup.contents.rename_hosts(name));
    }

    fn option(&self, name: &str) -> &str {
        let rest = self.options.rsplit_once(&format!(" {name} "));
        rest.and_then(|it| it.1.split(' ').next()).unwrap_or("none")
    }

    /// The length of the monitor's epochs.
    pub fn epoch_ns(&self) -> Option<u64> {
        let length = humantime::parse_duration(self.option("--epoch")).ok()?;
        u64::try_from(length.as_nanos()).ok().filter(|&it| it > 0)
    }

    /// Equal for the hosts of a monitor that belong in one view, and never 0.
    pub fn variant(&self) -> u32 {
        let shared = (&self.scope, SHARED_OPTIONS.map(|name| self.option(name)));
        crc32fast::hash(&serde_json::to_vec(&shared).unwrap_or_default()).max(1)
    }

    /// Names what gives `other` another variant.
    pub fn check_same_variant(&self, other: &Self) -> Result<(), Mismatch> {
        self.scope.check_same(&other.scope)?;
        for name in SHARED_OPTIONS {
            let (ours, theirs) = (self.option(name), other.option(name));
            if ours != theirs {
                return Err(Mismatch(format!("{name} differs: {ours:?} and {theirs:?}")));
            }
        }
        Ok(())
    }
}
