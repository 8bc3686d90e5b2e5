//! Five-tuples and the frames that carry them.

use std::net::IpAddr;

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};
use serde_json::Value;

/// Ethernet, IPv6 and TCP.
const MAX_HEADERS: usize = 74;

/// A five-tuple.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs)]
pub struct Flow {
    pub src: IpAddr,
    pub dst: IpAddr,
    pub proto: u8,
    pub sport: u16,
    pub dport: u16,
}

impl Flow {
    /// A flow between two addresses of one IP version.
    pub fn new(src: &str, dst: &str, proto: u8, sport: u16, dport: u16) -> Self {
        Self {
            src: src.parse().unwrap(),
            dst: dst.parse().unwrap(),
            proto,
            sport,
            dport,
        }
    }

    /// The flow whose five fields are these JSON values.
    pub fn from_json([src, dst, proto, sport, dport]: [&Value; 5]) -> Self {
        let number = |value: &Value| u16::try_from(value.as_u64().unwrap()).unwrap();
        let (src, dst) = (src.as_str().unwrap(), dst.as_str().unwrap());
        Self::new(src, dst, number(proto) as u8, number(sport), number(dport))
    }

    /// The filter that matches this flow alone.
    pub fn filter(&self) -> String {
        let (addresses, proto) = (format!("src={},dst={}", self.src, self.dst), self.proto);
        format!(
            "{addresses},proto={proto},sport={},dport={}",
            self.sport, self.dport
        )
    }

    /// An Ethernet frame of this flow, `length` bytes long.
    pub fn frame(&self, length: usize) -> Vec<u8> {
        self.frame_with(&vec![0; length - self.frame_with(&[]).len()])
    }

    /// An Ethernet frame of this flow, with these bytes behind its transport header.
    pub fn frame_with(&self, payload: &[u8]) -> Vec<u8> {
        let proto = IpNumber(self.proto);
        let ip = match (self.src, self.dst) {
            (IpAddr::V4(src), IpAddr::V4(dst)) => {
                let header = Ipv4Header::new(0, 64, proto, src.octets(), dst.octets()).unwrap();
                IpHeaders::Ipv4(header, Default::default())
            }
            (IpAddr::V6(src), IpAddr::V6(dst)) => {
                let header = Ipv6Header {
                    hop_limit: 64,
                    source: src.octets(),
                    destination: dst.octets(),
                    ..Default::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => panic!("{self:?} mixes IP versions"),
        };
        let builder = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]).ip(ip);
        let (sport, dport) = (self.sport, self.dport);
        let mut frame = Vec::with_capacity(MAX_HEADERS + payload.len());
        match proto {
            IpNumber::TCP => builder.tcp(sport, dport, 1, 512).write(&mut frame, payload),
            IpNumber::UDP => builder.udp(sport, dport).write(&mut frame, payload),
            _ => builder.write(&mut frame, proto, payload),
        }
        .unwrap();
        frame
    }
}
