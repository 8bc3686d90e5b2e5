//! Tunnel headers: VXLAN, Geneve, GRE, ERSPAN, IP-in-IP and GTP-U.
//!
//! Only the outermost tunnel is opened, so that a tenant's own tunnel cannot claim another VNI.

use super::ip::{IpPacket, UDP};
use super::link::{ETHERNET, IPV4, IPV6, MPLS, ethertype_of_ip};
use super::{be16, be32, bytes_at};

const IPV4_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
const GRE: u8 = 47;

const GTP_U_PORT: u16 = 2152;
const VXLAN_PORT: u16 = 4789;
const GENEVE_PORT: u16 = 6081;
/// The Linux kernel's default, which Flannel and Cilium keep.
const LINUX_VXLAN_PORT: u16 = 8472;
const UDP_HEADER: usize = 8;

const ERSPAN_1_OR_2: u16 = 0x88be;
const ERSPAN_3: u16 = 0x22eb;

pub(super) struct Tunnel<'a> {
    /// The VNI, GRE key, ERSPAN session or GTP tunnel endpoint; 0 where there is none.
    pub vni: u32,
    pub ethertype: u16,
    pub payload: &'a [u8],
}

impl<'a> Tunnel<'a> {
    #[inline(always)]
    fn new(vni: u32, ethertype: u16, header: &'a [u8], header_length: usize) -> Option<Self> {
        Some(Self {
            vni,
            ethertype,
            payload: header.get(header_length..)?,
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
        GRE => gre(packet.payload),
        UDP => in_udp(packet.key.dport(), packet.payload),
        _ => None,
    }
}

/// Whether a UDP packet to this port may be a tunnel's.
#[inline(always)]
pub(super) fn is_tunnel_port(port: u16) -> bool {
    // Comparisons would become branches, which random ports mispredict. This tests all four lanes
    // of a word for zero at once.
    const LANES: u64 = 0x0001_0001_0001_0001;
    const PORTS: u64 = (VXLAN_PORT as u64) << 48
        | (LINUX_VXLAN_PORT as u64) << 32
        | (GENEVE_PORT as u64) << 16
        | GTP_U_PORT as u64;
    let differences = PORTS ^ (u64::from(port) * LANES);
    differences.wrapping_sub(LANES) & !differences & (LANES << 15) != 0
}

/// What a UDP datagram to `port` carries.
#[inline(always)]
pub(super) fn in_udp(port: u16, datagram: &[u8]) -> Option<Tunnel<'_>> {
    let header = datagram.get(UDP_HEADER..)?;
    match port {
        VXLAN_PORT | LINUX_VXLAN_PORT => vxlan(header),
        GENEVE_PORT => geneve(header),
        GTP_U_PORT => gtp_u(header),
        _ => None,
    }
}

#[inline(always)]
fn vxlan(header: &[u8]) -> Option<Tunnel<'_>> {
    const VNI_VALID: u8 = 0x08;
    if header.first()? & VNI_VALID == 0 {
        return None;
    }
    Tunnel::new(be32(header, 4)? >> 8, ETHERNET, header, 8)
}

#[inline(always)]
fn geneve(header: &[u8]) -> Option<Tunnel<'_>> {
    let (version, option_words) = (header.first()? >> 6, header.first()? & 0x3f);
    let ethertype = be16(header, 2)?;
    if version != 0 || !matches!(ethertype, ETHERNET | IPV4 | IPV6 | MPLS) {
        return None;
    }
    let length = 8 + usize::from(option_words) * 4;
    Tunnel::new(be32(header, 4)? >> 8, ethertype, header, length)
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
        ETHERNET | IPV4 | IPV6 | MPLS => Tunnel::new(key, ethertype, rest, 0),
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
