//! Tunnel headers: VXLAN, Geneve, GRE, ERSPAN, GTP-U, and IP, MPLS or Ethernet in IP or UDP.
//!
//! Only the outermost tunnel is opened. Whether its header can be trusted is for the caller to say.

use super::ethertype::{ETHERNET, IPV4, IPV6, MPLS, MPLS_MULTICAST, NSH};
use super::ip::{IpPacket, UDP};
use super::link::{ethertype_of_ip, ethertype_of_next_protocol};
use super::{Field, FlowKey, be16, be32, bytes_at};

const IPV4_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
pub(crate) const GRE: u8 = 47;
const MPLS_IN_IP: u8 = 137;
/// As segment routing over IPv6 carries it.
const ETHERNET_IN_IP: u8 = 143;

pub(super) const GTP_U_PORT: u16 = 2152;
pub(super) const GRE_PORT: u16 = 4754;
pub(crate) const VXLAN_PORT: u16 = 4789;
pub(super) const VXLAN_GPE_PORT: u16 = 4790;
pub(crate) const GENEVE_PORT: u16 = 6081;
pub(super) const MPLS_PORT: u16 = 6635;
/// The Linux kernel's default, which Flannel and Cilium keep.
pub(crate) const LINUX_VXLAN_PORT: u16 = 8472;
const PORTS: [u16; 7] = [
    GTP_U_PORT,
    GRE_PORT,
    VXLAN_PORT,
    VXLAN_GPE_PORT,
    GENEVE_PORT,
    MPLS_PORT,
    LINUX_VXLAN_PORT,
];
const UDP_HEADER: usize = 8;
/// A flag of VXLAN.
const VNI_VALID: u8 = 0x08;

const ERSPAN_1_OR_2: u16 = 0x88be;
const ERSPAN_3: u16 = 0x22eb;

pub(super) struct Tunnel<'a> {
    /// The VNI, GRE key, ERSPAN session or GTP tunnel endpoint; 0 where there is none.
    pub vni: u32,
    pub ethertype: u16,
    pub payload: &'a [u8],
    /// OVN's ingress and egress ports, or 0.
    pub port_keys: [u16; 2],
}

impl<'a> Tunnel<'a> {
    #[inline(always)]
    fn new(vni: u32, ethertype: u16, header: &'a [u8], header_length: usize) -> Option<Self> {
        Some(Self {
            vni,
            ethertype,
            payload: header.get(header_length..)?,
            port_keys: [0; 2],
        })
    }
}

/// What `packet` carries, if it has a whole and valid tunnel header.
pub(super) fn open<'a>(packet: &IpPacket<'a>) -> Option<Tunnel<'a>> {
    if packet.payload.is_empty() {
        return None;
    }
    match packet.key.proto() {
        IPV4_IN_IP => Tunnel::new(0, IPV4, packet.payload, 0),
        IPV6_IN_IP => Tunnel::new(0, IPV6, packet.payload, 0),
        MPLS_IN_IP => Tunnel::new(0, MPLS, packet.payload, 0),
        ETHERNET_IN_IP => Tunnel::new(0, ETHERNET, packet.payload, 0),
        GRE => gre(packet.payload),
        UDP => in_udp(packet.key.dport(), packet.payload),
        _ => None,
    }
}

/// Whether a UDP packet to this port may be a tunnel's.
#[inline(always)]
pub(super) fn is_tunnel_port(port: u16) -> bool {
    // Comparisons would become branches, which random ports mispredict. In a table of one cache
    // line, each port has a place of its own.
    static TABLE: [u16; 32] = {
        let (mut table, mut at) = ([PORTS[0]; 32], 1);
        while at < PORTS.len() {
            let place = PORTS[at] as usize % 32;
            assert!(table[place] == PORTS[0] && place != PORTS[0] as usize % 32);
            table[place] = PORTS[at];
            at += 1;
        }
        table
    };
    TABLE[usize::from(port) % 32] == port
}

