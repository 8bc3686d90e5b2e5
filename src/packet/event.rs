//! Drops and upcalls: what a switch knows of such a packet beside its frame.

use std::net::{IpAddr, Ipv6Addr};

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::tunnel::{GRE, ovn_port_keys};
use super::{Carried, Field, Fields, FlowKey, Parsed, Slot, UDP};

/// Where in the datapath a monitor sees packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Point {
    /// Every packet that a port receives
    #[default]
    Receive,
    /// The packets that the datapath drops
    Drop,
    /// The packets that miss the datapath's flow table
    Upcall,
}

impl Point {
    pub fn name(self) -> &'static str {
        match self {
            Self::Receive => "receive",
            Self::Drop => "drop",
            Self::Upcall => "upcall",
        }
    }

    #[inline(always)]
    pub fn is_receive(&self) -> bool {
        *self == Self::Receive
    }

    /// The point of the monitors that a query means if it names none: the one that it asks for, or
    /// else that of received packets. `None` leaves the choice among all that `exist`.
    pub fn meant(asked: Option<Self>, mut exist: impl Iterator<Item = Self>) -> Option<Self> {
        asked.or_else(|| exist.find(Self::is_receive))
    }

    /// For a query that needs such a monitor, and has none.
    pub fn lacks_a_monitor(self) -> String {
        let name = self.name();
        format!(
            "no monitor has --at {name}; start one with: ovs-vsctl set Open_vSwitch . \
             other_config:sketch-{name}s='\"--at {name}\"'"
        )
    }
}

/// Snapshots store a reason as its place in this list, counted from 1, so the list only grows.
const REASONS: [&str; 32] = [
    "pipeline",
    "no_output",
    "meter",
    "policer",
    "tx_full",
    "port_down",
    "qos",
    "mtu",
    "offload_error",
    "no_buffer",
    "invalid_packet",
    "upcall_error",
    "lock_error",
    "recirc_error",
    "invalid_port",
    "invalid_bond",
    "invalid_tunnel_port",
    "tunnel_push_error",
    "tunnel_pop_error",
    "nsh_decap_error",
    "bridge_not_found",
    "recursion_too_deep",
    "too_many_resubmits",
    "stack_too_deep",
    "no_recirculation_context",
    "recirculation_conflict",
    "too_many_mpls_labels",
    "invalid_tunnel_metadata",
    "unsupported_packet_type",
    "congestion",
    "forwarding_disabled",
    "translation_error",
];

/// Why a packet was dropped. The default is that it was not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Reason(pub u8);

impl Reason {
    /// The highest code that this release knows.
    pub const LAST: usize = REASONS.len();

    pub fn named(name: &str) -> Result<Self, String> {
        let place = REASONS.iter().position(|it| it.eq_ignore_ascii_case(name));
        place.map(|at| Self(at as u8 + 1)).ok_or_else(|| {
            let known = REASONS.join(", ");
            format!("unknown reason {name:?}; the reasons are {known}")
        })
    }

    /// One that only a later release knows goes by its code.
    pub fn name(self) -> Option<String> {
        let known = REASONS.get(usize::from(self.0).checked_sub(1)?);
        Some(known.map_or_else(|| format!("#{}", self.0), |&name| name.to_owned()))
    }
}

/// Where a drop's or an upcall's packet came in, and where and why it was lost. It is stored as
/// JSON, under these names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Site {
    pub port: u32,
    pub reason: Reason,
    /// The port that could not send it, or 0.
    pub out_port: u32,
}

impl Site {
    pub const FIELDS: [Field; 3] = [Field::Reason, Field::Port, Field::OutPort];

    #[inline(always)]
    pub fn add_to(self, fields: &mut Fields) {
        fields.key = fields.key.with(Field::Port, self.port.into());
        fields.set(Slot::Reason, self.reason.0.into());
        fields.set(Slot::OutPort, self.out_port.into());
    }
}

/// The headers of a tunnel that the switch has taken a frame out of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RemovedTunnel {
    /// IPv4 addresses are mapped to IPv6.
    pub src: u128,
    pub dst: u128,
    /// 0 for GRE.
    pub udp_port: u16,
    pub vni: u32,
    /// The start of Geneve's options.
    pub option: [u8; 8],
}

impl RemovedTunnel {
    /// Makes `parsed` what it was inside the tunnel. A tunnel of the frame's own stays closed.
    pub fn put_around(&self, parsed: &mut Parsed) {
        let mut fields = parsed.outer;
        fields.key = fields.key.with(Field::Vni, self.vni.into());
        parsed.carried = Some(Carried {
            fields,
            overhead: 0,
            port_keys: ovn_port_keys(&self.option),
        });
        let (proto, ports) = (
            if self.udp_port == 0 { GRE } else { UDP },
            self.udp_port.into(),
        );
        let ends = [self.src, self.dst].map(|bits| Ipv6Addr::from_bits(bits).to_canonical());
        parsed.outer = Fields::from(match ends {
            [IpAddr::V4(src), IpAddr::V4(dst)] => {
                FlowKey::ipv4(src.to_bits(), dst.to_bits(), proto, ports)
            }
            _ => FlowKey::ipv6(self.src, self.dst, proto, ports),
        });
    }
}

/// A drop or an upcall of some frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Event {
    pub at: Point,
    pub site: Site,
    pub tunnel: Option<RemovedTunnel>,
}
