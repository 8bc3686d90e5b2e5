//! Frames that follow each other and have one shape.
//!
//! Their IPv4 headers are not tested one by one. What is wrong with any of them is gathered in a
//! vector, which is tested once at the run's end. A tunnel's headers are compared with the first
//! frame's, so the packet inside lies at an offset that is known before the frame has been read.

use super::plain::le32;
use crate::packet::ip::UDP;
use crate::packet::tunnel::{self, Tunnel, ovn_port_keys};
use crate::packet::{be16, be32, bytes_at, ethertype};
use crate::sys::vector::Vector;

/// From an EtherType to the end of the ports.
const TYPED_IPV4: usize = 26;
/// In a frame that has untagged IPv4 without options.
const UDP_PORT_AT: usize = 36;
const TUNNEL_AT: usize = 42;
const OPTIONS_AT: usize = 50;

/// These start at the EtherType. They test what `plain::ipv4` does, two bytes at a time: the type,
/// the version and header length, the packet's length, the fragment's offset, and the protocol.
const TESTED: [u8; 16] = [
    0xff, 0xff, 0xff, 0, 0xff, 0xe0, 0, 0, 0x1f, 0xff, 0, 0, 0, 0, 0, 0,
];
const WANTED: [u8; 16] = [0x08, 0x00, 0x45, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const PROTO_AT: usize = 11;
/// With this added, a length has a tested bit just if it is at least 24, and so has ports.
const ADDED: [u8; 16] = [0, 0, 0, 0, 0, 8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
/// So the length is the one pair that must not be as wanted.
const ALIKE: [u8; 16] = [!0, !0, !0, !0, 0, 0, !0, !0, !0, !0, !0, !0, !0, !0, !0, !0];

pub(super) struct Run {
    faults: Vector,
    /// Those of the first frame, in a run of tunnels.
    udp_port: u16,
    tunnel_header: u32,
    options_length: u8,
}

impl Run {
    #[inline(always)]
    pub fn new() -> Self {
        Self {
            faults: Vector::from_word(0),
            udp_port: 0,
            tunnel_header: 0,
            options_length: 0,
        }
    }

    /// `None` unless `first` is in VXLAN or Geneve over untagged IPv4.
    #[inline(always)]
    pub fn of_tunnels(first: &[u8]) -> Option<Self> {
        let inner = tunnel::over_bare_ipv4(first)?.payload;
        Some(Self {
            udp_port: be16(first, UDP_PORT_AT)?,
            tunnel_header: le32(first, TUNNEL_AT)?,
            options_length: u8::try_from(first.len() - inner.len() - OPTIONS_AT).ok()?,
            ..Self::new()
        })
    }

    /// Whether every packet was what it was taken for. Otherwise all its records are wrong.
    #[inline(always)]
    pub fn is_sound(&self) -> bool {
        self.faults.is_zero()
    }

    /// Takes what follows the EtherType for a plain IPv4 packet, perhaps of one protocol.
    #[inline(always)]
    pub fn ipv4<'a>(
        &mut self,
        frame: &'a [u8],
        ethertype_at: usize,
        proto: Option<u8>,
    ) -> Option<&'a [u8]> {
        let typed = frame.get(ethertype_at..)?;
        let start = Vector::new(bytes_at(typed.first_chunk::<TYPED_IPV4>()?, 0)?);
        let (mut tested, mut wanted) = (TESTED, WANTED);
        if let Some(proto) = proto {
            (tested[PROTO_AT], wanted[PROTO_AT]) = (0xff, proto);
        }
        let found = start
            .saturating_add(Vector::new(ADDED))
            .and(Vector::new(tested));
        let alike = found.equal_pairs(Vector::new(wanted));
        self.faults = self.faults.or(alike.xor(Vector::new(ALIKE)));
        Some(&typed[2..])
    }

    /// The frame's tunnel, if it is like the first frame's.
    #[inline(always)]
    pub fn tunnel<'a>(&mut self, frame: &'a [u8]) -> Option<Tunnel<'a>> {
        let (headers, rest) = frame.split_first_chunk::<OPTIONS_AT>()?;
        let (options, payload) = rest.split_at_checked(self.options_length.into())?;
        let is_alike = be16(headers, UDP_PORT_AT)? == self.udp_port
            && le32(headers, TUNNEL_AT)? == self.tunnel_header
            && usize::from(be16(headers, 16)?) + 14 == frame.len();
        self.ipv4(is_alike.then_some(headers)?, 12, Some(UDP))?;
        Some(Tunnel {
            vni: be32(headers, TUNNEL_AT + 4)? >> 8,
            ethertype: ethertype::ETHERNET,
            payload,
            port_keys: ovn_port_keys(options),
        })
    }
}
