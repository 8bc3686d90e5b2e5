//! Frames to records. This is all that a PMD does for a packet.
//!
//! The common shapes are copied with the fewest checks that give the general parser's result. Any
//! other frame goes through that parser.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{
    EXTRA, FULL_ID, Form, IPV4_WITH_ID, IPV4_WORDS, IPV6, MAX_RECORD, NO_KEY, PAYLOAD_BITS,
    SHORT_ID, TAGGED, TUNNEL,
};
use crate::packet::ip::{
    IPV4_FRAGMENT_OFFSET, IPV4_HEADER, IPV6_HEADER, TCP, UDP, has_ports, without_padding,
};
use crate::packet::packet_id::{IdFields, LEADING_BYTES, offset_in};
use crate::packet::{Field, FlowKey, Frame, Frames, Link, be16, bytes_at, ethertype, link, tunnel};
use crate::sketch::prefetch;

const PORTS: usize = 4;
/// The EtherType of IPv4, and the first byte of a header without options, as they lie in memory.
const BARE_IPV4: u32 = u32::from_le_bytes([0x08, 0x00, 0x45, 0]);
const FIRST_THREE_BYTES: u32 = 0xff_ffff;
/// The bits of an IPv4 header's second word that a record keeps: the protocol and the source.
const PROTO_AND_SOURCE: u64 = !0xffff_00ff;
const IPV6_WORDS: usize = 5;
/// Long records fill cache lines fast, so the writer asks for a line this many words early.
const WRITE_AHEAD: usize = 256;

/// Writes a record for each frame, and returns how many words that took. `out` must have
/// [`MAX_RECORD`] for each.
#[inline(always)]
pub(crate) fn write_records(frames: impl Frames, form: Form, out: &[AtomicU64]) -> usize {
    let write = match form {
        _ if form.covers(Form::IDS) => write_all::<true, true, true>,
        _ if !form.covers(Form::INNER) => write_all::<true, false, false>,
        _ if form.covers(Form::OUTER) => write_all::<true, true, false>,
        _ => write_all::<false, true, false>,
    };
    write(frames, form, out)
}

/// The shapes that whole batches often have: untagged IPv4, untagged IPv6, IPv4 behind a tag, and
/// untagged IPv4 in a VXLAN or Geneve tunnel over untagged IPv4.
const IPV4_RUN: u8 = 0;
const IPV6_RUN: u8 = 1;
const TAGGED_RUN: u8 = 2;
const TUNNEL_RUN: u8 = 3;

#[inline(never)]
fn write_all<const OUTER: bool, const INNER: bool, const IDS: bool>(
    frames: impl Frames,
    form: Form,
    out: &[AtomicU64],
) -> usize {
    let (written, used) = write_run::<IPV4_RUN, OUTER, INNER, IDS>(frames, form, out);
    match written == frames.count() {
        true => used,
        false => {
            let rest = frames.part(written..frames.count());
            used + write_rest::<OUTER, INNER, IDS>(rest, form, &out[used..])
        }
    }
}

#[inline(never)]
fn write_rest<const OUTER: bool, const INNER: bool, const IDS: bool>(
    frames: impl Frames,
    form: Form,
    out: &[AtomicU64],
) -> usize {
    let (written, used) = match be16(frames.at(0).short_bytes().unwrap_or_default(), 12) {
        Some(ethertype::IPV6) => write_run_apart::<IPV6_RUN, OUTER, INNER, IDS>(frames, form, out),
        Some(ethertype::VLAN) if !form.covers(Form::VLAN) => {
            write_run_apart::<TAGGED_RUN, OUTER, INNER, IDS>(frames, form, out)
        }
        Some(ethertype::IPV4) if INNER => {
            write_run_apart::<TUNNEL_RUN, OUTER, INNER, IDS>(frames, form, out)
        }
        _ => (0, 0),
    };
    let rest = frames.part(written..frames.count());
    used + write_mixed::<OUTER, INNER, IDS>(rest, form, &out[used..])
}

/// [`write_run`] in a function of its own, so that its loop has all the registers.
#[inline(never)]
fn write_run_apart<const SHAPE: u8, const OUTER: bool, const INNER: bool, const IDS: bool>(
    frames: impl Frames,
    form: Form,
    out: &[AtomicU64],
) -> (usize, usize) {
    write_run::<SHAPE, OUTER, INNER, IDS>(frames, form, out)
}

