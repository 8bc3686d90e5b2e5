//! What a VNF noticed about its senders. It is stored as JSON, under these names.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Header;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Remark {
    OlderSflow(u32),
    Netflow,
    Ipfix,
    NoFlowSamples,
    BothDirections,
    Egress,
    ShortLengths,
    DoubtfulDrops,
}

impl Remark {
    /// A remark names at most this many senders, since anybody can send from any address.
    pub const MAX_NAMED: usize = 8;
    const ALL: [Self; 9] = [
        Self::OlderSflow(2),
        Self::OlderSflow(4),
        Self::Netflow,
        Self::Ipfix,
        Self::NoFlowSamples,
        Self::BothDirections,
        Self::Egress,
        Self::ShortLengths,
        Self::DoubtfulDrops,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::OlderSflow(2) => "sflow_2",
            Self::OlderSflow(_) => "sflow_4",
            Self::Netflow => "netflow",
            Self::Ipfix => "ipfix",
            Self::NoFlowSamples => "no_flow_samples",
            Self::BothDirections => "both_directions",
            Self::Egress => "egress",
            Self::ShortLengths => "short_lengths",
            Self::DoubtfulDrops => "doubtful_drops",
        }
    }

    /// What a datagram that is not sFlow version 5 is instead, by the version at its start.
    pub fn on_another_protocol(datagram: &[u8]) -> Option<Self> {
        match *datagram.first_chunk()? {
            [0, 0, 0, version @ (2 | 4)] => Some(Self::OlderSflow(version.into())),
            [0, 1 | 5..=9, ..] => Some(Self::Netflow),
            [0, 10, ..] => Some(Self::Ipfix),
            _ => None,
        }
    }
}

/// The senders of each remark, by its name. Those of a later release are kept, and not shown.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Remarks(BTreeMap<String, BTreeSet<String>>);

impl Remarks {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, remark: Remark, sender: String) {
        self.add_named(remark.name(), sender);
    }

    fn add_named(&mut self, name: &str, sender: String) {
        let senders = self.0.entry(name.to_owned()).or_default();
        senders.insert(sender);
        if senders.len() > Remark::MAX_NAMED {
            senders.pop_last();
        }
    }

    /// Each remark, with its senders as a list for a sentence.
    pub fn each(&self) -> impl Iterator<Item = (Remark, String)> {
        Remark::ALL.into_iter().filter_map(|remark| {
            let senders = self.0.get(remark.name())?;
            let more = (senders.len() >= Remark::MAX_NAMED).then_some("perhaps others");
            let list = Vec::from_iter(senders.iter().map(String::as_str).chain(more));
            Some((remark, list.join(", ")))
        })
    }

    /// The remarks of two snapshots together. An agent has sent no flow samples only if that holds
    /// on each side that heard it.
    pub(super) fn of_merge(ours: &Header, theirs: &Header) -> Self {
        let (mut merged, idle) = (Self::default(), Remark::NoFlowSamples.name());
        for (side, other) in [(ours, theirs), (theirs, ours)] {
            let has_sampled = |agent: &String| {
                (other.hosts.contains(agent) || other.fleet.agents.contains(agent))
                    && !(other.remarks.0.get(idle)).is_some_and(|it| it.contains(agent))
            };
            for (name, senders) in &side.remarks.0 {
                for sender in senders.iter().filter(|it| name != idle || !has_sampled(it)) {
                    merged.add_named(name, sender.clone());
                }
            }
        }
        merged
    }
}
