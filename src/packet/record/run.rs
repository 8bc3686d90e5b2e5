//! Frames that follow each other and have one shape.
//!
//! Their IP headers are not tested one by one. What is wrong with any of them is gathered in a
//! vector, which is tested once at the run's end. A tunnel's headers are compared with the first
//! frame's, so the packet inside lies at an offset that is known before the frame has been read.

use super::plain::le32;
use crate::packet::ip::{TCP, UDP};
use crate::packet::tunnel::{self, Tunnel, ovn_port_keys};
use crate::packet::{be16, be32, bytes_at, ethertype};
use crate::sys::vector::Vector;

/// In a frame that has untagged IPv4 without options.
const UDP_PORT_AT: usize = 36;
const TUNNEL_AT: usize = 42;
const OPTIONS_AT: usize = 50;

/// What `plain` asks of a packet, as tests of the 16 bytes from its EtherType on.
pub(super) struct Pattern {
    /// The bytes from the EtherType to the end of the ports.
    length: usize,
    tested: [u8; 16],
    /// A pair of bytes passes if it is as in either of these.
    wanted: [[u8; 16]; 2],
    /// Where the packet's length lies, and the least that it may be.
    length_at: usize,
    least: u8,
}

const fn bytes(start: &[u8]) -> [u8; 16] {
    let mut all = [0; 16];
    all.split_at_mut(start.len()).0.copy_from_slice(start);
    all
}

impl Pattern {
    /// The type, the version and header length, and the fragment's offset.
    pub const IPV4: Self = Self {
        length: 26,
        tested: bytes(&[0xff, 0xff, 0xff, 0, 0, 0, 0, 0, 0x1f, 0xff]),
        wanted: [bytes(&[0x08, 0x00, 0x45]); 2],
        length_at: 4,
        least: 24,
    };
    pub const IPV4_TCP_OR_UDP: Self = Self::IPV4.with_protocols(11, [TCP, UDP]);
    const IPV4_UDP: Self = Self::IPV4.with_protocols(11, [UDP; 2]);
    /// The type and the version, and then TCP or UDP.
    pub const IPV6: Self = Self {
        length: 46,
        tested: bytes(&[0xff, 0xff, 0xf0]),
        wanted: [bytes(&[0x86, 0xdd, 0x60]); 2],
        length_at: 6,
        least: 4,
    }
    .with_protocols(8, [TCP, UDP]);

    const fn with_protocols(mut self, at: usize, protocols: [u8; 2]) -> Self {
        self.tested[at] = 0xff;
        [self.wanted[0][at], self.wanted[1][at]] = protocols;
        self
    }

    /// Zero just if `start` passes. The pattern is a constant, so this is five or seven instructions.
    #[inline(always)]
    fn faults(&self, start: Vector) -> Vector {
        // With this added, a length is at least the least just if it has a bit from 32 up. So it is
        // the one pair that must not be as wanted.
        let (mut added, mut tested, mut alike) = ([0; 16], self.tested, [0xff; 16]);
        let (high, low) = (self.length_at, self.length_at + 1);
        added[low] = 32 - self.least;
        (tested[high], tested[low]) = (0xff, 0xe0);
        (alike[high], alike[low]) = (0, 0);

        let found = (start.saturating_add(Vector::new(added))).and(Vector::new(tested));
        let [first, second] = self.wanted;
        let passed = found.equal_pairs(Vector::new(first));
        (passed.or(found.equal_pairs(Vector::new(second)))).xor(Vector::new(alike))
    }
}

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

    /// Takes what follows the EtherType for a packet of this pattern.
    #[inline(always)]
    pub fn packet<'a>(
        &mut self,
        frame: &'a [u8],
        ethertype_at: usize,
        pattern: &Pattern,
    ) -> Option<&'a [u8]> {
        let typed = frame.get(ethertype_at..)?;
        let start = bytes_at(typed.get(..pattern.length)?, 0)?;
        self.faults = self.faults.or(pattern.faults(Vector::new(start)));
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
        self.packet(is_alike.then_some(headers)?, 12, &Pattern::IPV4_UDP)?;
        Some(Tunnel {
            vni: be32(headers, TUNNEL_AT + 4)? >> 8,
            ethertype: ethertype::ETHERNET,
            payload,
            port_keys: ovn_port_keys(options),
        })
    }
}
