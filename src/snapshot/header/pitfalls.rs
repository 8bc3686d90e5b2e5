//! What a switch knows to be wrong with a monitor's options or counts. It is stored as JSON, under these names.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

const MAX_NAMED: usize = 5;
const TUNNELS_TWICE: &str = "tunnelled packets may count twice, since they can pass a second port \
    unrecognised: in a VPN, in IPsec that the switch did not ask for, or by a veth pair to the host";
const TUNNELS_MISSED: &str = "some tunnelled packets are in no total or bound, since one host's \
    packets arrived both through the switch and by an interface that is no port";
const TUNNELS_ENCRYPTED: &str = "tunnelled packets that arrived in IPsec are not opened, so they \
    count under the hosts' own addresses";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Pitfalls {
    /// The switch has guests and tunnels, and the monitor has no `--tenants`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub mixes_tenants: bool,
    /// The `--transit` ports that the switch lacks. After a merge, those that all switches lack.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub unknown_transit: BTreeSet<String>,
    /// The `--transit` ports that are tunnels or patch ports.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub idle_transit: BTreeSet<String>,
    /// With `--tenants`: the tunnel ports whose kind or UDP port the parser does not know.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub closed_tunnels: BTreeSet<String>,
    /// The ports of the kernel datapath that had no program for some of the time.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub uncounted_ports: BTreeSet<String>,
    /// On the kernel datapath, packets that were wrapped again may have passed a second port.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub tunnels_twice: bool,
    /// There, packets from a tunnel were wrongly taken to have passed a port.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub tunnels_missed: bool,
    /// There, with `--inner` or `--tenants`: a port counted tunnels' packets inside IPsec.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub tunnels_encrypted: bool,
}

impl Pitfalls {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether this `--transit` port leaves out nothing.
    pub fn has_port(&self, port: &str) -> bool {
        self.unknown_transit.contains(port) || self.idle_transit.contains(port)
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.mixes_tenants |= other.mixes_tenants;
        self.tunnels_twice |= other.tunnels_twice;
        self.tunnels_missed |= other.tunnels_missed;
        self.tunnels_encrypted |= other.tunnels_encrypted;
        (self.unknown_transit).retain(|port| other.unknown_transit.contains(port));
        self.idle_transit.extend(other.idle_transit.iter().cloned());
        self.closed_tunnels
            .extend(other.closed_tunnels.iter().cloned());
        (self.uncounted_ports).extend(other.uncounted_ports.iter().cloned());
    }

    /// Sentences for answers and for `sketch/show`.
    pub fn notes(&self) -> Vec<String> {
        let mixes = self.mixes_tenants.then(|| {
            "the switch has guests and tunnels, and the monitor has no --tenants, so tenants with \
             the same addresses are added up, and traffic in tunnels may be booked to the wrong sender"
                .to_owned()
        });
        let unknown = (self.unknown_transit.iter()).map(|port| {
            format!("--transit {port:?} leaves out nothing: the switch has no such port")
        });
        let idle = self.idle_transit.iter().map(|port| {
            format!(
                "--transit {port:?} leaves out nothing: a tunnel or patch port never receives, and \
                 a tunnel's packets arrive on the uplink; name that, or use --tenants"
            )
        });
        let closed = self.closed_tunnels.iter().map(|port| {
            format!(
                "the tunnel {port:?} is not opened, so its packets count under the hosts' own \
                 addresses; only Geneve, VXLAN and GRE are, on their usual ports"
            )
        });
        let uncounted = (!self.uncounted_ports.is_empty()).then(|| {
            let named = self.uncounted_ports.iter().take(MAX_NAMED);
            let named = Vec::from_iter(named.map(|port| format!("{port:?}"))).join(", ");
            let more = if self.uncounted_ports.len() > MAX_NAMED {
                " and more"
            } else {
                ""
            };
            format!(
                "some or all of what came in by {named}{more} is in no total or bound; the \
                 daemon's log says why"
            )
        });
        let tunnels = [
            (self.tunnels_twice, TUNNELS_TWICE),
            (self.tunnels_missed, TUNNELS_MISSED),
            (self.tunnels_encrypted, TUNNELS_ENCRYPTED),
        ];
        let tunnels = tunnels.into_iter().filter(|it| it.0);
        mixes
            .into_iter()
            .chain(unknown)
            .chain(idle)
            .chain(closed)
            .chain(uncounted)
            .chain(tunnels.map(|it| it.1.to_owned()))
            .collect()
    }
}
