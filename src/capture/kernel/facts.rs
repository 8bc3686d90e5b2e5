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
    OwnAddress(IpAddr),
    /// The other end of a tunnel. `None` if flows choose it.
    Remote(Option<IpAddr>),
    /// The same for a tunnel that asks for IPsec.
    EncryptedRemote(Option<IpAddr>),
    /// Keeps track of all remotes that have no fact of their own.
    OtherRemotes,
}

fn about(kind: u32, address: Option<IpAddr>) -> [u32; 5] {
    let mut bytes = [0; 16];
    match address {
        Some(IpAddr::V4(address)) => bytes[..4].copy_from_slice(&address.octets()),
        Some(IpAddr::V6(address)) => bytes = address.octets(),
        None => {}
    }
    let word = |at: usize| u32::from_ne_bytes(bytes.as_chunks().0[at]);
    [kind, word(0), word(1), word(2), word(3)]
}

impl Fact {
    /// Its `struct fact` in `bpf/layout.h`.
    pub(super) fn key(self) -> [u32; 5] {
        match self {
            Self::InternalPort(index) => [1, index, 0, 0, 0],
            Self::Tunnel(proto, port) => [2, proto.into(), port.into(), 0, 0],
            Self::Standby(index) => [3, index, 0, 0, 0],
            Self::OwnAddress(address) => about(4, Some(address)),
            Self::Remote(address) => about(5, address),
            Self::EncryptedRemote(address) => about(6, address),
            Self::OtherRemotes => about(7, None),
        }
    }
}
