//! What the kernel's programs must know of a switch, so that a packet counts only once.

use std::net::IpAddr;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fact {
    /// What the host forwards from the interface with this index has been counted.
    InternalPort(u32),
    /// What the host sends with this IP protocol and UDP port comes out of the switch's tunnels.
    Tunnel(u8, u16),
    /// The interface is in a bond, and another member takes the floods.
    Standby(u32),
    /// Whether the tunnels from this address enter by a port, which counts them. `None` stands for
    /// all addresses that have no fact of their own.
    Remote(Option<IpAddr>, bool),
}

impl Fact {
    /// Its `struct fact` in `bpf/layout.h`, if it needs one.
    pub(super) fn key(self) -> Option<[u32; 5]> {
        Some(match self {
            Self::InternalPort(index) => [1, index, 0, 0, 0],
            Self::Tunnel(proto, port) => [2, proto.into(), port.into(), 0, 0],
            Self::Standby(index) => [3, index, 0, 0, 0],
            Self::Remote(Some(address), is_counted) => {
                let mut bytes = [0; 16];
                match address {
                    IpAddr::V4(address) => bytes[..4].copy_from_slice(&address.octets()),
                    IpAddr::V6(address) => bytes = address.octets(),
                }
                let word = |at: usize| u32::from_ne_bytes(bytes.as_chunks().0[at]);
                let kind = if is_counted { 4 } else { 5 };
                [kind, word(0), word(1), word(2), word(3)]
            }
            Self::Remote(None, true) => [6, 0, 0, 0, 0],
            Self::Remote(None, false) => return None,
        })
    }
}
