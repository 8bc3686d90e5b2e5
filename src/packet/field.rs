//! The fields of a flow key, and their names.

use sha2::{Digest, Sha256};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Field {
    Src,
    Dst,
    Proto,
    Sport,
    Dport,
    Vlan,
    Port,
    Vni,
    EthSrc,
    EthDst,
    EthType,
    TcpFlags,
    Dscp,
    Vm,
    ToVm,
    Network,
    Project,
    Reason,
    OutPort,
    /// 4 or 6. Users never name it: it comes with an address.
    Version,
    /// 1 for a frame with no valid IP header. It comes with any field of IP.
    NotIp,
}

/// A value that has no fixed place in a key. They are given places in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Slot {
    /// Stands for the sending guest, its project, the network, and where the frame came from.
    /// For a drop or an upcall, it stands for the site too.
    Sender,
    /// Stands for the receiving guest.
    Receiver,
    EthSrc,
    EthDst,
    EthType,
    TcpFlags,
    Dscp,
    Reason,
    OutPort,
}

impl Slot {
    pub const ALL: [Self; 9] = [
        Self::Sender,
        Self::Receiver,
        Self::EthSrc,
        Self::EthDst,
        Self::EthType,
        Self::TcpFlags,
        Self::Dscp,
        Self::Reason,
        Self::OutPort,
    ];

    /// In bits.
    #[inline(always)]
    pub(super) fn width(self) -> u32 {
        match self {
            Self::Sender | Self::Receiver | Self::OutPort => 32,
            Self::EthSrc | Self::EthDst => 48,
            Self::EthType => 16,
            Self::TcpFlags => 12,
            Self::Reason => 8,
            Self::Dscp => 6,
        }
    }
}

impl Field {
    /// The fields that users name, in the order in which they are shown.
    pub const NAMED: [Self; 19] = [
        Self::Reason,
        Self::Vm,
        Self::ToVm,
        Self::Network,
        Self::Project,
        Self::Src,
        Self::Dst,
        Self::Proto,
        Self::Sport,
        Self::Dport,
        Self::Vlan,
        Self::Port,
        Self::OutPort,
        Self::Vni,
        Self::EthSrc,
        Self::EthDst,
        Self::EthType,
        Self::TcpFlags,
        Self::Dscp,
    ];
    pub const FIVE_TUPLE: [Self; 5] = [Self::Src, Self::Dst, Self::Proto, Self::Sport, Self::Dport];
    pub const OF_TENANTS: [Self; 4] = [Self::Vm, Self::ToVm, Self::Network, Self::Project];

