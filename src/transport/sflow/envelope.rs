//! The Ethernet, IP and UDP headers in front of a datagram.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use etherparse::PacketBuilder;

pub(crate) const SOURCE_PORT: u16 = 50_343;
const HOP_LIMIT: u8 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mac(pub [u8; 6]);

impl FromStr for Mac {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let byte = |part: &str| {
            let is_hex = part.len() == 2 && part.bytes().all(|it| it.is_ascii_hexdigit());
            u8::from_str_radix(part, 16).ok().filter(|_| is_hex)
        };
        let bytes: Option<Vec<u8>> = text.split(':').map(byte).collect();
        (bytes.and_then(|it| it.try_into().ok()).map(Self))
            .ok_or("expected a MAC address, such as 02:00:00:00:00:02")
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

/// Both IP addresses are of one version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Addresses {
    pub agent: IpAddr,
    pub collector: SocketAddr,
    pub agent_mac: Mac,
    pub collector_mac: Mac,
}

impl Addresses {
    /// What the IP and UDP headers take of the MTU.
    pub(super) fn overhead(&self) -> usize {
        if self.agent.is_ipv4() { 28 } else { 48 }
    }

    /// The frame that carries `datagram`.
    pub fn frame(&self, datagram: &[u8]) -> Vec<u8> {
        let link = PacketBuilder::ethernet2(self.agent_mac.0, self.collector_mac.0);
        let ip = match (self.agent, self.collector.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => link.ipv4(from.octets(), to.octets(), HOP_LIMIT),
            (IpAddr::V6(from), IpAddr::V6(to)) => link.ipv6(from.octets(), to.octets(), HOP_LIMIT),
            _ => unreachable!("the options refuse mixed versions"),
        };
        let udp = ip.udp(SOURCE_PORT, self.collector.port());
        let mut frame = Vec::with_capacity(udp.size(datagram.len()));
        udp.write(&mut frame, datagram)
            .expect("a datagram fits in UDP");
        frame
    }
}
