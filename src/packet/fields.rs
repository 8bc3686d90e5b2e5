//! Every field of a frame, those that have no fixed place in a key included.

use super::ethertype::{ETHERNET, IPV4, IPV6, MAX_802_3};
use super::field::Slot;
use super::ip::{IpPacket, TCP};
use super::packet_id::offset_in;
use super::{Field, FlowKey, Link, be16, bytes_at, link, tunnel};

/// What OVS gives as the type of an 802.3 frame, which has a length in its place.
const NO_ETHERTYPE: u16 = 0x05ff;
pub(crate) const BROADCAST_MAC: u64 = 0xffff_ffff_ffff;
/// The bit of an Ethernet address that makes it a group's.
pub(crate) const GROUP_BIT: u64 = 1 << 40;
const ETHERNET_HEADER: u32 = 14;

/// The values of [`Slot::Receiver`] that are no guest's.
pub(crate) mod receiver {
    pub const NONE: u32 = 0;
    pub const BROADCAST: u32 = 1;
    pub const MULTICAST: u32 = 2;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Fields {
    pub key: FlowKey,
    slots: [u64; Slot::ALL.len()],
}

impl From<FlowKey> for Fields {
    /// Of the other fields, a key tells only the type of an IP packet.
    #[inline(always)]
    fn from(key: FlowKey) -> Self {
        let ethertype = match key.get(Field::Version) {
            4 => IPV4,
            6 => IPV6,
            _ => 0,
        };
        let slots = Default::default();
        Self { key, slots }.with(Slot::EthType, ethertype.into())
    }
}

impl Fields {
    #[inline(always)]
    pub fn slot(&self, slot: Slot) -> u64 {
        self.slots[slot as usize]
    }

    /// These fields, with `value` in place of the slot's own.
    #[inline(always)]
    pub fn with(mut self, slot: Slot, value: u64) -> Self {
        self.set(slot, value);
        self
    }

    #[inline(always)]
    pub fn set(&mut self, slot: Slot, value: u64) {
        self.slots[slot as usize] = value;
    }

    /// A tenant's field gives the id behind which its name stands.
    #[inline(always)]
    pub fn get(&self, field: Field) -> u128 {
        match field.slot() {
            Some(slot) => self.slot(slot).into(),
            None => self.key.get(field),
        }
    }

    /// The fields of what follows a header of the given type, and its IP packet if it has one.
    fn behind(ethertype: u16, rest: &[u8]) -> (Self, Option<IpPacket<'_>>) {
        let packet = link::behind_ethertype(ethertype, rest);
        let mut fields = match &packet {
            Some(packet) => {
                let is_tcp = packet.key.proto() == TCP;
                let flags = be16(packet.payload, 12).filter(|_| is_tcp).unwrap_or(0);
                let start = be16(packet.bytes, 0).unwrap_or(0);
                Self::from(packet.key)
                    .with(Slot::TcpFlags, (flags & 0xfff).into())
                    .with(Slot::Dscp, dscp(start, packet.key.is_ipv6()))
            }
            None => {
                let (last, vlan) = link::last_ethertype_and_vlan(ethertype, rest);
                let last = if last <= MAX_802_3 {
                    NO_ETHERTYPE
                } else {
                    last
                };
                Self::from(FlowKey::not_ip().with(Field::Vlan, vlan.into()))
                    .with(Slot::EthType, last.into())
            }
        };
        if ethertype == ETHERNET && rest.len() >= ETHERNET_HEADER as usize {
            fields = (fields.with(Slot::EthDst, mac_at(rest, 0).unwrap_or(0)))
                .with(Slot::EthSrc, mac_at(rest, 6).unwrap_or(0));
        }
        (fields, packet)
    }
}

/// From the first 16 bits of an IP header.
#[inline(always)]
pub(super) fn dscp(start: u16, is_ipv6: bool) -> u64 {
    u64::from(start >> if is_ipv6 { 6 } else { 2 }) & 0x3f
}

/// The Ethernet address at `offset`. Two more bytes must follow it.
#[inline(always)]
pub(super) fn mac_at(frame: &[u8], offset: usize) -> Option<u64> {
    Some(u64::from_be_bytes(bytes_at(frame, offset)?) >> 16)
}

/// An Ethernet address as people write it.
pub(crate) fn mac_text(mac: u64) -> String {
    let [_, _, bytes @ ..] = mac.to_be_bytes();
    bytes.map(|byte| format!("{byte:02x}")).join(":")
}

pub(crate) fn parse_mac(text: &str) -> Option<u64> {
    let byte = |digits: &str| {
        let is_valid = digits.len() <= 2 && digits.bytes().all(|it| it.is_ascii_hexdigit());
        u64::from_str_radix(digits, 16).ok().filter(|_| is_valid)
    };
    let bytes: Vec<u64> = text.split(':').map(byte).collect::<Option<_>>()?;
    (bytes.len() == 6).then(|| bytes.iter().fold(0, |mac, byte| mac << 8 | byte))
}

/// What a tunnel carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Carried {
    /// With the tunnel's VNI.
    pub fields: Fields,
    /// How much shorter its own Ethernet frame is than the frame around it.
    pub overhead: u16,
    /// The logical ports by which it enters and leaves its network, if OVN's option gives them.
    /// Otherwise 0.
    pub port_keys: [u16; 2],
}

/// A frame's fields, and those inside its tunnel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Parsed {
    pub outer: Fields,
    pub carried: Option<Carried>,
}

impl Parsed {
    /// Only with `open` does it look inside a tunnel.
    #[inline(never)]
    pub fn of(frame: &[u8], link: Link, open: bool) -> Self {
        let (ethertype, rest) = link::behind_link(frame, link).unwrap_or_default();
        let (outer, packet) = Fields::behind(ethertype, rest);
        let tunnel = packet.filter(|_| open).and_then(|it| tunnel::open(&it));
        let carried = tunnel.map(|tunnel| {
            let mut fields = Fields::behind(tunnel.ethertype, tunnel.payload).0;
            fields.key = fields.key.with(Field::Vni, tunnel.vni.into());
            let lacking = u32::from(tunnel.ethertype != ETHERNET) * ETHERNET_HEADER;
            Carried {
                fields,
                overhead: offset_in(frame, tunnel.payload).saturating_sub(lacking) as u16,
                port_keys: tunnel.port_keys,
            }
        });
        Self { outer, carried }
    }

    /// With `inner`, the fields inside the tunnel if there is one.
    #[inline(always)]
    pub fn keyed(&mut self, inner: bool) -> &mut Fields {
        match &mut self.carried {
            Some(carried) if inner => &mut carried.fields,
            _ => &mut self.outer,
        }
    }
}
