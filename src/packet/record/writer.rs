//! The words of one record. Common shapes are copied, and any other goes through the general parser.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::plain::{Plain, le32, le64, with_plain};
use super::run::{Pattern, Run};
use super::{
    DETAILED, EXTRA, FULL_ID, Form, IPV6, MAX_RECORD, NO_KEY, PAYLOAD_BITS, SHORT_ID, TAGGED,
    TUNNEL,
};
use crate::packet::fields::{dscp, mac_at};
use crate::packet::ip::{IPV6_HEADER, TCP, UDP, has_ports};
use crate::packet::packet_id::{IdFields, LEADING_BYTES, offset_in};
use crate::packet::tunnel::{self, Tunnel};
use crate::packet::{Field, Fields, Link, Parsed, Slot, be16, bytes_at, ethertype, link};
use crate::sys::vector::Vector;

/// What a record keeps of 16 bytes from an IPv4 header's TTL on: all but the TTL and the checksum.
const IPV4_KEPT: Vector = Vector::new((!0xffff_00ff_u128).to_le_bytes());
const FIRST_SIX_BYTES: u64 = (1 << 48) - 1;

/// The shapes that whole batches often have: untagged IPv4, untagged IPv6, IPv4 behind a tag, and
/// untagged IPv4 in a VXLAN or Geneve tunnel over untagged IPv4.
pub(super) const IPV4_RUN: u8 = 0;
pub(super) const IPV6_RUN: u8 = 1;
pub(super) const TAGGED_RUN: u8 = 2;
pub(super) const TUNNEL_RUN: u8 = 3;

pub(super) struct Writer<'a> {
    words: &'a [AtomicU64],
    pub used: usize,
    /// That of the next key.
    length: u32,
    form: Form,
}

impl<'a> Writer<'a> {
    #[inline(always)]
    pub fn new(words: &'a [AtomicU64], length: u32, form: Form) -> Self {
        Self {
            words,
            used: 0,
            length,
            form,
        }
    }

    #[inline(always)]
    fn put(&mut self, word: u64) {
        self.words[self.used].store(word, Relaxed);
        self.used += 1;
    }

    #[inline(always)]
    fn put_two(&mut self, words: Vector) -> Option<()> {
        words.store(self.words.get(self.used..)?.first_chunk()?);
        self.used += 2;
        Some(())
    }

    /// [`Self::plain`] for one shape alone. The record is right only if the `run` stays sound.
    #[inline(always)]
    pub fn of_shape<
        const SHAPE: u8,
        const OUTER: bool,
        const INNER: bool,
        const IDS: bool,
        const LINK: usize,
    >(
        &mut self,
        frame: &[u8],
        run: &mut Run,
    ) -> Option<()> {
        let untagged = |bytes| Plain {
            bytes,
            is_ipv6: SHAPE == IPV6_RUN,
            tag: None,
        };
        if SHAPE == TUNNEL_RUN {
            let tunnel = run.tunnel(frame)?;
            let packets = [
                frame.get(14..)?,
                run.packet(tunnel.payload, 12, &Pattern::IPV4)?,
            ]
            .map(untagged);
            return self.tunnelled::<OUTER, IDS, LINK>(frame, &tunnel, packets);
        }
        // Other protocols may be tunnels.
        let ipv4 = if INNER {
            &Pattern::IPV4_TCP_OR_UDP
        } else {
            &Pattern::IPV4
        };
        let packet = untagged(match SHAPE {
            IPV6_RUN => run.packet(frame, 12, &Pattern::IPV6)?,
            TAGGED_RUN if be16(frame, 12)? == ethertype::VLAN => run.packet(frame, 16, ipv4)?,
            TAGGED_RUN => return None,
            _ => run.packet(frame, 12, ipv4)?,
        });
        if INNER && tunnel::is_tunnel_port(packet.dport()?) {
            return None;
        }
        self.bare::<IDS, LINK>(frame, packet)
    }