/// Whether a key of `--inner` may be a tunnel's own: that of a later fragment, which has no ports,
/// or of a protocol that carries packets.
#[inline(always)]
pub(crate) fn may_be_unopened(key: &FlowKey) -> bool {
    key.sport() | key.dport() == 0
        && key.get(Field::Vni) == 0
        && matches!(
            key.proto(),
            UDP | GRE | IPV4_IN_IP | IPV6_IN_IP | MPLS_IN_IP | ETHERNET_IN_IP
        )
}

/// What a UDP datagram to `port` carries.
pub(super) fn in_udp(port: u16, datagram: &[u8]) -> Option<Tunnel<'_>> {
    let header = datagram.get(UDP_HEADER..)?;
    match port {
        VXLAN_GPE_PORT => vxlan_gpe(header),
        GRE_PORT => gre(header),
        MPLS_PORT => Tunnel::new(0, MPLS, header, 0),
        GTP_U_PORT => gtp_u(header),
        _ => in_vxlan_or_geneve(port, datagram),
    }
}

/// The same for the two tunnels that clouds use. It makes no call, so it suits a PMD's loop.
#[inline(always)]
pub(super) fn in_vxlan_or_geneve(port: u16, datagram: &[u8]) -> Option<Tunnel<'_>> {
    let header = datagram.get(UDP_HEADER..)?;
    match port {
        GENEVE_PORT => geneve(header),
        VXLAN_PORT | LINUX_VXLAN_PORT => vxlan(header),
        _ => None,
    }
}

/// The tunnel in an untagged, unpadded Ethernet frame that has IPv4 without options,
/// and then VXLAN or Geneve. It compares several fields at once, and takes half of the instructions
/// that the headers take one by one. `None` means only that the general parser must decide.
#[inline(always)]
pub(super) fn over_bare_ipv4(frame: &[u8]) -> Option<Tunnel<'_>> {
    const TUNNEL_HEADER: usize = 42;
    let (headers, rest) = frame.split_first_chunk::<{ TUNNEL_HEADER + 8 }>()?;
    let has = |offset, wanted: [u8; 4], bits: [u8; 4]| {
        let found = bytes_at(headers, offset).map_or(0, u32::from_ne_bytes);
        found & u32::from_ne_bytes(bits) == u32::from_ne_bytes(wanted)
    };
    let is_whole_udp = has(12, [0x08, 0x00, 0x45, 0], [0xff, 0xff, 0xff, 0])
        && has(20, [0, 0, 0, UDP], [0x1f, 0xff, 0, 0xff])
        && usize::from(be16(headers, 16)?) + 14 == frame.len();
    let options = match be16(headers, 36).filter(|_| is_whole_udp)? {
        GENEVE_PORT if has(TUNNEL_HEADER, [0, 0, 0x65, 0x58], [0xc0, 0, 0xff, 0xff]) => {
            4 * usize::from(headers[TUNNEL_HEADER])
        }
        VXLAN_PORT | LINUX_VXLAN_PORT if headers[TUNNEL_HEADER] & VNI_VALID != 0 => 0,
        _ => return None,
    };
    let (options, payload) = rest.split_at_checked(options)?;
    Some(Tunnel {
        vni: be32(headers, TUNNEL_HEADER + 4)? >> 8,
        ethertype: ETHERNET,
        payload,
        port_keys: ovn_port_keys(options),
    })
}

#[inline(always)]
fn vxlan(header: &[u8]) -> Option<Tunnel<'_>> {
    if header.first()? & VNI_VALID == 0 {
        return None;
    }
    Tunnel::new(be32(header, 4)? >> 8, ETHERNET, header, 8)
}

fn vxlan_gpe(header: &[u8]) -> Option<Tunnel<'_>> {
    const VERSION: u8 = 0x30;
    const HAS_NEXT_PROTOCOL: u8 = 0x04;
    let [flags, _, _, next] = bytes_at(header, 0).filter(|it| it[0] & VERSION == 0)?;
    let ethertype = match flags & HAS_NEXT_PROTOCOL {
        0 => ETHERNET,
        _ => ethertype_of_next_protocol(next)?,
    };
    Some(Tunnel {
        ethertype,
        ..vxlan(header)?
    })
}