/// Writes records for as long as the frames have one shape, and returns how many frames and words
/// that were. With one shape and no call, the loop needs no stack.
#[inline(always)]
fn write_run<const SHAPE: u8, const OUTER: bool, const INNER: bool, const IDS: bool>(
    frames: impl Frames,
    form: Form,
    out: &[AtomicU64],
) -> (usize, usize) {
    let keys = match SHAPE {
        IPV6_RUN => IPV6_WORDS,
        TUNNEL_RUN => usize::from(OUTER) * IPV4_WORDS + IPV4_WORDS + 1,
        _ => IPV4_WORDS,
    };
    let each = keys + usize::from(IDS) * (IPV4_WITH_ID - IPV4_WORDS);
    let mut written = 0;
    for (frame, words) in frames.each().zip(out.chunks_exact(each)) {
        let mut record = Writer {
            words,
            used: 0,
            length: frame.length(),
            form,
        };
        let Some(bytes) = frame.short_bytes() else {
            break;
        };
        if each > IPV4_WORDS {
            prefetch(words.as_ptr().wrapping_add(WRITE_AHEAD));
        }
        if record.of_shape::<SHAPE, OUTER, INNER, IDS>(bytes).is_none() {
            break;
        }
        written += 1;
    }
    (written, written * each)
}

#[inline(never)]
fn write_mixed<const OUTER: bool, const INNER: bool, const IDS: bool>(
    frames: impl Frames,
    form: Form,
    out: &[AtomicU64],
) -> usize {
    let mut rest = out;
    for frame in frames.each() {
        let Some(words) = rest.first_chunk::<MAX_RECORD>() else {
            break;
        };
        let mut record = Writer {
            words,
            used: 0,
            length: frame.length(),
            form,
        };
        let written = match frame.short_bytes() {
            Some(bytes) => record.plain::<OUTER, INNER, IDS>(bytes),
            None => None,
        };
        let used = match written {
            Some(()) => record.used,
            None => write_any(frame.bytes(), frame.length(), form, words),
        };
        rest = &rest[used.min(MAX_RECORD)..];
    }
    out.len() - rest.len()
}

/// An IP packet whose ports, if it has any, lie right behind a bare header.
#[derive(Clone, Copy)]
struct Plain<'a> {
    /// From the IP header on, with at least four bytes behind it.
    bytes: &'a [u8],
    is_ipv6: bool,
    /// The VLAN tag in front of it.
    tag: Option<u16>,
}

/// Gives `take` the packet of an Ethernet frame, if it is plain. Each shape gets its own copy of an
/// inlined `take`, in which the IP version and the offsets are constants.
#[inline(always)]
fn with_plain<'a>(frame: &'a [u8], take: impl FnOnce(Plain<'a>) -> Option<()>) -> Option<()> {
    if let Some(bytes) = ipv4(frame, 12) {
        take(Plain {
            bytes,
            is_ipv6: false,
            tag: None,
        })
    } else if be16(frame, 12)? != ethertype::VLAN {
        take(Plain {
            bytes: ipv6(frame, 12)?,
            is_ipv6: true,
            tag: None,
        })
    } else if let Some(bytes) = ipv4(frame, 16) {
        take(Plain {
            bytes,
            is_ipv6: false,
            tag: Some(be16(frame, 14)?),
        })
    } else {
        take(Plain {
            bytes: ipv6(frame, 16)?,
            is_ipv6: true,
            tag: Some(be16(frame, 14)?),
        })
    }
}

#[inline(always)]
fn ipv4(frame: &[u8], ethertype_at: usize) -> Option<&[u8]> {
    let typed = frame.get(ethertype_at..)?;
    let start = typed.first_chunk::<{ 2 + IPV4_HEADER + PORTS }>()?;
    let is_plain = le32(start, 0)? & FIRST_THREE_BYTES == BARE_IPV4
        && usize::from(be16(start, 4)?) >= IPV4_HEADER + PORTS
        && be16(start, 8)? & IPV4_FRAGMENT_OFFSET == 0;
    is_plain.then(|| &typed[2..])
}

