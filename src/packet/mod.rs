//! Frame bytes to flow keys, and the masks and filters that apply to them.
//!
//! Parsing never allocates, and no input makes it panic: every read is checked.
#![forbid(unsafe_code)]

mod ethertype;
mod event;
mod field;
mod fields;
mod filter;
mod frame;
mod ip;
mod key;
mod layout;
mod link;
#[cfg(test)]
mod link_tests;
mod mask;
mod mpls;
mod named_tunnel;
mod pack;
mod packet_id;
mod plain;
pub(crate) mod record;
#[cfg(test)]
mod tests;
mod tunnel;
mod unkeyed;

pub(crate) use event::{Event, Point, Reason, RemovedTunnel, Site};
pub(crate) use field::{Field, Slot, port_id};
pub(crate) use fields::{
    BROADCAST_MAC, Carried, Fields, GROUP_BIT, Parsed, mac_text, parse_mac, receiver,
};
pub(crate) use filter::{Filter, Names, NoNames, quoted};
pub(crate) use frame::{Frame, Frames};
pub(crate) use ip::{UDP, has_ports};
pub use key::FlowKey;
pub(crate) use layout::{Layout, Narrowing};
pub use link::Link;
pub(crate) use mask::KeyMask;
pub(crate) use named_tunnel::NamedTunnel;
pub(crate) use pack::Packer;
pub(crate) use packet_id::PacketId;
pub(crate) use plain::{parse_plain, with_plain};
pub(crate) use tunnel::{GENEVE_PORT, GRE, LINUX_VXLAN_PORT, VXLAN_PORT, may_be_unopened};
pub(crate) use unkeyed::describe_unkeyed;

impl FlowKey {
    /// The key of the outermost IP header in `frame`, or `None` if there is no valid one.
    ///
    /// The frame may be cut short anywhere. Ports that are cut off read as 0.
    pub fn parse(frame: &[u8], link: Link) -> Option<Self> {
        match link {
            Link::Ethernet => parse_plain(frame).or_else(|| parse_any(frame, link, false)),
            _ => parse_any(frame, link, false),
        }
    }
}

/// The general parser. With `inner`, it looks inside one tunnel.
#[inline(never)]
pub(crate) fn parse_any(frame: &[u8], link: Link, inner: bool) -> Option<FlowKey> {
    let outer = link::find_ip(frame, link)?;
    match inner.then(|| tunnel::open(&outer)).flatten() {
        Some(tunnel) => {
            let packet = link::behind_ethertype(tunnel.ethertype, tunnel.payload)?;
            Some(packet.key.with(Field::Vni, tunnel.vni.into()))
        }
        None => Some(outer.key),
    }
}

/// The length of a frame up to the end of its IP packet, if that packet's header gives it.
pub(crate) fn declared_length(frame: &[u8], link: Link) -> Option<u32> {
    let packet = link::find_ip(frame, link)?;
    Some(packet_id::offset_in(frame, packet.bytes) + packet.declared_length()?)
}

/// The key and the payload of a UDP packet, as far as it is there.
pub(crate) fn udp_payload(frame: &[u8], link: Link) -> Option<(FlowKey, &[u8])> {
    let packet = link::find_ip(frame, link).filter(|it| it.key.proto() == ip::UDP)?;
    Some((packet.key, packet.payload.get(8..)?))
}

/// The `N` bytes at `offset`, if they are all there.
#[inline(always)]
fn bytes_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

#[inline(always)]
fn be16(bytes: &[u8], offset: usize) -> Option<u16> {
    bytes_at(bytes, offset).map(u16::from_be_bytes)
}

#[inline(always)]
fn be32(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes_at(bytes, offset).map(u32::from_be_bytes)
}

#[inline(always)]
fn be128(bytes: &[u8], offset: usize) -> Option<u128> {
    bytes_at(bytes, offset).map(u128::from_be_bytes)
}