#[inline(always)]
fn geneve(header: &[u8]) -> Option<Tunnel<'_>> {
    let (version, option_words) = (header.first()? >> 6, header.first()? & 0x3f);
    let ethertype = be16(header, 2)?;
    if version != 0
        || !matches!(
            ethertype,
            ETHERNET | IPV4 | IPV6 | MPLS | MPLS_MULTICAST | NSH
        )
    {
        return None;
    }
    let length = 8 + usize::from(option_words) * 4;
    Some(Tunnel {
        port_keys: ovn_port_keys(header.get(8..length)?),
        ..Tunnel::new(be32(header, 4)? >> 8, ethertype, header, length)?
    })
}

/// OVN's option comes first. ovn-architecture(7) describes it.
#[inline(always)]
pub(super) fn ovn_port_keys(options: &[u8]) -> [u16; 2] {
    const CLASS_TYPE_AND_LENGTH: u64 = 0x0102_8001;
    match bytes_at(options, 0).map(u64::from_be_bytes) {
        Some(option) if option >> 32 == CLASS_TYPE_AND_LENGTH => {
            [(option >> 16) as u16, option as u16]
        }
        _ => [0; 2],
    }
}

fn gre(header: &[u8]) -> Option<Tunnel<'_>> {
    const CHECKSUM: u16 = 0x8000;
    const KEY: u16 = 0x2000;
    const SEQUENCE: u16 = 0x1000;
    const ROUTING_OR_VERSION: u16 = 0x4007;
    const SESSION: u16 = 0x3ff;

    let (flags, ethertype) = (be16(header, 0)?, be16(header, 2)?);
    if flags & ROUTING_OR_VERSION != 0 {
        return None;
    }
    let size_of = |flag: u16| if flags & flag == 0 { 0 } else { 4 };
    let key = match size_of(KEY) {
        0 => 0,
        _ => be32(header, 4 + size_of(CHECKSUM))?,
    };
    let rest = header.get(4 + size_of(CHECKSUM) + size_of(KEY) + size_of(SEQUENCE)..)?;
    let erspan = |length| Tunnel::new((be16(rest, 2)? & SESSION).into(), ETHERNET, rest, length);
    match ethertype {
        ETHERNET | IPV4 | IPV6 | MPLS | MPLS_MULTICAST | NSH => {
            Tunnel::new(key, ethertype, rest, 0)
        }
        // Type I has no sequence number, and no header of its own.
        ERSPAN_1_OR_2 if flags & SEQUENCE == 0 => Tunnel::new(0, ETHERNET, rest, 0),
        ERSPAN_1_OR_2 => erspan(8),
        // The last bit announces a platform subheader.
        ERSPAN_3 => erspan(12 + usize::from(rest.get(11)? & 1) * 8),
        _ => None,
    }
}

fn gtp_u(header: &[u8]) -> Option<Tunnel<'_>> {
    const VERSION_1: u8 = 0x30;
    const USER_DATA: u8 = 0xff;
    const EXTENSIONS: u8 = 0x04;
    const OPTIONAL_WORD: u8 = 0x07;

    let [flags, message] = bytes_at(header, 0)?;
    if flags & 0xf0 != VERSION_1 || message != USER_DATA {
        return None;
    }
    let mut length = if flags & OPTIONAL_WORD == 0 { 8 } else { 12 };
    // Each header ends with the type of the next, and starts with its own length in words.
    while flags & EXTENSIONS != 0 && *header.get(length - 1)? != 0 {
        length += usize::from(*header.get(length).filter(|&&words| words > 0)?) * 4;
    }
    let ethertype = ethertype_of_ip(header.get(length..)?)?;
    Tunnel::new(be32(header, 4)?, ethertype, header, length)
}