    /// `None` if the frame is not of a common shape. Its length must fit 16 bits.
    #[inline(always)]
    pub fn plain<const OUTER: bool, const INNER: bool, const IDS: bool, const LINK: usize>(
        &mut self,
        frame: &[u8],
    ) -> Option<()> {
        with_plain(
            frame,
            #[inline(always)]
            |outer| {
                let (proto, dport) = (outer.proto()?, outer.dport()?);
                if INNER && !has_ports(proto) {
                    return None;
                }
                if !(INNER && tunnel::is_tunnel_port(dport) && proto == UDP) {
                    return self.bare::<IDS, LINK>(frame, outer);
                }
                let tunnel = match (outer.is_ipv6, outer.tag) {
                    (false, None) => tunnel::over_bare_ipv4(frame)?,
                    _ => tunnel::in_vxlan_or_geneve(dport, outer.payload()?)
                        .filter(|it| it.ethertype == ethertype::ETHERNET)?,
                };
                with_plain(
                    tunnel.payload,
                    #[inline(always)]
                    |inner| self.tunnelled::<OUTER, IDS, LINK>(frame, &tunnel, [outer, inner]),
                )
            },
        )
    }

    /// The record of a packet that is in no tunnel.
    #[inline(always)]
    fn bare<const IDS: bool, const LINK: usize>(
        &mut self,
        frame: &[u8],
        packet: Plain<'_>,
    ) -> Option<()> {
        self.plain_key(packet, if IDS { SHORT_ID } else { 0 }, None)?;
        if IDS {
            self.short_id(frame, packet)?;
        }
        self.plain_link::<LINK>(frame, packet, 0)
    }

