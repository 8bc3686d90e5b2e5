//! The kernel's records, and the frames that they stand for. `bpf/layout.h` describes them.

use super::memory::MAX_RECORD;
use crate::packet::{GENEVE_PORT, GRE, UDP};
use crate::sketch::Traffic;

const IS_SHORT: u8 = 1;
const IS_TAGGED: u8 = 1 << 1;
const IS_RAW_IP: u8 = 1 << 2;
const IS_FROM_TUNNEL: u8 = 1 << 3;
const HAS_IPV6_REMOTE: u8 = 1 << 4;

const SHORT_RECORD: usize = 32;
const BODY: usize = 24;
const TUNNEL: usize = 32;
const ADDRESSES: usize = 12;
const IPV4: [u8; 2] = [0x08, 0x00];
const IPV6: [u8; 2] = [0x86, 0xdd];
const VLAN: [u8; 2] = [0x81, 0x00];
const ETHERNET: [u8; 2] = [0x65, 0x58];
/// What comes before a short record's bytes, from the Ethernet type on.
const BEFORE_SHORT: [u8; 10] = [0x08, 0x00, 0x45, 0, 0, 24, 0, 0, 0, 0];

/// An interface that has a program.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Port {
    /// What stands for it in keys.
    pub id: u32,
    /// Set if it is the device behind a switch's tunnels, and the parser knows their kind.
    pub tunnel: Option<TunnelKind>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum TunnelKind {
    Geneve,
    /// On this UDP port.
    Vxlan(u16),
    Gre,
}

/// A record that has been copied out of the shared memory. No contents make it panic.
pub(super) struct Record<'a> {
    pub index: u32,
    pub traffic: Traffic,
    vlan: u16,
    flags: u8,
    transport: usize,
    bytes: &'a [u8],
}

/// Where the parts of a rebuilt frame begin.
pub(super) struct Rebuilt {
    /// The frame that the port received. The tunnel's headers are in front of it.
    pub frame: usize,
    pub transport: usize,
}

/// The bytes that a record takes, from its second word.
pub(super) fn size_of_record(second: u64) -> usize {
    let [_, _, _, _, low, high, flags, _] = second.to_le_bytes();
    match flags & IS_SHORT {
        0 => (BODY + usize::from(u16::from_le_bytes([low, high]))).min(8 * MAX_RECORD),
        _ => SHORT_RECORD,
    }
}

impl<'a> Record<'a> {
    pub fn read(bytes: &'a [u8]) -> Option<Self> {
        let (words, _) = bytes.first_chunk::<BODY>()?.as_chunks();
        let [first, second] = [words[0], words[1]].map(u64::from_le_bytes);
        Some(Self {
            index: first as u32,
            traffic: Traffic {
                packets: (second & 0xffff).max(1),
                bytes: first >> 32,
            },
            vlan: (second >> 16) as u16,
            flags: (second >> 48) as u8,
            transport: 2 * (second >> 56) as usize,
            bytes: bytes.get(16..size_of_record(second))?,
        })
    }

    /// On the monotonic clock, or 0 if the reader did not ask for it.
    pub fn time_ns(&self) -> u64 {
        let time = self
            .bytes
            .first_chunk()
            .filter(|_| self.flags & IS_SHORT == 0);
        time.map_or(0, |&bytes| u64::from_le_bytes(bytes))
    }

    /// Appends the frame, with what the kernel has taken off it.
    pub fn rebuild(&self, port: Port, out: &mut Vec<u8>) -> Rebuilt {
        let mut body = &self.bytes[BODY - 16..];
        if self.flags & IS_FROM_TUNNEL != 0
            && let Some((tunnel, rest)) = body.split_first_chunk()
        {
            body = rest;
            (port.tunnel.iter()).for_each(|&kind| self.put_tunnel(kind, tunnel, out));
        }
        let (frame, no_addresses) = (out.len(), &[0; ADDRESSES][..]);
        let (addresses, in_front, rest): (_, &[u8], _) = match body.split_at_checked(ADDRESSES) {
            _ if self.flags & IS_SHORT != 0 => (no_addresses, &BEFORE_SHORT, self.bytes),
            _ if self.flags & IS_RAW_IP != 0 => match body.first() {
                Some(0x60..0x70) => (no_addresses, &IPV6, body),
                _ => (no_addresses, &IPV4, body),
            },
            Some((addresses, rest)) => (addresses, &[], rest),
            None => (body, &[], &[]),
        };
        out.extend_from_slice(addresses);
        if self.flags & IS_TAGGED != 0 {
            out.extend_from_slice([VLAN, self.vlan.to_be_bytes()].as_flattened());
        }
        out.extend_from_slice(in_front);
        out.extend_from_slice(rest);
        let transport = (out.len() + self.transport).saturating_sub(body.len());
        Rebuilt { frame, transport }
    }

    /// The local address and all lengths are not known, and are 0.
    fn put_tunnel(&self, kind: TunnelKind, tunnel: &[u8; TUNNEL], out: &mut Vec<u8>) {
        let (remote, option) = (&tunnel[..16], &tunnel[16..24]);
        let key = u32::from_le_bytes(tunnel.as_chunks().0[6]);
        let proto = if kind == TunnelKind::Gre { GRE } else { UDP };
        let mut put = |parts: &[&[u8]]| parts.iter().for_each(|part| out.extend_from_slice(part));
        put(&[&[0; ADDRESSES]]);
        match self.flags & HAS_IPV6_REMOTE {
            0 => put(&[
                &IPV4,
                &[0x45],
                &[0; 8],
                &[proto, 0, 0],
                &remote[..4],
                &[0; 4],
            ]),
            _ => put(&[&IPV6, &[0x60], &[0; 5], &[proto, 0], remote, &[0; 16]]),
        }
        let (udp, vni) = (|port: u16| (u64::from(port) << 32).to_be_bytes(), key << 8);
        match kind {
            TunnelKind::Geneve => {
                put(&[
                    &udp(GENEVE_PORT),
                    &[2, 0],
                    &ETHERNET,
                    &vni.to_be_bytes(),
                    option,
                ]);
            }
            TunnelKind::Vxlan(port) => put(&[&udp(port), &[8, 0, 0, 0], &vni.to_be_bytes()]),
            TunnelKind::Gre => put(&[&[0x20, 0], &ETHERNET, &key.to_be_bytes()]),
        }
    }
}
