//! The fields of a flow key, and their names.

use sha2::{Digest, Sha256};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Field {
    Src,
    Dst,
    Proto,
    Sport,
    Dport,
    Vlan,
    Port,
    Vni,
    /// 4 or 6. Users never name it: it comes with an address.
    Version,
}

impl Field {
    /// The fields that users name, in the order in which they are shown.
    pub const NAMED: [Self; 8] = [
        Self::Src,
        Self::Dst,
        Self::Proto,
        Self::Sport,
        Self::Dport,
        Self::Vlan,
        Self::Port,
        Self::Vni,
    ];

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
            Self::Version => "the IP version",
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

    /// The field's word in a key, and its lowest bit there. An address fills two words.
    #[inline(always)]
    pub(super) fn position(self) -> (usize, u32) {
        match self {
            Self::Src => (0, 0),
            Self::Dst => (2, 0),
            Self::Dport => (4, 0),
            Self::Sport => (4, 16),
            Self::Proto => (4, 32),
            Self::Version => (4, 40),
            Self::Vlan => (4, 48),
            Self::Port => (5, 0),
            Self::Vni => (5, 32),
        }
    }

    /// The field's largest value.
    #[inline(always)]
    pub(super) fn all_ones(self) -> u128 {
        match self {
            Self::Src | Self::Dst => u128::MAX,
            Self::Proto | Self::Version => 0xff,
            Self::Vlan => 0xfff,
            Self::Sport | Self::Dport => 0xffff,
            Self::Port | Self::Vni => 0xffff_ffff,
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