#[inline(always)]
fn ipv6(frame: &[u8], ethertype_at: usize) -> Option<&[u8]> {
    let typed = frame.get(ethertype_at..)?;
    let start = typed.first_chunk::<{ 2 + IPV6_HEADER + PORTS }>()?;
    let is_plain = be16(start, 0)? == ethertype::IPV6
        && start[2] >> 4 == 6
        && usize::from(be16(start, 6)?) >= PORTS
        && is_tcp_or_udp(start[8]);
    is_plain.then(|| &typed[2..])
}

/// Unlike [`has_ports`], this reads no table, which forwarding would have pushed out of the cache.
#[inline(always)]
fn is_tcp_or_udp(proto: u8) -> bool {
    (1u32 << TCP | 1 << UDP).unbounded_shr(proto.into()) & 1 != 0
}

impl<'a> Plain<'a> {
    #[inline(always)]
    fn header_length(self) -> usize {
        if self.is_ipv6 {
            IPV6_HEADER
        } else {
            IPV4_HEADER
        }
    }

    #[inline(always)]
    fn proto(self) -> Option<u8> {
        self.bytes.get(if self.is_ipv6 { 6 } else { 9 }).copied()
    }

    #[inline(always)]
    fn dport(self) -> Option<u16> {
        be16(self.bytes, self.header_length() + 2)
    }

    #[inline(always)]
    fn payload(self) -> Option<&'a [u8]> {
        let length = match self.is_ipv6 {
            true => usize::from(be16(self.bytes, 4)?) + IPV6_HEADER,
            false => usize::from(be16(self.bytes, 2)?),
        };
        without_padding(self.bytes, length).get(self.header_length()..)
    }
}

struct Writer<'a> {
    words: &'a [AtomicU64],
    used: usize,
    length: u32,
    form: Form,
}

impl Writer<'_> {
    #[inline(always)]
    fn put(&mut self, word: u64) {
        self.words[self.used].store(word, Relaxed);
        self.used += 1;
    }

    /// [`Self::plain`] for one shape alone.
    #[inline(always)]
    fn of_shape<const SHAPE: u8, const OUTER: bool, const INNER: bool, const IDS: bool>(
        &mut self,
        frame: &[u8],
    ) -> Option<()> {
        let untagged = |bytes| Plain {
            bytes,
            is_ipv6: SHAPE == IPV6_RUN,
            tag: None,
        };
        let id = if IDS { SHORT_ID } else { 0 };
        let packet = if SHAPE == TUNNEL_RUN {
            let (vni, carried) = tunnel::over_bare_ipv4(frame)?;
            let inner = untagged(ipv4(carried, 12)?);
            if OUTER {
                self.plain_key(untagged(frame.get(14..)?), TUNNEL | id, None)?;
            }
            self.plain_key(inner, 0, Some(vni))?;
            inner
        } else {
            let packet = untagged(match SHAPE {
                IPV6_RUN => ipv6(frame, 12)?,
                TAGGED_RUN if be16(frame, 12)? == ethertype::VLAN => ipv4(frame, 16)?,
                TAGGED_RUN => return None,
                _ => ipv4(frame, 12)?,
            });
            if INNER && (!is_tcp_or_udp(packet.proto()?) || tunnel::is_tunnel_port(packet.dport()?))
            {
                return None;
            }
            self.plain_key(packet, id, None)?;
            packet
        };
        if IDS {
            self.short_id(frame, packet)?;
        }
        Some(())
    }

    /// `None` if the frame is not of a common shape. Its length must fit 16 bits.
    #[inline(always)]
    fn plain<const OUTER: bool, const INNER: bool, const IDS: bool>(
        &mut self,
        frame: &[u8],
    ) -> Option<()> {
        with_plain(
            frame,
            #[inline(always)]
            |outer| {
                let id = if IDS { SHORT_ID } else { 0 };
                let (proto, dport) = (outer.proto()?, outer.dport()?);
                if INNER && !has_ports(proto) {
                    return None;
                }
                if !(INNER && tunnel::is_tunnel_port(dport) && proto == UDP) {
                    self.plain_key(outer, id, None)?;
                    return if IDS {
                        self.short_id(frame, outer)
                    } else {
                        Some(())
                    };
                }
                let tunnel = tunnel::in_vxlan_or_geneve(dport, outer.payload()?)
                    .filter(|it| it.ethertype == ethertype::ETHERNET)?;
                if OUTER {
                    self.plain_key(outer, TUNNEL | id | outer.tag.map_or(0, |_| TAGGED), None)?;
                }
                with_plain(
                    tunnel.payload,
                    #[inline(always)]
                    |inner| {
                        self.plain_key(inner, 0, Some(tunnel.vni))?;
                        if IDS {
                            self.short_id(frame, inner)
                        } else {
                            Some(())
                        }
                    },
                )
            },
        )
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
            for offset in [8, 16, 24, 32] {
                self.put(le64(ip, offset)?);
            }
        } else {
            self.put(start | le64(ip, 8)? & PROTO_AND_SOURCE);
            self.put(le64(ip, 16)?);
        }
        if has_extra {
            self.put(u64::from(tag.unwrap_or(0)) | u64::from(vni.unwrap_or(0)) << 32);
        }
        Some(())
    }

    /// The reader takes off the padding, and any words that this leaves unwritten.
    #[inline(always)]
    fn short_id(&mut self, frame: &[u8], packet: Plain<'_>) -> Option<()> {
        let payload = packet.bytes.get(packet.header_length()..)?;
        let place = offset_in(frame, packet.bytes) << PAYLOAD_BITS
            | payload.len().min(LEADING_BYTES) as u32;
        self.put(le64(packet.bytes, 0)? & !0xffff | u64::from(place));
        let leading = self
            .words
            .get(self.used..)?
            .first_chunk::<{ LEADING_BYTES / 8 }>()?;
        self.used += leading.len();
        let (whole, rest) = payload.as_chunks();
        for (at, word) in leading.iter().enumerate() {
            let Some(&bytes) = whole.get(at) else {
                let last = u64::from_le_bytes(*packet.bytes.last_chunk()?);
                word.store(last >> 8 >> (56 - 8 * rest.len()), Relaxed);
                break;
            };
            word.store(u64::from_le_bytes(bytes), Relaxed);
        }
        Some(())
    }

    fn any_key(&mut self, key: Option<FlowKey>, flags: u64) {
        let flags = flags | EXTRA | key.map_or(NO_KEY, |_| 0);
        let key = key.unwrap_or_default();
        let start = flags | u64::from(key.proto()) << 8 | u64::from(self.length as u16) << 16;
        let [src_high, src_low, dst_high, dst_low, transport, _] = key.0;
        let ports = u64::from((transport as u32).swap_bytes()) << 32;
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
}