    #[inline(always)]
    fn tunnelled<const OUTER: bool, const IDS: bool, const LINK: usize>(
        &mut self,
        frame: &[u8],
        tunnel: &Tunnel<'_>,
        [outer, inner]: [Plain<'_>; 2],
    ) -> Option<()> {
        if OUTER {
            let id = if IDS { SHORT_ID } else { 0 };
            self.plain_key(outer, TUNNEL | id | outer.tag.map_or(0, |_| TAGGED), None)?;
            self.length = offset_in(frame, tunnel.payload);
        }
        self.plain_key(inner, 0, Some(tunnel.vni))?;
        if IDS {
            self.short_id(frame, inner)?;
        }
        self.plain_link::<LINK>(frame, outer, tunnel.port_keys[0])?;
        self.plain_link::<LINK>(tunnel.payload, inner, tunnel.port_keys[1])
    }

    #[inline(always)]
    fn plain_link<const LINK: usize>(
        &mut self,
        frame: &[u8],
        packet: Plain<'_>,
        port_key: u16,
    ) -> Option<()> {
        if LINK > 0 {
            self.put(le64(frame, 0)? & FIRST_SIX_BYTES | u64::from(port_key) << 48);
        }
        if LINK == DETAILED {
            let is_tcp = packet.proto()? == TCP;
            let flags = be16(packet.payload()?, 12).filter(|_| is_tcp).unwrap_or(0);
            self.put(mac_at(frame, 6)? << 16 | u64::from(flags));
            self.put(dscp(be16(packet.bytes, 0)?, packet.is_ipv6));
        }
        Some(())
    }

    #[inline(always)]
    fn plain_key(&mut self, packet: Plain<'_>, flags: u64, vni: Option<u32>) -> Option<()> {
        let tag = packet.tag.filter(|_| self.form.covers(Form::VLAN));
        let has_extra = tag.is_some() || vni.is_some();
        let start = flags | if has_extra { EXTRA } else { 0 } | u64::from(self.length) << 16;
        let ip = packet.bytes;
        if packet.is_ipv6 {
            self.put(
                start
                    | IPV6
                    | u64::from(packet.proto()?) << 8
                    | u64::from(le32(ip, IPV6_HEADER)?) << 32,
            );
            self.put_two(Vector::new(bytes_at(ip, 8)?))?;
            self.put_two(Vector::new(bytes_at(ip, 24)?))?;
        } else {
            let kept = Vector::new(bytes_at(ip, 8)?).and(IPV4_KEPT);
            self.put_two(kept.or(Vector::from_word(start)))?;
        }
        if has_extra {
            self.put(u64::from(tag.unwrap_or(0)) | u64::from(vni.unwrap_or(0)) << 32);
        }
        Some(())
    }

    /// A short payload is copied with what lies before it, so that no branch depends on its length.
    /// The reader takes that off, and the padding.
    #[inline(always)]
    fn short_id(&mut self, frame: &[u8], packet: Plain<'_>) -> Option<()> {
        let payload = packet.bytes.get(packet.header_length()..)?;
        let taken = payload.len().min(LEADING_BYTES);
        let through_them = frame.get(..offset_in(frame, payload) as usize + taken)?;
        let leading: &[u8; LEADING_BYTES] = through_them.last_chunk()?;
        let place = offset_in(frame, packet.bytes) << PAYLOAD_BITS | taken as u32;
        self.put(le64(packet.bytes, 0)? & !0xffff | u64::from(place));
        self.put(le64(leading, 0)?);
        self.put_two(Vector::new(bytes_at(leading, 8)?))?;
        self.put_two(Vector::new(bytes_at(leading, 24)?))
    }

    fn any_key(&mut self, fields: &Fields, flags: u64) {
        let key = fields.key;
        let flags = flags | EXTRA | if key.is_ip() { 0 } else { NO_KEY };
        let start = flags | u64::from(key.proto()) << 8 | u64::from(self.length as u16) << 16;
        let [src_high, src_low, dst_high, dst_low, transport, _] = key.0;
        let ports = match key.is_ip() {
            true => u64::from((transport as u32).swap_bytes()) << 32,
            false => fields.slot(Slot::EthType) << 32,
        };
        if key.is_ipv6() {
            self.put(start | IPV6 | ports);
            for word in [src_high, src_low, dst_high, dst_low] {
                self.put(word.swap_bytes());
            }
        } else {
            self.put(start | src_high.swap_bytes() << 32);
            self.put(dst_high.swap_bytes() | ports);
        }
        let [vlan, vni] = [Field::Vlan, Field::Vni].map(|field| key.get(field) as u64);
        self.put(vlan | u64::from(self.length) & 0xffff_0000 | vni << 32);
    }

    fn any_link(&mut self, fields: &Fields, port_key: u16) {
        let words = [
            (fields.slot(Slot::EthDst) << 16).swap_bytes() | u64::from(port_key) << 48,
            fields.slot(Slot::EthSrc) << 16 | fields.slot(Slot::TcpFlags),
            fields.slot(Slot::Dscp),
        ];
        (words.into_iter().take(self.form.link_words())).for_each(|word| self.put(word));
    }

    fn full_id(&mut self, frame: &[u8]) -> Option<()> {
        let outer = link::find_ip(frame, Link::Ethernet)?;
        let carried =
            tunnel::open(&outer).and_then(|it| link::behind_ethertype(it.ethertype, it.payload));
        let innermost = carried.as_ref().unwrap_or(&outer);
        let IdFields { header, leading } = IdFields::of(innermost);
        (header.into_iter().chain(leading)).for_each(|word| self.put(word));
        let [outer, inner] = [&outer, innermost].map(|it| u64::from(offset_in(frame, it.bytes)));
        self.put(outer | inner << 32);
        Some(())
    }
}

/// Writes the record of any frame, and returns how many words that took.
#[cold]
#[inline(never)]
pub(super) fn write_any(
    frame: &[u8],
    length: u32,
    form: Form,
    words: &[AtomicU64; MAX_RECORD],
) -> usize {
    let mut record = Writer::new(words, length, form);
    let Parsed { outer, carried } = Parsed::of(frame, Link::Ethernet, form.covers(Form::INNER));
    let has_id = form.covers(Form::IDS) && outer.key.is_ip();
    let id = if has_id { FULL_ID } else { 0 };
    match &carried {
        None => record.any_key(&outer, id),
        Some(carried) => {
            if form.covers(Form::OUTER) {
                record.any_key(&outer, TUNNEL | id);
                record.length = carried.overhead.into();
            }
            record.any_key(&carried.fields, 0);
        }
    }
    if has_id {
        record.full_id(frame);
    }
    record.any_link(&outer, carried.map_or(0, |it| it.port_keys[0]));
    (carried.iter()).for_each(|it| record.any_link(&it.fields, it.port_keys[1]));
    record.used
}