    pub fn name(self) -> &'static str {
        match self {
            Self::Src => "src",
            Self::Dst => "dst",
            Self::Proto => "proto",
            Self::Sport => "sport",
            Self::Dport => "dport",
            Self::Vlan => "vlan",
            Self::Port => "port",
            Self::Vni => "vni",
            Self::EthSrc => "eth_src",
            Self::EthDst => "eth_dst",
            Self::EthType => "eth_type",
            Self::TcpFlags => "tcp_flags",
            Self::Dscp => "dscp",
            Self::Vm => "vm",
            Self::ToVm => "to_vm",
            Self::Network => "network",
            Self::Project => "project",
            Self::Reason => "reason",
            Self::OutPort => "out_port",
            Self::Version | Self::NotIp => "the IP version",
        }
    }

    /// The field with this name, ours or OVS's.
    pub fn named(name: &str) -> Result<Self, String> {
        Ok(match &*name.to_ascii_lowercase() {
            "src" | "nw_src" | "ip_src" | "ipv6_src" => Self::Src,
            "dst" | "nw_dst" | "ip_dst" | "ipv6_dst" => Self::Dst,
            "proto" | "nw_proto" | "ip_proto" => Self::Proto,
            "sport" | "tp_src" | "tcp_src" | "udp_src" | "sctp_src" => Self::Sport,
            "dport" | "tp_dst" | "tcp_dst" | "udp_dst" | "sctp_dst" => Self::Dport,
            "vlan" | "dl_vlan" | "vlan_vid" => Self::Vlan,
            "port" | "in_port" => Self::Port,
            "vni" | "tun_id" | "tunnel_id" => Self::Vni,
            "eth_src" | "dl_src" => Self::EthSrc,
            "eth_dst" | "dl_dst" => Self::EthDst,
            "eth_type" | "dl_type" => Self::EthType,
            "tcp_flags" => Self::TcpFlags,
            "dscp" | "ip_dscp" => Self::Dscp,
            "vm" => Self::Vm,
            "to_vm" => Self::ToVm,
            "network" => Self::Network,
            "project" => Self::Project,
            "reason" => Self::Reason,
            "out_port" => Self::OutPort,
            _ => {
                let known = Self::NAMED.map(Self::name).join(", ");
                return Err(format!("unknown field {name:?}; the fields are {known}"));
            }
        })
    }

    #[inline(always)]
    pub fn is_address(self) -> bool {
        matches!(self, Self::Src | Self::Dst)
    }

    /// Whether only IP packets have it.
    pub fn is_of_ip(self) -> bool {
        Self::FIVE_TUPLE.contains(&self)
            || matches!(self, Self::TcpFlags | Self::Dscp | Self::Version)
    }

    /// Whether its values are names of guests, networks or projects.
    pub fn is_of_tenants(self) -> bool {
        Self::OF_TENANTS.contains(&self)
    }

    /// Whether only dropped packets have it.
    pub fn is_of_drops(self) -> bool {
        matches!(self, Self::Reason | Self::OutPort)
    }

    /// Whether its values are names that users chose, which may be any text.
    pub fn takes_names(self) -> bool {
        matches!(self, Self::Port | Self::OutPort) || self.is_of_tenants()
    }

    /// What holds the field, if it has no fixed place in a key.
    #[inline(always)]
    pub fn slot(self) -> Option<Slot> {
        match self {
            Self::EthSrc => Some(Slot::EthSrc),
            Self::EthDst => Some(Slot::EthDst),
            Self::EthType => Some(Slot::EthType),
            Self::TcpFlags => Some(Slot::TcpFlags),
            Self::Dscp => Some(Slot::Dscp),
            Self::Vm | Self::Network | Self::Project => Some(Slot::Sender),
            Self::ToVm => Some(Slot::Receiver),
            Self::Reason => Some(Slot::Reason),
            Self::OutPort => Some(Slot::OutPort),
            _ => None,
        }
    }

    /// The field's word in a key, and its lowest bit there. An address fills two words.
    #[inline(always)]
    pub(super) fn position(self) -> Option<(usize, u32)> {
        Some(match self {
            Self::Src => (0, 0),
            Self::Dst => (2, 0),
            Self::Dport => (4, 0),
            Self::Sport => (4, 16),
            Self::Proto => (4, 32),
            Self::Version => (4, 40),
            Self::Vlan => (4, 48),
            Self::NotIp => (4, 60),
            Self::Port => (5, 0),
            Self::Vni => (5, 32),
            _ => return None,
        })
    }

    /// The field's largest value.
    #[inline(always)]
    pub(super) fn all_ones(self) -> u128 {
        match self {
            Self::Src | Self::Dst => u128::MAX,
            Self::NotIp => 1,
            Self::Version => 7,
            Self::Proto => 0xff,
            Self::Vlan => 0xfff,
            Self::Sport | Self::Dport => 0xffff,
            Self::Port | Self::Vni => 0xffff_ffff,
            _ => self.slot().map_or(0, |slot| (1 << slot.width()) - 1),
        }
    }
}

/// What stands for a port in a key. It comes from the name, because OVS reuses port numbers and
/// two hosts number their ports differently.
pub(crate) fn port_id(name: &str) -> u32 {
    let digest = Sha256::digest(name);
    u32::from_le_bytes([digest[0], digest[1], digest[2], digest[3]])
}

/// The mask of an address's first `length` bits.
pub(super) fn prefix_mask(length: u32) -> u128 {
    !u128::MAX.checked_shr(length).unwrap_or(0)
}