/// Writes the record of any frame, and returns how many words that took.
#[cold]
#[inline(never)]
fn write_any(frame: &[u8], length: u32, form: Form, words: &[AtomicU64; MAX_RECORD]) -> usize {
    let mut record = Writer {
        words,
        used: 0,
        length,
        form,
    };
    let Some(outer) = link::find_ip(frame, Link::Ethernet) else {
        record.any_key(None, 0);
        return record.used;
    };
    let tunnel = (form.covers(Form::INNER).then(|| tunnel::open(&outer))).flatten();
    let carried = (tunnel.as_ref()).and_then(|it| link::behind_ethertype(it.ethertype, it.payload));
    let id = if form.covers(Form::IDS) { FULL_ID } else { 0 };
    match tunnel {
        None => record.any_key(Some(outer.key), id),
        Some(tunnel) => {
            if form.covers(Form::OUTER) {
                record.any_key(Some(outer.key), TUNNEL | id);
            }
            record.any_key(
                carried
                    .as_ref()
                    .map(|it| it.key.with(Field::Vni, tunnel.vni.into())),
                0,
            );
        }
    }
    if id != 0 {
        let innermost = carried.as_ref().unwrap_or(&outer);
        let IdFields { header, leading } = IdFields::of(innermost);
        header
            .into_iter()
            .chain(leading)
            .for_each(|word| record.put(word));
        let [outer, inner] = [&outer, innermost].map(|it| u64::from(offset_in(frame, it.bytes)));
        record.put(outer | inner << 32);
    }
    record.used
}

#[inline(always)]
fn le32(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes_at(bytes, offset).map(u32::from_le_bytes)
}

#[inline(always)]
fn le64(bytes: &[u8], offset: usize) -> Option<u64> {
    bytes_at(bytes, offset).map(u64::from_le_bytes)
}
