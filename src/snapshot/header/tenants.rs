//! What the ids in the keys of `--tenants`, drops and upcalls stand for. It is stored as JSON, under
//! these names.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Header;
use crate::packet::Site;
use crate::sketch::{Measures, Traffic};
use crate::snapshot::reception::{is_no_traffic, is_zero};

/// What a guest's port is known by.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct GuestNames {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The VM's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uuid: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub logical_port: Option<String>,
    /// The switch's interface.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<String>,
    /// That switch's host, if the interface is all that is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub project: Option<String>,
}

impl GuestNames {
    /// All that a filter may call the guest, in the order in which they are shown.
    pub fn all(&self) -> impl Iterator<Item = &str> {
        let all = [&self.name, &self.uuid, &self.logical_port, &self.port];
        all.into_iter().filter_map(Option::as_deref)
    }

    /// Takes from `other` what these lack.
    pub fn fill_in(&mut self, other: &Self) {
        for (ours, theirs) in [
            (&mut self.name, &other.name),
            (&mut self.uuid, &other.uuid),
            (&mut self.logical_port, &other.logical_port),
            (&mut self.port, &other.port),
            (&mut self.project, &other.project),
        ] {
            *ours = ours.take().or_else(|| theirs.clone());
        }
    }
}

/// A sender or a receiver: perhaps a guest, on a network, and perhaps on another host.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Party {
    pub guest: GuestNames,
    /// A VNI, or else the name of a VLAN or a bridge.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network_name: Option<String>,
    /// The address of the host that its frames came from, unless that is the one that counted them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<String>,
    /// The ids under which a host that does not know the guest has it as a receiver.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub aliases: Vec<u32>,
    /// Of the sender of a drop or an upcall.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub site: Option<Site>,
}

/// All that came from one origin, before any filter or sampling.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Arrivals {
    pub total: Traffic,
    #[serde(skip_serializing_if = "is_no_traffic")]
    pub not_ip: Traffic,
}

impl Arrivals {
    pub fn add(&mut self, other: Self) {
        self.total = self.total.plus(other.total);
        self.not_ip = self.not_ip.plus(other.not_ip);
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Tenants {
    /// Only those that had traffic.
    pub parties: BTreeMap<u32, Party>,
    /// The addresses at which these hosts' tunnels may end.
    pub origins: BTreeSet<String>,
    /// What came from other origins than those.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub arrivals: BTreeMap<String, Arrivals>,
    /// What one of these hosts had from another. It is in the sketches twice, and in the totals once.
    #[serde(skip_serializing_if = "is_no_traffic")]
    pub repeated: Traffic,
    /// The packets for guests that came in no tunnel, from no known origin.
    #[serde(skip_serializing_if = "is_zero")]
    pub untraced_packets: u64,
    /// The packets whose sender or receiver found no room in a thread's list.
    #[serde(skip_serializing_if = "is_zero")]
    pub unnamed_packets: u64,
    /// The ids that two parties have by chance.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub shared_ids: BTreeSet<u32>,
    /// Whether some host knew only its own guests, and whether that host runs OVN.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub only_local_names: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub lacks_southbound: bool,
}

impl Tenants {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Of two names for one thing, the newer stays.
    pub fn add_party(&mut self, id: u32, party: &Party, is_newer: bool) {
        let known = self.parties.entry(id).or_insert_with(|| party.clone());
        if known == party {
            return;
        }
        let [ours, theirs] =
            [&known.guest, &party.guest].map(|it| it.logical_port.as_ref().or(it.port.as_ref()));
        if (ours, &known.network, &known.origin) != (theirs, &party.network, &party.origin)
            || known.site != party.site
        {
            self.shared_ids.insert(id);
            return;
        }
        let mut older = party.clone();
        if is_newer {
            std::mem::swap(known, &mut older);
        }
        known.guest.fill_in(&older.guest);
        known.network_name = known.network_name.take().or(older.network_name);
        known.aliases.extend(older.aliases);
        known.aliases.sort_unstable();
        known.aliases.dedup();
    }

    /// Adds what `theirs` says, once the totals have been merged.
    pub(super) fn merge(ours: &mut Header, theirs: &Self, is_newer: bool) {
        let tenants = &mut ours.tenants;
        for (&id, party) in &theirs.parties {
            tenants.add_party(id, party, is_newer);
        }
        for (origin, &arrivals) in &theirs.arrivals {
            (tenants.arrivals.entry(origin.clone()).or_default()).add(arrivals);
        }
        tenants.origins.extend(theirs.origins.iter().cloned());
        tenants.shared_ids.extend(&theirs.shared_ids);
        tenants.repeated = tenants.repeated.plus(theirs.repeated);
        tenants.untraced_packets = tenants.untraced_packets.plus(theirs.untraced_packets);
        tenants.unnamed_packets = tenants.unnamed_packets.plus(theirs.unnamed_packets);
        tenants.only_local_names |= theirs.only_local_names;
        tenants.lacks_southbound |= theirs.lacks_southbound;

        let mut repeated = Arrivals::default();
        for origin in &tenants.origins {
            repeated.add(tenants.arrivals.remove(origin).unwrap_or_default());
        }
        tenants.repeated = tenants.repeated.plus(repeated.total);
        ours.counts.total = ours.counts.total.minus(repeated.total);
        ours.counts.not_ip = ours.counts.not_ip.minus(repeated.not_ip);
    }
}
